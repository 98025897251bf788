"""The compiled steps of the full model, against the general path that checks them."""

import firedrake as fd
import numpy as np
import pytest
from firedrake import dx, grad, inner
from helpers import Heated, gentle_ocean

import fem_lagrom as fl
from fem_lagrom.core.jit.panels import PanelCholesky
from fem_lagrom.core.jit.vectors import aligned
from fem_lagrom.equation.export import operations as export
from fem_lagrom.meshes import basin, torus
from fem_lagrom.models.coarse import program
from fem_lagrom.simulation import compiled
from fem_lagrom.simulation import run as simulator


class Swirl(fl.Equation):
    """One tied problem leaves a constant free, and the other is not symmetric."""

    def function_space(self):
        return fd.FunctionSpace(self.mesh, "Lagrange", 2)

    def initial_state(self):
        x, y = fd.SpatialCoordinate(self.mesh)
        return {"u": 1 + fd.sin(x) * fd.cos(2 * y) + fd.cos(y)}

    def tied_fields(self, fields):
        p, q = fd.TrialFunction(self.space), fd.TestFunction(self.space)
        return {
            "psi": (inner(grad(p), grad(q)) * dx == fields.u * q * dx, []),
            "lag": ((p + p.dx(0)) * q * dx == fd.cos(self.t) * fields.u * q * dx, []),
        }

    def rhs(self, fields, tests):
        u, psi = fields.u, fields.psi
        return (u.dx(1) * psi.dx(0) - u.dx(0) * psi.dx(1) + psi - fields.lag) * tests.u * dx


@pytest.fixture
def steps(monkeypatch):
    """The number of attempts in each call of the compiled loop."""
    counts, advance = [], compiled.runge_kutta.advance

    def counted(*arguments):
        result = advance(*arguments)
        counts.append(result[1])
        return result

    monkeypatch.setattr(compiled.runge_kutta, "advance", counted)
    return counts


@pytest.mark.parametrize("options", [{}, {"step": 0.002}], ids=["adaptive", "fixed"])
@pytest.mark.parametrize(
    "make",
    [lambda: gentle_ocean(basin(3, 6)), lambda: Heated(basin(2, 4)), lambda: Swirl(torus(3))],
    ids=["ocean", "heated", "swirl"],
)
def test_compiled_steps_are_those_of_the_general_path(make, options, steps, monkeypatch):
    full, times = fl.FullOrderModel(make(), **options), [0.05, 0.3]
    ours = full.run(times).states.values
    assert sum(steps) > 2 * len(steps)
    monkeypatch.setattr(simulator, "checked_program", lambda *_: None)
    general = full.run(times).states.values
    assert np.abs(ours - general).max() < 1e-9 * np.abs(general).max()


def test_windows_get_the_same_frames(monkeypatch):
    full = fl.FullOrderModel(gentle_ocean(basin(3, 6)))
    ours = full.run([0.2, 0.22, 0.4], ftle=fl.FTLE(-0.05, steps=10)).ftle.values
    monkeypatch.setattr(simulator, "checked_program", lambda *_: None)
    general = full.run([0.2, 0.22, 0.4], ftle=fl.FTLE(-0.05, steps=10)).ftle.values
    assert ours == pytest.approx(general, abs=1e-7)


def test_an_error_in_the_compiled_step_is_caught(steps, monkeypatch):
    right = fl.FullOrderModel(gentle_ocean(basin(3, 6))).run([0.1]).states.values
    integrals = export.cell_integrals

    def slightly_wrong(*arguments):
        found = integrals(*arguments)
        return found._replace(weights=1.00001 * found.weights)

    monkeypatch.setattr(export, "cell_integrals", slightly_wrong)
    steps.clear()
    with pytest.warns(fl.SlowPathWarning, match="its compiled form"):
        state = fl.FullOrderModel(gentle_ocean(basin(3, 6))).run([0.1]).states.values
    assert not steps
    assert np.abs(state - right).max() < 1e-9 * np.abs(right).max()


def test_an_unexpected_failure_of_the_export_is_announced(steps, monkeypatch):
    monkeypatch.setattr(export, "cell_integrals", lambda *_: 1 / 0)
    with pytest.warns(fl.SlowPathWarning, match="could not be compiled .ZeroDivisionError"):
        fl.FullOrderModel(gentle_ocean(basin(3, 6))).run([0.01])
    assert not steps


def test_double_precision_replaces_a_program_whose_rounding_errors_are_too_large(
    steps, monkeypatch
):
    def packed(system, parameters, accepted_error):
        exact = program.packed_program(system, parameters)
        return exact._replace(doubles=aligned(1.01 * exact.doubles)) if accepted_error else exact

    right = fl.FullOrderModel(gentle_ocean(basin(3, 6)), precision="double").run([0.1])
    monkeypatch.setattr(compiled, "packed_program", packed)
    steps.clear()
    ours = fl.FullOrderModel(gentle_ocean(basin(3, 6))).run([0.1])
    assert steps
    assert np.array_equal(ours.states.values, right.states.values)


def test_each_matrix_is_factorised_once(steps, monkeypatch):
    sizes, factorise = [], PanelCholesky.__init__
    monkeypatch.setattr(
        PanelCholesky, "__init__", lambda self, m: sizes.append(m.shape[0]) or factorise(self, m)
    )
    fl.FullOrderModel(gentle_ocean(basin(3, 6))).run([0.01])
    assert steps
    assert len(sizes) == 2  # The mass matrix and the Laplacian.


def test_factors_are_single_only_where_the_tolerance_allows(monkeypatch):
    equation, made = gentle_ocean(basin(16, 32)), []
    monkeypatch.setattr(
        compiled,
        "packed_program",
        lambda *a, **k: made.append(program.packed_program(*a, **k)) or made[-1],
    )

    def final(**options):
        return fl.FullOrderModel(equation, **options).run([0.02]).states.values

    exact = final(tolerance=1e-3, precision="double")
    final(tolerance=1e-9)
    assert not any(len(each.singles) for each in made)
    gap = np.abs(final(tolerance=1e-3) - exact).max() / np.abs(exact).max()
    assert len(made[-1].singles)
    assert 0 < gap < 1e-4
    monkeypatch.setenv("FEM_LAGROM_PRECISION", "double")
    assert np.array_equal(final(tolerance=1e-3), exact)
    with pytest.raises(fl.InputError, match="precision"):
        fl.FullOrderModel(equation, precision="half")
