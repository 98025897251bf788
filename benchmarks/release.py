"""A built-in study against that of the last release, side by side on a thread each.

Usage: release.py [CASE [KEY=VALUE]...]. The default is the paper's study, which takes a quarter of
an hour. Both studies are left in runs/release. It needs this repository's history.
"""

import os
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from harness import RELEASE, released_source, report

WARM_UP = ["snapshots.start=0.1", "snapshots.stop=0.5", "snapshots.count=21", "models.r=[5]",
           "models.train_until=0.3", "models.alpha=[1]", "models.extra=[]"]  # fmt: skip

case, *settings = sys.argv[1:] or ["four-gyre"]
checkout, folder = Path(__file__).resolve().parents[1], Path("runs/release").resolve()
shutil.rmtree(folder, ignore_errors=True)
folder.mkdir(parents=True)


def study_seconds(source: Path, name: str, changes: list[str]) -> float:
    """Processor time, so that neither side pays for waiting on the other."""
    command = [sys.executable, "-m", "fem_lagrom", "study", case, "--out", folder / name]
    environment = os.environ | {"PYTHONPATH": str(source), "FEM_LAGROM_THREADS": "1"}
    with (folder / f"{name}.log").open("w") as log:
        process = subprocess.Popen(
            command + [f"--set={change}" for change in changes],
            cwd=folder, env=environment, stdout=log, stderr=log,
        )  # fmt: skip
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(f"A study failed: see {log.name}.")
    return usage.ru_utime + usage.ru_stime


def compiled_seconds(source: Path, name: str) -> float:
    study_seconds(source, f"{name}-warm-up", WARM_UP)
    return study_seconds(source, name, settings)


with ThreadPoolExecutor(2) as pool:
    ours, theirs = pool.map(compiled_seconds, (checkout, released_source()), ("ours", "released"))
title = " ".join(["The study", case, *settings, f"against commit {RELEASE}"])
report(title, f"{theirs / ours:.2f}x; {ours / 60:.1f} minutes against {theirs / 60:.1f}")
