"""The paper's study against that of the first release, side by side on a thread each.

It takes half an hour, and leaves both studies in runs/release. It needs this repository's history.
"""

import os
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from harness import report

RELEASE = "0756503"
WARM_UP = ["snapshots.start=0.1", "snapshots.stop=0.5", "snapshots.count=21", "models.r=[5]",
           "models.train_until=0.3", "models.alpha=[1]"]  # fmt: skip

checkout, folder = Path(__file__).resolve().parents[1], Path("runs/release").resolve()
archive = subprocess.run(["git", "archive", RELEASE], cwd=checkout, stdout=subprocess.PIPE)
if archive.returncode:
    sys.exit(f"Commit {RELEASE} is not here. Run this from a whole clone of the repository.")
shutil.rmtree(folder, ignore_errors=True)
(folder / "source").mkdir(parents=True)
subprocess.run(["tar", "-x"], cwd=folder / "source", input=archive.stdout, check=True)


def study_seconds(source: Path, name: str, settings: list[str]) -> float:
    """Of the processor, so that neither side pays for waiting on the other."""
    command = [source / "run", "fem-lagrom", "study", "four-gyre", "--out", folder / name]
    environment = os.environ | {"PYTHONPATH": "", "FEM_LAGROM_EXTRA": "", "FEM_LAGROM_THREADS": "1"}
    with (folder / f"{name}.log").open("w") as log:
        process = subprocess.Popen(
            command + [f"--set={setting}" for setting in settings],
            cwd=folder, env=environment, stdout=log, stderr=log,
        )  # fmt: skip
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(f"A study failed: see {log.name}.")
    return usage.ru_utime + usage.ru_stime


def compiled_seconds(source: Path, name: str, settings: list[str]) -> float:
    study_seconds(source, f"{name}-warm-up", settings + WARM_UP)
    return study_seconds(source, name, settings)


with ThreadPoolExecutor(2) as pool:
    # The release scores no forecasts.
    ours = pool.submit(compiled_seconds, checkout, "ours", ["forecast.starts=0"])
    theirs = pool.submit(compiled_seconds, folder / "source", "released", [])
minutes = f"{ours.result() / 60:.1f} minutes against {theirs.result() / 60:.1f}"
ratio = theirs.result() / ours.result()
report(f"The paper's study, against commit {RELEASE}", f"{ratio:.2f}x; {minutes}")
