"""Kill a tiny study at random moments, and check that it ends as an uninterrupted one does.

Usage: kills.py [KILLS]. Each finished study is compared, and then a new one is begun.
"""

import csv
import os
import random
import signal
import subprocess
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path

import h5py
import numpy as np

CASE = Path(__file__).parent.parent / "tests/samples/tiny.toml"
SETTINGS = ["--set=stop=4", "--set=count=41", "--set=rossby=0.004", "--set=tolerance=1e-12"]


def begin(out: Path) -> subprocess.Popen:
    """Returns once the process has got past its imports and begins to compute."""
    line = [sys.executable, "-m", "fem_lagrom", "study", CASE, "--out", out, *SETTINGS]
    environment = os.environ | {"FEM_LAGROM_RESTART_SECONDS": "0.1"}
    process = subprocess.Popen(
        line, env=environment, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE
    )
    for text in process.stderr:
        if text.startswith(b"Full model"):
            return process
    raise SystemExit("The study did not start.")


def finish(process: subprocess.Popen) -> None:
    errors = process.communicate()[1]
    if process.returncode:
        raise SystemExit(errors.decode())


def outcome(out: Path) -> list:
    with (out / "errors.csv").open() as table, h5py.File(out / "snapshots.h5") as file:
        rows = [row | {"speedup": None} for row in csv.DictReader(table)]
        fields = [file[f"{name}/0/values"][()].tobytes() for name in ("state", "ftle")]
    return [rows, fields, np.load(out / "means.npz")["psi"].tobytes()]


def main(folder: Path, kills: int) -> None:
    process, clock = begin(folder / "whole"), time.monotonic()
    # Drawing the report takes longest, and would otherwise get nearly all the kills.
    next(text for text in process.stderr if text.startswith(b"Report"))
    duration = time.monotonic() - clock
    finish(process)
    expected = outcome(folder / "whole")
    generator, done, studies = random.Random(0), 0, 0
    while done < kills:
        out, studies = folder / f"killed-{studies}", studies + 1
        for _ in range(min(5, kills - done)):
            process = begin(out)
            kind = (signal.SIGKILL, signal.SIGTERM, signal.SIGINT)[done % 3]
            time.sleep(generator.uniform(0, duration / 3))
            process.send_signal(kind)
            process.communicate()
            done += process.returncode != 0
            print(
                f"{kind.name} left {Counter(file.parent.name for file in out.rglob('*.h5'))}",
                flush=True,
            )
        finish(begin(out))
        if left := list(out.rglob(".partial-*")):
            raise SystemExit(f"Partial files are left after {done} kills: {left}")
        if outcome(out) != expected:
            raise SystemExit(f"The results differ after {done} kills.")
    print(f"{done} kills in {studies} studies: all results are identical.")


with tempfile.TemporaryDirectory() as scratch:
    main(Path(scratch), int(sys.argv[1]) if sys.argv[1:] else 20)
