import os
import sys

import pytest
from hypothesis import settings
from precompiled import use_precompiled_header

use_precompiled_header()

# Taken before MPI starts in this process and adds its own variables, which would stop mpiexec.
ENVIRONMENT = os.environ | {
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
    "OMPI_MCA_mpi_yield_when_idle": "1",  # A waiting rank would otherwise take another's core.
    "MPLBACKEND": "agg",
}
os.environ["MPLBACKEND"] = "agg"
sys.argv[1:] = []  # Firedrake would hand pytest's options to PETSc.

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")

# `./run test -m quick` runs these. They cover every package, and compile few forms.
QUICK = (
    "core/test_files.py", "core/test_panels.py", "core/test_tables.py", "particles/",
    "readers/test_positions.py", "readers/netcdf/test_gridded.py", "readers/netcdf/test_times.py",
    "readers/solvers/test_openfoam.py", "readers/solvers/test_vtk_and_xdmf.py",
    "models/test_model.py", "fem/test_gmsh.py", "fem/test_checkpoint.py", "fem/test_products.py",
    "equation/test_check.py", "transport/test_mesh_flow.py", "transport/test_field.py",
    "transport/skill/", "simulation/test_compiled_steps.py", "simulation/test_snapshots.py",
    "reduction/bases/test_pod.py", "reduction/galerkin/test_galerkin.py", "study/test_folders.py",
    "cli/test_inspect.py", "cli/test_outputs.py", "test_formats.py",
)  # fmt: skip


@pytest.hookimpl(tryfirst=True)  # The marks must be there before -m reads them.
def pytest_collection_modifyitems(items):
    for item in items:
        if item.nodeid.removeprefix("tests/").startswith(QUICK):
            item.add_marker("quick")


@pytest.fixture(scope="session")
def environment():
    return ENVIRONMENT


@pytest.fixture(scope="session")
def ocean():
    """A small equation and a short run of it, with FTLE fields."""
    import numpy as np
    from helpers import gentle_ocean

    import fem_lagrom as fl
    from fem_lagrom.meshes import basin

    equation = gentle_ocean(basin(3, 6))
    model = fl.FullOrderModel(equation, tolerance=1e-9, perturbation=1.0)
    return equation, model.run(np.linspace(0.1, 1.1, 41), ftle=fl.FTLE(0.05, steps=10))


@pytest.fixture(autouse=True)
def _fast_figures(request, monkeypatch):
    """Most studies in the tests are about their numbers, and drawing takes most of their time."""
    if request.node.get_closest_marker("numbers_only"):
        from fem_lagrom.study.report import page

        monkeypatch.setattr(
            page, "write_report", lambda results, out, _: page.write_csv_files(results, out)
        )
