"""Read-only installs, stale caches, other shells and old versions of Firedrake."""

import shutil
import subprocess
import sys

from helpers import ROOT

from fem_lagrom.core import versions

KERNEL = """
from fem_lagrom.core.jit.compiling import compiled
from helper import constant

@compiled()
def kernel():
    return constant()

print(kernel())
"""
HELPER = "from fem_lagrom.core.jit.compiling import inlined\n@inlined\ndef constant(): return {}\n"


def run_kernel(folder, value, environment):
    (folder / "kernel.py").exists() or (folder / "kernel.py").write_text(KERNEL)
    (folder / "helper.py").write_text(HELPER.format(value))
    line = [sys.executable, "-B", "kernel.py"]
    return subprocess.run(line, cwd=folder, env=environment, capture_output=True, text=True)


def test_a_kernel_is_compiled_again_when_a_file_that_it_inlines_changes(tmp_path, environment):
    assert [run_kernel(tmp_path, k, environment).stdout for k in (1, 2)] == ["1\n", "2\n"]
    assert list(tmp_path.glob("__pycache__/*.nbc"))


def test_kernels_compile_where_no_cache_can_be_written(tmp_path, environment):
    (blocked := tmp_path / "__pycache__").write_text(
        "A file, so that not even root can write in it."
    )
    nowhere = dict.fromkeys(("HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"), str(blocked))
    assert run_kernel(tmp_path, 7, environment | nowhere).stdout == "7\n"


def test_run_needs_no_flock_and_is_not_fooled_by_a_folder_named_firedrake(tmp_path, environment):
    (tmp_path / "firedrake").mkdir()
    (tmp_path / "bin").mkdir()
    shutil.copy(shutil.which("false"), tmp_path / "bin/flock")
    line = [
        ROOT / "run",
        "python",
        "-c",
        "import importlib.util as u; print(u.find_spec('ufl').name)",
    ]
    path = {"PATH": f"{tmp_path / 'bin'}:{environment['PATH']}"}
    result = subprocess.run(
        line, cwd=tmp_path, env=environment | path, capture_output=True, text=True
    )
    assert result.stdout == "ufl\n", result.stderr


def test_an_old_firedrake_is_told_the_oldest_that_works(monkeypatch):
    assert versions.firedrake_problem() is None
    monkeypatch.setattr(versions.metadata, "version", lambda name: "2025.10.2")
    assert "2025.10.2" in versions.firedrake_problem()
    assert "2026." in versions.firedrake_problem()


def test_a_newer_firedrake_is_doubted_but_not_refused(monkeypatch):
    assert versions.firedrake_doubt() is None
    monkeypatch.setattr(versions.metadata, "version", lambda name: "2027.4.0.dev0")
    assert versions.firedrake_problem() is None
    assert "2027.4.0.dev0 is newer than 2026.10" in versions.firedrake_doubt()
