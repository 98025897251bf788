"""A cache of compiled kernels that is damaged, full or shared costs at most a compilation."""

import resource
import runpy
import subprocess
import sys

import numba
import numpy as np
import pytest

KERNEL = """
from fem_lagrom.core.jit.compiling import compiled

@compiled()
def kernel(x):
    return 3 * x
"""


@pytest.fixture
def new_kernel(tmp_path, monkeypatch):
    """A function that gives the kernel as a new process would find it."""
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))
    (tmp_path / "triple.py").write_text(KERNEL)
    return lambda: runpy.run_path(str(tmp_path / "triple.py"), run_name="__main__")["kernel"]


def with_one_byte_changed(contents):
    at = contents.index(b"ELF" if sys.platform == "linux" else b"triple") + 100
    return contents[:at] + bytes([contents[at] ^ 255]) + contents[at + 1 :]


@pytest.mark.parametrize("damage", [lambda c: b"", lambda c: c[:1000], with_one_byte_changed])
def test_a_damaged_kernel_is_compiled_again_and_replaced(new_kernel, tmp_path, damage):
    assert new_kernel()(2) == 6
    (path,) = tmp_path.rglob("*.nbc")
    path.write_bytes(damage(path.read_bytes()))
    for hits in (0, 1):
        kernel = new_kernel()
        assert (kernel(2), len(kernel.stats.cache_hits)) == (6, hits)


def test_the_file_of_another_signature_is_not_run(new_kernel, tmp_path):
    assert [new_kernel()(x) for x in (2, 0.5)] == [6, 1.5]
    first, second = tmp_path.rglob("*.nbc")
    first.write_bytes(second.read_bytes())
    assert [new_kernel()(x) for x in (2, 0.5)] == [6, 1.5]


def test_a_kernel_runs_where_there_is_no_room_to_cache_it(new_kernel, tmp_path):
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (1000, limits[1]))
    try:
        value = new_kernel()(np.float32(2))
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert value == 6
    assert not list(tmp_path.rglob("*.nbc"))


def test_the_width_of_vectors_follows_the_processor_that_numba_compiles_for(environment):
    line = [sys.executable, "-c", "from fem_lagrom.core.jit.vectors import WIDE; print(WIDE)"]
    for features, width in (("", "8\n"), ("+avx512f", "16\n")):
        target = {"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": features}
        assert subprocess.check_output(line, env=environment | target, text=True) == width
