"""Install PETSc, SLEPc, MPI and compilers from conda-forge's binaries, with no conda program.

The arguments are the folder to install into, a folder for downloads, and the pinned versions.
The exit status is 3 if conda-forge has no such packages for this machine.
"""

import asyncio
import sys
from pathlib import Path

import rattler
from rattler.exceptions import SolverError

NO_PACKAGES = 3
UNPINNED = [
    "python 3.12.*",
    "pip",
    "openmpi",
    "mpi4py",
    "c-compiler",
    "cxx-compiler",
    "fortran-compiler",
    "cmake",
    "ninja",
    "pkg-config",
    "libspatialindex",
]


def specifications(pins: Path) -> list[str]:
    """Return what to ask conda-forge for. Any bug-fix release of a pinned version will do."""
    versions = dict(line.split("==") for line in pins.read_text().splitlines() if "==" in line)
    series = versions["petsc"].rpartition(".")[0]
    return [f"petsc {series}.* real*", f"petsc4py {series}.*", f"slepc4py {series}.*", *UNPINNED]


async def install(prefix: Path, downloads: Path, pins: Path) -> None:
    try:
        records = await rattler.solve(
            ["conda-forge"],
            specifications(pins),
            gateway=rattler.Gateway(cache_dir=downloads),
            virtual_packages=rattler.VirtualPackage.detect(),
        )
    except SolverError as error:
        print(error)
        sys.exit(NO_PACKAGES)
    await rattler.install(records, prefix, cache_dir=downloads, show_progress=False)


if __name__ == "__main__":
    asyncio.run(install(*map(Path, sys.argv[1:])))
