"""`fem-lagrom doctor`, which tests each dependency on a small task and says how to fix it."""

import os
import tempfile
from collections.abc import Callable
from importlib.util import find_spec
from pathlib import Path
from typing import NamedTuple

import numpy as np

from fem_lagrom.core.checks import machine_memory
from fem_lagrom.core.parallel.threads import thread_count
from fem_lagrom.core.storage.files import library_versions
from fem_lagrom.core.terminal import say
from fem_lagrom.core.versions import firedrake_doubt, firedrake_problem
from fem_lagrom.readers.netcdf.sources import INSTALL_EXTRA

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
    from fem_lagrom.fem.solvers.eigen import dense_eigenpairs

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


def _vtk() -> str:
    from vtkmodules.vtkCommonCore import vtkVersion

    return vtkVersion.GetVTKVersion()


class _Check(NamedTuple):
    name: str
    run: Callable[[], str]
    fix: str
    use: str = ""  # What an optional dependency is for. A required one has none.


_FINITE_ELEMENTS = [
    _Check("Firedrake", _firedrake, f"{_GET_FIREDRAKE} It also needs mpicc on the PATH."),
    _Check("PETSc", _petsc, "Use a real-valued PETSc configured --with-mumps, as Firedrake's is."),
    _Check("SLEPc", _slepc, "Install the slepc4py that matches your PETSc."),
    _Check("HDF5", _hdf5, "Rebuild it: CC=mpicc HDF5_MPI=ON pip install --no-binary h5py h5py"),
]
_NUMBA = _Check("Numba", _numba, "pip install a Numba that supports your NumPy.")
_FORMATS = [
    _Check("NetCDF", _netcdf, INSTALL_EXTRA, "NetCDF files"),
    _Check("GRIB", _grib, "pip install cfgrib eccodes", "GRIB files"),
    _Check("Zarr", _zarr, "pip install zarr", "Zarr stores"),
    _Check("VTK", _vtk, "pip install vtk", "other solvers' files"),
]


def _passes(check: _Check) -> bool:
    try:
        say(f"ok       {check.name}: {check.run()}")
    except Exception as error:
        status = "FAILED"
        advice = check.fix
        if check.use:
            status = "missing"
            advice = f"Only for {check.use}: {check.fix}"
        say(f"{status:8} {check.name}: {error}\n         {advice}")
        return False
    return True


def _has_firedrake() -> bool:
    """Tell whether Firedrake is installed. A plain folder of that name has no origin."""
    return getattr(find_spec("firedrake"), "origin", None) is not None


def examine() -> bool:
    """Print the result of each check, and return whether all the required ones passed."""
    required = [*_FINITE_ELEMENTS, _NUMBA] if _has_firedrake() else [_NUMBA]
    if not _has_firedrake():
        say(f"missing  Firedrake: it is not installed\n         {_GET_FIREDRAKE}")
    failed = [check for check in required if not _passes(check)]
    formats = [check.use for check in _FORMATS if _passes(check)]
    say(f"         {thread_count()} threads and {machine_memory() / 1e9:.0f} GB of memory")
    if doubt := firedrake_doubt():
        say(f"         {doubt}")
    if os.environ.get("OMP_NUM_THREADS") != "1":
        say("         Set OMP_NUM_THREADS=1: threaded BLAS competes with our own threads.")
    if not _has_firedrake() and not failed:
        files = f", and ftle, paths and inspect read {', '.join(formats)}" if formats else ""
        say(f"Without Firedrake, saved models run{files}.")
        say("Equations, bases and studies need Firedrake.")
    return not failed
