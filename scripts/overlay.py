"""Print the path of a venv that adds our dependencies to the Firedrake that runs this script.

The venv reads Firedrake's packages through a .pth file, so their environment is never changed.
"""

import hashlib
import importlib.metadata
import importlib.util
import os
import runpy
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


def create(folder: Path, requirements: list[str], pins: list[str]) -> None:
    log = folder.with_suffix(".log")
    print(
        f"Installing from PyPI, once (about 2 min): {' '.join(requirements)}\n"
        f"  into: {folder}\n  log:  {log}",
        file=sys.stderr,
    )
    venv.create(folder, symlinks=True, with_pip=importlib.util.find_spec("pip") is None)
    hosts = site.getsitepackages() + ([site.getusersitepackages()] if site.ENABLE_USER_SITE else [])
    packages = Path(sysconfig.get_path("purelib", "venv", {"base": str(folder)}))
    (packages / "firedrake.pth").write_text(
        "".join(f"import site; site.addsitedir({host!a})\n" for host in hosts)
    )
    (folder / "pins.txt").write_text("\n".join(pins))
    pip = [f"{folder}/bin/python", "-m", "pip", "install", "-c", f"{folder}/pins.txt"]
    with log.open("w") as stream:
        failed = subprocess.call([*pip, *requirements], stdout=stream, stderr=stream)
    if failed:
        sys.exit(f"run: pip failed; see {log}, then run the same command to resume")
    (folder / "done").touch()


def main(pyproject: Path, cache: Path) -> None:
    versions = runpy.run_path(str(pyproject.parent / "fem_lagrom/core/versions.py"))
    if problem := versions["firedrake_problem"]():
        sys.exit(f"run: {problem}")
    project = tomllib.loads(pyproject.read_text())["project"]
    extras = project["optional-dependencies"]
    requirements = list(project["dependencies"])
    for extra in ("netcdf", "grib", "zarr", "vtk", "dev"):
        requirements += extras[extra]
    requirements += extras.get(os.environ.get("FEM_LAGROM_EXTRA", ""), [])
    pins = []
    for name in sorted(COMPILED_TOGETHER):
        if found := next(iter(importlib.metadata.distributions(name=name)), None):
            pins.append(pin(name, found.version))
    key = hashlib.sha256(repr((sys.prefix, sys.version, requirements, pins)).encode())
    folder = cache / f"overlay-{key.hexdigest()[:12]}"
    if not (folder / "done").exists():
        if not os.access(cache, os.W_OK):
            sys.exit(f"run: cannot write to {cache}; set FEM_LAGROM_CACHE to a folder of yours")
        create(folder, requirements, pins)
    print(folder)


if __name__ == "__main__":
    main(Path(sys.argv[1]), Path(sys.argv[2]))
