import firedrake as fd
import numpy as np
import pytest
from firedrake import as_vector, cos, pi, sin
from helpers import distance, nodes
from scipy.special import ive

import fem_lagrom as fl
from fem_lagrom import forms, meshes


def test_burgers_follows_cole_and_hopf():
    nu, time = 0.02, 0.6
    state = fl.FullOrderModel(forms.Burgers(meshes.interval(64), viscosity=nu), tolerance=1e-7).run(
        [time]
    )[0]
    n, x = np.arange(1, 80)[:, None], nodes(state).ravel()
    terms = ive(n, 1 / (2 * pi * nu)) * np.exp(-nu * (n * pi) ** 2 * time)
    top = 4 * pi * nu * np.sum(n * terms * np.sin(n * pi * x), axis=0)
    bottom = ive(0, 1 / (2 * pi * nu)) + 2 * np.sum(terms * np.cos(n * pi * x), axis=0)
    assert state.dat.data_ro == pytest.approx(top / bottom, abs=5e-5)


class TaylorGreen(forms.NavierStokes):
    """Between free-slip walls, which are its lines of symmetry."""

    def boundary_conditions(self):
        velocity = self.space.sub(0)
        return [
            fd.DirichletBC(velocity.sub(0), 0, (1, 2)),
            fd.DirichletBC(velocity.sub(1), 0, (3, 4)),
        ]

    def initial_state(self):
        x, y = pi * fd.SpatialCoordinate(self.mesh)
        return {"u": as_vector([sin(x) * cos(y), -cos(x) * sin(y)])}


def test_taylor_green_decays_exactly_and_reduces_to_one_mode():
    decay, errors = np.exp(-2 * pi**2 * 0.05 * 0.5), []
    for cells in (8, 16):
        equation = TaylorGreen(fd.UnitSquareMesh(cells, cells), viscosity=0.05)
        snapshots = fl.FullOrderModel(equation, step=0.01).run(np.linspace(0, 0.5, 6))
        fields, (x, y) = equation.fields(snapshots[-1]), pi * fd.SpatialCoordinate(equation.mesh)
        errors.append(distance(fields.u, fd.Constant(decay) * equation.initial_state()["u"]))
    assert np.log2(errors[0] / errors[1]) > 2.8
    assert distance(fields.p, decay**2 * (cos(2 * x) + cos(2 * y)) / 4) < 2e-3
    assert snapshots.energy[-1] == pytest.approx(decay**2 / 4, rel=1e-4)
    model = fl.galerkin(equation, fl.POD().fit(snapshots, 1))
    assert model.operators()[1][0, 0] == pytest.approx(-2 * pi**2 * 0.05, rel=1e-4)


def test_de_vahl_davis_cavity():
    equation = forms.HeatedCavity(meshes.cavity(8))
    snapshots = fl.FullOrderModel(equation, tolerance=1e-4).run(np.linspace(0, 0.6, 31))
    basis = fl.POD().fit(snapshots, 10)
    model = fl.galerkin(equation, basis)
    reduced = basis.reconstruct(model.solve(model.initial, [0, 2]).coefficients[-1])
    line = np.column_stack([np.full(1001, 0.5), np.linspace(0, 1, 1001)])
    for state in (snapshots[-1], reduced):
        u = equation.fields(state).u
        assert fd.PointEvaluator(equation.mesh, line).evaluate(u)[:, 0].max() == pytest.approx(
            16.178, rel=0.01
        )
        assert fd.PointEvaluator(equation.mesh, line[:, ::-1]).evaluate(u)[
            :, 1
        ].max() == pytest.approx(19.617, rel=0.01)


def test_the_channel_conserves_its_inflow():
    equation = forms.CylinderFlow(meshes.channel(coarse=True))
    snapshots = fl.FullOrderModel(equation, step=0.0025).run([0, 0.05], ftle=fl.FTLE(0.02, steps=2))
    for state in snapshots:
        outflow = equation.fields(state).u[0] * fd.ds(equation.boundary("outlet"))
        assert fd.assemble(outflow) == pytest.approx(0.41, rel=1e-8)
    flagged = nodes(snapshots.escaped)[snapshots.escaped.dat.data_ro > 0]
    assert flagged[:, 0].min() > 2.1
    with pytest.raises(fl.InputError, match="needs scheme = 'imex'"):
        fl.FullOrderModel(equation, scheme="explicit")
