"""Forks, the launchers of clusters, and the cache of compiled kernels."""

import subprocess
import sys

import pytest

from fem_lagrom.core import terminal

FORK = """
import multiprocessing
from fem_lagrom.core.parallel.threads import thread_map

def total(n):
    return sum(thread_map(abs, range(-n, 0)))

assert total(50) == 1275
with multiprocessing.get_context("fork").Pool(2) as pool:
    print(pool.map_async(total, [3, 4]).get(30), total(2))
"""


def test_threads_work_in_a_forked_child(environment):
    threaded = environment | {"FEM_LAGROM_THREADS": "2"}
    result = subprocess.run([sys.executable, "-c", FORK], env=threaded, capture_output=True)
    assert result.stdout == b"[6, 10] 3\n", result.stderr


@pytest.mark.parametrize(
    ("variables", "prints", "writes"),
    [
        ("", True, True),
        ("SLURM_PROCID=0 SLURM_NTASKS=64", True, True),  # A batch script's own process.
        ("PMIX_RANK=0 SLURM_PROCID=0", True, True),
        ("PMIX_RANK=3 SLURM_PROCID=3", False, False),
        ("PMI_RANK=1", False, False),
        ("OMPI_COMM_WORLD_RANK=0 SLURM_PROCID=1", True, True),  # mpiexec inside a job.
        ("OMPI_COMM_WORLD_RANK=2 SLURM_PROCID=0", False, False),
        ("SLURM_PROCID=2 SLURM_STEP_NUM_TASKS=4", False, True),  # Tasks without MPI.
    ],
)
def test_who_prints_and_who_writes(variables, prints, writes, monkeypatch):
    monkeypatch.setattr(terminal.os, "environ", dict(v.split("=") for v in variables.split()))
    assert (terminal.is_first_rank(), terminal.is_first_mpi_rank()) == (prints, writes)


KERNEL = """
from fem_lagrom.core.jit.compiling import compiled
from .sizes import WIDTH

@compiled()
def kernel():
    return WIDTH
"""


def test_the_cache_sees_a_constant_two_imports_away_and_ignores_other_files(tmp_path, environment):
    for name, text in {
        "mine/fast/kernels.py": KERNEL,
        "mine/fast/sizes.py": "from mine.settings import base\nWIDTH = 2 * base.SIZE\n",
        "mine/settings/base.py": "SIZE = 1\n",
    }.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)

    def value_and_cache_hits():
        code = "from mine.fast.kernels import kernel as k; print(k(), len(k.stats.cache_hits))"
        line = [sys.executable, "-B", "-c", code]
        return subprocess.check_output(line, cwd=tmp_path, env=environment, text=True).split()

    assert value_and_cache_hits() == ["2", "0"]
    (tmp_path / "mine/fast/unrelated.py").write_text("import numba\n")
    assert value_and_cache_hits() == ["2", "1"]
    (tmp_path / "mine/settings/base.py").write_text("SIZE = 4\n")
    assert value_and_cache_hits() == ["8", "0"]
