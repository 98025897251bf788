"""Install binaries from conda-forge, with no conda program.

The arguments are the folder to install into, a folder for downloads, and the packages.
The exit status is 3 if conda-forge has no such packages for this machine.
"""

import asyncio
import shutil
import sys
from pathlib import Path

import rattler
from rattler.exceptions import SolverError

NO_PACKAGES = 3


async def install(prefix: Path, downloads: Path, packages: list[str]) -> None:
    # A half-linked environment cannot be mended, but the downloads of an interrupted run are kept.
    shutil.rmtree(prefix, ignore_errors=True)
    try:
        records = await rattler.solve(
            ["conda-forge"],
            packages,
            gateway=rattler.Gateway(cache_dir=downloads),
            virtual_packages=rattler.VirtualPackage.detect(),
        )
    except SolverError as error:
        print(error)
        sys.exit(NO_PACKAGES)
    await rattler.install(records, prefix, cache_dir=downloads, show_progress=False)
    shutil.rmtree(downloads)


if __name__ == "__main__":
    asyncio.run(install(Path(sys.argv[1]), Path(sys.argv[2]), sys.argv[3:]))
