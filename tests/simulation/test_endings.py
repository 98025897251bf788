"""A run ends: it finishes with nothing stepped over, or it stops early with the cause."""

import firedrake as fd
import numpy as np
import pytest
import ufl
from firedrake import ds, dx
from helpers import rod
from ufl.core.ufl_type import ufl_type

import fem_lagrom as fl
from fem_lagrom import meshes
from fem_lagrom.equation.equation import discretise


def heat(equation, end=1.0, **options):
    return fd.assemble(fl.FullOrderModel(equation, **options).run([end])[0] * dx)


def melting():
    """Stefan's problem for the enthalpy. The flux jumps wherever a point starts to melt."""

    def rhs(e, fields, tests):
        h, v = fields.u, tests.u
        warmth = fd.conditional(h < 0, h, fd.conditional(h > 0.83, h - 0.83, 0)) + 0.02 * h
        return 10 * (1 - warmth) * v * ds(1) - warmth.dx(0) * v.dx(0) * dx(degree=2)

    return rod(None, fd.UnitIntervalMesh(40), rhs=rhs, initial_state=lambda e: {"u": -0.2})


def test_another_scheme_finishes_a_run_that_stalls():
    model = fl.FullOrderModel(melting())
    calls = []
    (state,) = model.run([0.02], progress=calls.append)
    assert len(calls) < 1000
    assert model.scheme == "implicit"
    expected = heat(melting(), 0.02, scheme="explicit", step=1e-6)
    assert fd.assemble(state * dx) == pytest.approx(expected, abs=1e-3)


def test_a_chosen_scheme_that_stalls_stops_with_the_cause():
    with pytest.raises(fl.DivergenceError, match=r"stalled .* jumps with the state"):
        heat(melting(), 30, scheme="implicit")
    with pytest.raises(fl.DivergenceError, match="Newton") as caught:
        heat(melting(), 0.01, scheme="implicit", step=1e-3)
    assert "implicit" not in str(caught.value)


def test_a_stiff_equation_that_does_not_say_so_is_finished():
    equation = rod(lambda e, u: 1e12 * (2 - u), stiff=False)
    assert heat(equation) == pytest.approx(2)


PULSES = {
    "square": lambda s, w: fd.conditional(abs(s) < w, 0.5 / w, 0.0),
    "bell": lambda s, w: fd.exp(-((s / w) ** 2)) / (w * np.sqrt(np.pi)),
}


def pulses(shape, cells, width):
    """Each cell gets one pulse of unit area, at a random time of its own."""
    when = fd.Function(fd.FunctionSpace(fd.UnitIntervalMesh(cells), "DG", 0))
    when.dat.data[:] = np.random.default_rng(0).uniform(0.1, 0.9, cells)
    return rod(
        lambda e, u: PULSES[shape](e.t - when, fd.Constant(width)),
        when.function_space().mesh(),
        function_space=lambda e: when.function_space(),
        stiff=False,
    )


@pytest.mark.parametrize(("shape", "cells"), [("square", 3), ("square", 120), ("bell", 120)])
def test_each_cell_gets_its_pulse_at_its_own_time(shape, cells):
    equation = pulses(shape, cells, 1e-5)
    assert fl.FullOrderModel(equation).run([1])[0].dat.data_ro == pytest.approx(1, rel=5e-3)


@pytest.mark.parametrize("is_in_a_function", [False, True])
@pytest.mark.parametrize("shape", ["square", "bell"])
def test_a_brief_pulse_that_crosses_the_cells_delivers_its_heat(shape, is_in_a_function):
    mesh = fd.UnitIntervalMesh(10)
    when = 0.1 + 0.8 * fd.SpatialCoordinate(mesh)[0]
    if is_in_a_function:
        when = fd.Function(fd.FunctionSpace(mesh, "CG", 1)).interpolate(when)

    def source(e, u):
        age = (e.t - when) / 1e-4
        if shape == "square":
            return fd.conditional(abs(age) < 0.5, 1e4, 0.0)
        return 1e4 * fd.exp(-np.pi * age**2)

    assert heat(rod(source, mesh, stiff=False)) == pytest.approx(1, rel=5e-3)


def test_a_wide_pulse_that_crosses_the_cells_adds_few_stops():
    mesh = fd.UnitIntervalMesh(500)
    x = fd.SpatialCoordinate(mesh)[0]
    equation = rod(lambda e, u: fd.conditional(abs(e.t - x) < 0.1, 1.0, 0.0), mesh)
    assert len(discretise(equation).breakpoints(0.0, 1.0)) < 50


def test_a_coarse_model_keeps_the_pulse_of_every_cell():
    equation = pulses("square", 60, 1e-5)
    model = fl.coarsen(equation, equation).model
    assert model.solve(model.initial, [1]).coefficients[0] == pytest.approx(1, rel=5e-3)


def test_wide_pulses_in_many_cells_share_their_steps():
    assert len(discretise(pulses("bell", 3000, 0.05)).breakpoints(0.0, 1.0)) < 300


def test_a_run_that_is_too_long_and_a_singular_mass_are_named(monkeypatch):
    equation = rod(lambda e, u: fd.sin(5 * e.t) - 0.3 * u**2 - u, stiff=False)
    with pytest.raises(fl.DivergenceError, match="End the run sooner") as caught:
        heat(equation, 1e14, scheme="explicit")
    assert "leave out `scheme`" in str(caught.value)
    monkeypatch.setitem(fd.parameters["form_compiler"], "quadrature_degree", 1)
    equation = rod(None, rhs=lambda e, fields, tests: tests.u * dx, stiff=True)
    with pytest.raises(fl.InputError, match=r"singular.*quadrature degree"):
        heat(equation)


def test_a_reduced_model_keeps_the_time_of_a_pulse():
    mesh = fd.UnitIntervalMesh(3)
    when = fd.Function(fd.FunctionSpace(mesh, "CG", 1)).assign(0.6873)
    equation = rod(lambda e, u: fd.conditional(abs(e.t - when) < 0.001, 500.0, 0.0), mesh)
    basis = fl.POD().fit(fl.FullOrderModel(equation).run(np.linspace(0, 1, 11)), 1)
    model = fl.galerkin(equation, basis)
    end = basis.reconstruct(model.solve(model.initial, [0, 1]).coefficients[-1])
    assert end.dat.data_ro == pytest.approx(1, rel=1e-3)


def test_a_pulse_in_python_is_not_stepped_over():
    equation = rod(lambda e, u: 500.0 * (abs(float(e.t) - 0.6873) < 0.001) + 1e-3, stiff=False)
    with pytest.warns(fl.SlowPathWarning):
        assert heat(equation, tolerance=1e-3) == pytest.approx(1.001, rel=1e-2)


@ufl_type(num_ops=1, inherit_shape_from_operand=0, inherit_indices_from_operand=0)
class TimeDerivative(ufl.classes.Derivative):
    """The kind of node that Irksome's `Dt` makes."""

    __slots__ = ()

    def __init__(self, operand):
        super().__init__((operand,))


def nested(e, u):
    for _ in range(2000):
        u = fd.sin(u)
    return u


REFUSALS = {
    "steps are more": lambda: heat(rod(lambda e, u: 1.0), step=1e-12),
    "snapshots are more": lambda: fl.FullOrderModel(rod(lambda e, u: 1.0)).run(range(10**12)),
    "cells are more": lambda: meshes.basin(10**5, 10**5),
    "levels of nesting": lambda: heat(rod(nested)),
    "Return that term from mass": lambda: heat(rod(lambda e, u: TimeDerivative(u))),
    "return it from outputs": lambda: heat(
        rod(lambda e, u: 1.0, quantities=lambda e, f: {"q": f.u * dx})
    ),
}


@pytest.mark.parametrize("message", REFUSALS)
def test_what_would_not_end_well_is_refused_at_once(message):
    with pytest.raises(fl.InputError, match=message):
        REFUSALS[message]()
