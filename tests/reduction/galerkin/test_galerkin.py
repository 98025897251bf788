from itertools import product

import firedrake as fd
import numpy as np
import pytest
from helpers import Heated, distance, field, gentle_ocean, sine, wavenumber2
from numpy import pi

import fem_lagrom as fl
from fem_lagrom.equation.equation import discretise
from fem_lagrom.forms import Burgers, QuasiGeostrophic
from fem_lagrom.meshes import basin, interval
from fem_lagrom.transport.finite_element.diagnostics import Windows


def cos_sin(a, b):
    """The integral of cos(a pi s) sin(b pi s) over [0, 1]."""
    return 0.0 if (a + b) % 2 == 0 else 2 * b / (pi * (b * b - a * a))


def cos_sin_sin(a, b, c):
    return ((a == abs(b - c)) - (a == b + c)) / 4


def test_operators_match_a_sine_triad():
    waves = [(1, 2), (2, 1), (1, 1), (1, 3), (2, 2)]
    equation = QuasiGeostrophic(basin(8, 16), 4, reynolds=30, rossby=0.2)
    states = [field(equation.space, (9 - k) * sine(equation.mesh, *w)) for k, w in enumerate(waves)]
    model = fl.galerkin(equation, fl.POD().fit(fl.Snapshots(states, range(5))))

    b = [-np.sqrt(2) * (2 / pi) / 0.2 * (wave == (1, 2)) for wave in waves]
    A, B = np.zeros((5, 5)), np.zeros((5, 5, 5))
    for (i, (m, n)), (j, (p, q)) in product(enumerate(waves), repeat=2):
        A[i, j] = 2 * p * pi * cos_sin(p, m) * (n == q) / wavenumber2(p, q) / 0.2
        A[i, j] -= (i == j) * wavenumber2(m, n) / 30
        for k, (r, s) in enumerate(waves):
            first = p * s * cos_sin_sin(p, r, m) * cos_sin_sin(s, q, n)
            second = q * r * cos_sin_sin(r, p, m) * cos_sin_sin(q, s, n)
            B[i, j, k] = -(2**1.5) * pi**2 * (first - second) / wavenumber2(r, s)
    assert np.abs(B).max() > 0.1
    for ours, exact in zip(model.operators(), (b, A, (B + B.transpose(0, 2, 1)) / 2), strict=True):
        assert ours == pytest.approx(np.array(exact), abs=1e-5 * np.abs(exact).max())


def test_assemblies_grow_linearly_and_slices_are_exact(ocean, monkeypatch):
    equation, snapshots = ocean
    basis, calls, assemble = fl.POD().fit(snapshots, 12), [], fd.assemble
    monkeypatch.setattr(fd, "assemble", lambda *a, **k: (calls.append(1), assemble(*a, **k))[1])
    largest = fl.galerkin(equation, basis, check=False)
    assert 12 < len(calls) <= 2 * 12 + 10
    for sliced, direct in zip(
        largest[:5].operators(), fl.galerkin(equation, basis[:5]).operators(), strict=True
    ):
        assert sliced == pytest.approx(direct, abs=1e-10)


def full_rank(equation, offset=0.0):
    space = equation.space
    free = np.setdiff1d(np.arange(space.dim()), discretise(equation).boundary.rows)
    rows = np.vstack([np.eye(space.dim())[free], np.zeros(space.dim())]) + offset
    states = [fd.Function(space, val=row) for row in rows]
    return fl.POD().fit(fl.Snapshots(states, range(len(states)), equation=equation))


def test_a_full_rank_model_follows_the_full_model_and_its_ftle(ocean):
    equation, snapshots = ocean
    basis = full_rank(equation)
    run = fl.galerkin(equation, basis, step=5e-4).solve(
        basis.project(snapshots[0]), snapshots.times
    )
    assert distance(basis.reconstruct(run.coefficients[-1]), snapshots[-1]) < 1e-6 * fd.norm(
        snapshots[-1]
    )
    assert run.energy == pytest.approx(snapshots.energy, rel=1e-6)
    flow, ftle = fl.ReducedFlow(equation, basis, run), fl.FTLE(0.05, steps=10)
    windows = Windows(ftle, flow.tracker)
    fields = [values for values, _ in windows.series(flow, snapshots.times)]
    assert fields == pytest.approx(snapshots.ftle.values, abs=1e-4)


def test_lifting_forcing_and_parameters_without_reassembly():
    mesh, times = basin(2, 2), np.linspace(0, 1, 5)
    equation = Heated(mesh)
    basis = full_rank(equation, offset=1.0)
    model = fl.galerkin(equation, basis, step=1e-3).with_parameters(diffusivity=0.3, frequency=7)
    full = fl.FullOrderModel(Heated(mesh, diffusivity=0.3, frequency=7), tolerance=1e-10).run(times)
    run = model.solve(basis.project(full[0]), times)
    assert distance(basis.reconstruct(run.coefficients[-1]), full[-1]) < 1e-7
    with pytest.raises(fl.InputError, match="fixed at width"):
        model.with_parameters(width=2.0)
    with pytest.raises(fl.InputError, match=r"fixed at inflow.*several values"):
        model[:5].with_parameters(inflow=2.0)


def test_prediction_at_a_held_out_parameter():
    mesh, times = interval(32), np.linspace(0, 1, 41)
    equations = {nu: Burgers(mesh, viscosity=nu) for nu in (0.02, 0.04, 0.08)}
    runs = {nu: fl.FullOrderModel(equation).run(times) for nu, equation in equations.items()}
    basis = fl.POD().fit([runs[0.02], runs[0.08]], rank=10)
    trained = fl.galerkin(equations[0.02], basis)

    def error(model):
        final = model.solve(model.initial, times).coefficients[-1]
        return distance(basis.reconstruct(final), runs[0.04][-1]) / fd.norm(runs[0.04][-1])

    assert error(trained.with_parameters(viscosity=0.04)) < 1e-3 < 0.05 < error(trained)


def test_alpha_is_chosen_by_what_the_held_out_times_need():
    """A fading mode fills the early snapshots, but only the lasting one matters later.

    The FTLE marks the lasting one, so with one mode only a large alpha finds it.
    """

    class TwoRates(fl.Equation):
        def function_space(self):
            return fd.FunctionSpace(self.mesh, "DG", 0)

        def initial_state(self):
            return {"u": fd.conditional(fd.SpatialCoordinate(self.mesh)[0] < 0.5, 1e3, 1.0)}

        def rhs(self, fields, tests):
            is_left = fd.SpatialCoordinate(self.mesh)[0] < 0.5
            return fd.conditional(is_left, -fields.u, 0) * 1e3 * tests.u * fd.dx

    equation, times = TwoRates(interval(2)), np.linspace(0, 0.3, 12)
    states = list(fl.FullOrderModel(equation).run(times))
    marks = [fd.Function(equation.space).assign(float(time > 0)) for time in times]
    snapshots = fl.Snapshots(states, times, ftle=marks, equation=equation)
    choice = fl.choose_alpha(snapshots, [1], candidates=[1e-3, 1e16])
    assert choice.alpha == 1e16
    assert choice.errors[0] == pytest.approx(0.5, rel=1e-3)  # It misses all of u = 1 on one half.
    assert choice.errors[1] < 1e-4


def test_no_stable_alpha_is_said_so():
    equation = gentle_ocean(basin(3, 6), rossby=1e-3)
    snapshots = fl.FullOrderModel(equation).run(np.arange(1, 25) * 0.1, ftle=fl.ILE())
    assert fl.choose_alpha(snapshots, [6], step=0.1).alpha is None
