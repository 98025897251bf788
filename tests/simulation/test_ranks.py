import subprocess
import sys
from pathlib import Path

from helpers import ROOT, TWO_RANKS


def test_memory_stays_flat_and_errors_reach_every_rank(environment):
    script = Path(__file__).with_name("on_two_ranks.py")
    paths = {"PYTHONPATH": f"{ROOT}:{ROOT / 'tests'}"}
    subprocess.run([*TWO_RANKS, sys.executable, script], env=environment | paths, check=True)
