"""`fem-lagrom doctor`: each check does a little real work."""

import os
import tempfile
from collections.abc import Callable
from pathlib import Path

import numpy as np

from fem_lagrom.core.checks import machine_memory
from fem_lagrom.core.files import library_versions
from fem_lagrom.core.terminal import say
from fem_lagrom.core.threads import thread_count
from fem_lagrom.core.versions import firedrake_problem
from fem_lagrom.gridded.sources import INSTALL_EXTRA

_GET_FIREDRAKE = "Activate a Firedrake environment, use its container, or let ./run build one."


def _firedrake() -> str:
    if problem := firedrake_problem():
        raise RuntimeError(problem)
    import firedrake as fd

    area = fd.assemble(1 * fd.dx(domain=fd.UnitSquareMesh(2, 2)))
    np.testing.assert_allclose(area, 1.0)
    return f"{library_versions().get('firedrake')} compiles and assembles a form"


def _petsc() -> str:
    from petsc4py import PETSc

    if not PETSc.Sys.hasExternalPackage("mumps") or PETSc.ScalarType is not np.float64:
        raise RuntimeError("it lacks MUMPS, or its scalars are not real doubles")
    return f"{library_versions().get('petsc4py')} has real scalars and MUMPS"


def _slepc() -> str:
    from fem_lagrom.fem.eigen import dense_eigenpairs

    np.testing.assert_allclose(dense_eigenpairs(np.array([[2.0, 1.0], [1.0, 2.0]]))[0], [3, 1])
    return f"{library_versions().get('slepc4py')} solves an eigenproblem"


def _hdf5() -> str:
    import h5py

    if not h5py.get_config().mpi:
        raise RuntimeError("h5py was built without MPI")
    with tempfile.TemporaryDirectory() as folder, h5py.File(Path(folder, "probe.h5"), "w"):
        return f"h5py {h5py.__version__} writes files, and has MPI"


def _numba() -> str:
    import numba

    np.testing.assert_equal(numba.njit(lambda x: x + 1)(1), 2)
    return f"{numba.__version__} compiles a kernel"


def _netcdf() -> str:
    import cf_xarray.units  # noqa: F401
    import netCDF4  # noqa: F401
    import pyproj  # noqa: F401
    import xarray

    return f"xarray {xarray.__version__}"


def _grib() -> str:
    import cfgrib
    import eccodes

    return f"cfgrib {cfgrib.__version__} with ecCodes {eccodes.codes_get_api_version()}"


def _zarr() -> str:
    import zarr

    return f"zarr {zarr.__version__}"


_CHECKS: list[tuple[str, Callable[[], str], str, bool]] = [
    ("Firedrake", _firedrake, f"{_GET_FIREDRAKE} It also needs mpicc on the PATH.", True),
    ("PETSc", _petsc, "Use a real-valued PETSc configured --with-mumps, as Firedrake's is.", True),
    ("SLEPc", _slepc, "Install the slepc4py that matches your PETSc.", True),
    ("HDF5", _hdf5, "Rebuild it: CC=mpicc HDF5_MPI=ON pip install --no-binary h5py h5py", True),
    ("Numba", _numba, "pip install a Numba that supports your NumPy.", True),
    ("NetCDF", _netcdf, f"Only for gridded data: {INSTALL_EXTRA}", False),
    ("GRIB", _grib, "Only for GRIB files: pip install cfgrib eccodes", False),
    ("Zarr", _zarr, "Only for Zarr stores: pip install zarr", False),
]


def examine() -> bool:
    healthy = True
    for name, check, mend, required in _CHECKS:
        try:
            say(f"ok       {name}: {check()}")
        except Exception as error:
            say(f"{'FAILED' if required else 'missing':8} {name}: {error}\n         {mend}")
            healthy &= not required
    say(f"         {thread_count()} threads and {machine_memory() / 1e9:.0f} GB of memory")
    if os.environ.get("OMP_NUM_THREADS") != "1":
        say("         Set OMP_NUM_THREADS=1: threaded BLAS competes with our own threads.")
    return healthy
