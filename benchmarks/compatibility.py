"""Check that the programs and the study folders of each release still work with this code.

Usage: compatibility.py [--small]. It runs each release's tutorial and demos unchanged. It then lets
the release run a study, and resumes that folder with more models. It needs the git history.
"""

import csv
import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path

from harness import released_source, report

RELEASES = ("0756503", "55e10b1")
CHECKOUT = Path(__file__).resolve().parents[1]


def python(source: Path, folder: Path, *arguments: object) -> str:
    """Run Python in the folder, with the package from this source, and return what it says."""
    environment = os.environ | {"PYTHONPATH": str(source), "MPLBACKEND": "agg"}
    command = [sys.executable, "-P", *map(str, arguments)]
    result = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
    if result.returncode:
        sys.exit(f"This failed: {' '.join(command)}\n{result.stderr}")
    return result.stdout + result.stderr


def run_programs(commit: str, folder: Path, done: set[str]) -> None:
    """A program that is the same in an earlier release is run only once."""
    release = released_source(commit)
    blocks = re.findall(r"```python\n(.*?)```", (release / "docs/tutorial.md").read_text(), re.S)
    (tutorial := folder / "tutorial.py").write_text("\n".join(blocks))
    for program in [tutorial, *sorted(release.glob("demos/*.py"))]:
        if program.read_text() not in done:
            said = python(CHECKOUT, folder, program, *sys.argv[1:])
            done.add(program.read_text())
            print(said, file=sys.stderr)
        report(f"{program.name} of {commit}", "runs")


def errors_in(study: Path) -> dict[tuple, str]:
    with (study / "errors.csv").open(encoding="utf-8") as file:
        return {(row["basis"], row["r"]): row["psi_error"] for row in csv.DictReader(file)}


def resume_study(commit: str, folder: Path) -> None:
    release, out = released_source(commit), folder / "study"
    command = ["-m", "fem_lagrom", "study", release / "tests/samples/tiny.toml", "--out", out]
    python(release, folder, *command)
    before, snapshots = errors_in(out), (out / "snapshots.h5").read_bytes()
    said = python(CHECKOUT, folder, *command, "--set=r=[2,3,4]")
    after = errors_in(out)
    if "stored snapshots reused" not in said or (out / "snapshots.h5").read_bytes() != snapshots:
        sys.exit(f"The snapshots of {commit} were not reused.")
    changes = [abs(float(after[key]) / float(error) - 1) for key, error in before.items()]
    if len(after) <= len(before) or max(changes) > 1e-4:
        sys.exit(f"The resumed study of {commit} has other results: {before} and {after}.")
    report(f"A study folder of {commit}", f"resumes; its errors change by {max(changes):.1g}")


programs: set[str] = set()
for commit in RELEASES:
    with tempfile.TemporaryDirectory() as scratch:
        resume_study(commit, Path(scratch))
        run_programs(commit, Path(scratch), programs)
