"""Print the path of a venv that adds our dependencies to the Firedrake that runs this script.

The venv reads Firedrake's packages through a .pth file, so their environment is never changed.
"""

import hashlib
import importlib.metadata
import importlib.util
import runpy
import shlex
import site
import subprocess
import sys
import sysconfig
import venv
from pathlib import Path

if sys.version_info < (3, 11):  # noqa: UP036
    sys.exit("run: fem-lagrom needs Python 3.11 or later; use a Firedrake built on one")

import tomllib

COMPILED_TOGETHER = {"numpy", "scipy", "h5py", "mpi4py", "petsc4py", "slepc4py", "firedrake"}


def pin(name: str, version: str) -> str:
    """Numba lags behind NumPy, so pip may put an older NumPy of the same major version in the venv.

    Extensions that were compiled with a newer NumPy also run on those older ones.
    """
    if name == "numpy":
        return f"numpy>={version.partition('.')[0]},<={version}"
    return f"{name}=={version}"


def create(folder: Path, pins: list[str]) -> None:
    venv.create(folder, symlinks=True, with_pip=importlib.util.find_spec("pip") is None)
    hosts = site.getsitepackages() + ([site.getusersitepackages()] if site.ENABLE_USER_SITE else [])
    packages = Path(sysconfig.get_path("purelib", "venv", {"base": str(folder)}))
    (packages / "firedrake.pth").write_text(
        "".join(f"import site; site.addsitedir({host!a})\n" for host in hosts)
    )
    (folder / "pins.txt").write_text("\n".join(pins))
    (folder / "installed.txt").touch()


def install(folder: Path, requirements: list[str]) -> None:
    """Add what the venv lacks. Its list of what it has is written last, so a rerun resumes."""
    record = folder / "installed.txt"
    installed = record.read_text().splitlines()
    missing = [requirement for requirement in requirements if requirement not in installed]
    if not missing:
        return
    log = folder.with_suffix(".log")
    print(
        f"Installing from PyPI, once (about 1 min): {' '.join(missing)}\n"
        f"  into:      {folder}\n"
        f"  to remove: rm -rf {shlex.quote(str(folder.parent))}",
        file=sys.stderr,
    )
    pip = [f"{folder}/bin/python", "-m", "pip", "install", "--no-compile"]
    with log.open("w") as stream:
        command = [*pip, "-c", f"{folder}/pins.txt", *requirements]
        failed = subprocess.call(command, stdout=stream, stderr=stream)
    if failed:
        sys.exit(
            "run: pip failed. Check that this machine reaches PyPI. "
            f"See {log}. The same command resumes from here."
        )
    record.write_text("\n".join(installed + missing))


def main(checkout: Path, cache: Path, extras: list[str]) -> None:
    versions = runpy.run_path(str(checkout / "fem_lagrom/core/versions.py"))
    if problem := versions["firedrake_problem"]():
        sys.exit(f"run: {problem}")
    project = tomllib.loads((checkout / "pyproject.toml").read_text())["project"]
    requirements = list(project["dependencies"])
    for extra in extras:
        if extra not in project["optional-dependencies"]:
            sys.exit(f"run: FEM_LAGROM_EXTRA names {extra!r}, which is not in pyproject.toml")
        requirements += project["optional-dependencies"][extra]
    pins = []
    for name in sorted(COMPILED_TOGETHER):
        if found := next(iter(importlib.metadata.distributions(name=name)), None):
            pins.append(pin(name, found.version))
    key = hashlib.sha256(repr((sys.prefix, sys.version, pins)).encode())
    folder = cache / f"overlay-{key.hexdigest()[:12]}"
    try:
        if not (folder / "installed.txt").exists():
            create(folder, pins)
        install(folder, requirements)
    except PermissionError:
        sys.exit(f"run: cannot write to {cache}; set FEM_LAGROM_CACHE to a folder of yours")
    print(folder)


if __name__ == "__main__":
    main(Path(sys.argv[1]), Path(sys.argv[2]), sys.argv[3:])
