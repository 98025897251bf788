"""The solvers and the particles of large problems, forced onto small ones."""

import subprocess
import sys

import firedrake as fd
import numpy as np
import pytest
from helpers import ROOT, gentle_ocean

import fem_lagrom as fl
from fem_lagrom.equation.assembly import tuned_form
from fem_lagrom.equation.equation import discretise
from fem_lagrom.forms import QuasiGeostrophic
from fem_lagrom.meshes import basin


def test_multigrid_needs_no_more_iterations_on_sixteen_times_the_unknowns(monkeypatch):
    monkeypatch.setenv("FEM_LAGROM_LARGE", "100")
    counts = []
    for cells in (8, 32):
        equation = QuasiGeostrophic(basin(cells, 2 * cells), 4)
        x, y = fd.SpatialCoordinate(equation.mesh)
        exact = x * (1 - x) * y * (2 - y)
        omega = fd.Function(equation.space).interpolate(-fd.div(fd.grad(exact)))
        assert fd.errornorm(exact, equation.fields(omega).psi) < 1e-9
        ksp = discretise(equation).ties[0].solver.ksp
        counts.append(ksp.getIterationNumber())
        assert ksp.getOperators()[0].getType() == "python"  # Batched quadrature.
        assert ksp.getPC().getMGCoarseSolve().getPC().getType() == "gamg"  # No rank factorises.
    assert 3 < counts[1] <= counts[0] + 3 < 30


def test_a_direct_solver_builds_no_matrix_free_product(monkeypatch):
    equation = QuasiGeostrophic(basin(3, 6), 4)
    monkeypatch.setenv("FEM_LAGROM_LARGE", str(equation.space.dim() // 2))
    monkeypatch.setattr(tuned_form, "split", lambda *_: pytest.fail("The product was built."))
    fl.FullOrderModel(equation)
    assert discretise(equation).ties[0].solver.ksp is None


@pytest.mark.parametrize("nested", [False, True])
def test_solver_parameters_reach_the_tied_fields(nested):
    hasty = {"ksp_type": "cg", "pc_type": "none", "ksp_rtol": 1e-12, "ksp_max_it": 500}
    equation = gentle_ocean(basin(3, 6))
    direct = fl.FullOrderModel(equation, step=0.01).run([0.05])[0]
    options = {"tied": hasty} if nested else hasty
    state = fl.FullOrderModel(equation, step=0.01, solver_parameters=options).run([0.05])[0]
    assert discretise(equation).ties[0].solver.ksp.getIterationNumber() > 10
    assert fd.errornorm(direct, state) < 1e-8


def test_two_ranks_that_hold_only_their_own_cells_agree_with_one(tmp_path, environment):
    script = [sys.executable, ROOT / "tests/spread_over_ranks.py", tmp_path]
    subprocess.run(script, env=environment, check=True, timeout=900)
    spread = environment | {"FEM_LAGROM_LARGE": "10"}
    subprocess.run(["mpiexec", "-n", "2", *script], env=spread, check=True, timeout=900)
    one, two = (np.load(tmp_path / f"{ranks}.npz") for ranks in (1, 2))
    assert two["frame"] < 0.6 * one["frame"]
    for name in set(one) - {"frame"}:
        assert two[name] == pytest.approx(one[name], rel=1e-6, abs=1e-8), name
