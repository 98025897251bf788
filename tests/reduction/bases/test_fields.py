"""Bases for mixed states, and the errors that a basis reports for its training runs."""

import firedrake as fd
import numpy as np
import pytest
from firedrake import dx
from helpers import SAMPLES

import fem_lagrom as fl
from fem_lagrom.reduction.bases.fields import FieldBases


class Pair(fl.Equation):
    """A large field that diffuses, and a small one that drifts."""

    state, degree, stiff = ("large", "small"), 1, True

    def function_space(self):
        return fd.FunctionSpace(self.mesh, "CG", 1) * fd.FunctionSpace(self.mesh, "CG", 1)

    def rhs(self, fields, tests):
        diffusion = 0.01 * fields.large.dx(0) * tests.large.dx(0)
        return -(diffusion + fields.small.dx(0) * tests.small) * dx


def random_run(equation, seed, count=9, shapes=3):
    """Each field mixes a few shapes of its own. They differ in size by nine orders."""
    generator, states = np.random.default_rng(seed), []
    patterns = np.random.default_rng(0).normal(size=(2, shapes, equation.space.dim() // 2))
    for _ in range(count):
        states.append(fd.Function(equation.space))
        for part, size, rows in zip(states[-1].subfunctions, (1e3, 1e-6), patterns, strict=True):
            part.dat.data[:] = size * generator.normal(size=shapes) @ rows
    return fl.Snapshots(states, np.arange(count), equation=equation)


def worst_error(basis, coefficients, runs, is_of_variation=True):
    """By Firedrake's own norms, on an interval of length 1."""
    errors, rows = [], iter(coefficients)
    for run in runs:
        ours = [basis.reconstruct(next(rows)) for _ in run]
        for k in (0, 1):
            pairs = list(zip(ours, run, strict=True))
            gaps = [fd.norm(a.subfunctions[k] - b.subfunctions[k]) for a, b in pairs]
            mean = np.mean([fd.assemble(b.subfunctions[k] * dx) for b in run])
            level = fd.Constant(is_of_variation * mean)
            sizes = [fd.norm(b.subfunctions[k] - level) for b in run]
            errors.append(np.linalg.norm(gaps) / np.linalg.norm(sizes))
    return max(errors)


@pytest.fixture(scope="module")
def runs():
    equation = Pair(fd.UnitIntervalMesh(15))
    return [random_run(equation, 1), random_run(equation, 2, count=6)]


@pytest.mark.parametrize(("layout", "rank"), [("joint", 6), ("separate", 6), ("shared", 12)])
def test_every_layout_holds_a_small_field_beside_a_large_one(runs, layout, rank):
    bases = FieldBases(runs)
    assert layout in bases.layouts
    basis = bases.fit(layout, fl.L2Product(), 20)
    assert len(basis) == rank
    assert worst_error(basis, basis.coefficients, runs) < 1e-9
    plain = fl.POD().fit(runs)
    assert worst_error(plain, plain.coefficients, runs) < 1e-9


@pytest.mark.parametrize("scaled", [False, True])
def test_the_training_error_is_the_true_one_also_after_saving(runs, scaled, tmp_path):
    basis = FieldBases(runs).fit("joint", fl.L2Product(), 5) if scaled else fl.POD().fit(runs, 3)
    basis.save(tmp_path / "basis.h5")
    loaded = fl.Basis.load(tmp_path / "basis.h5", runs[0].equation)
    assert loaded.project(runs[1]) == pytest.approx(basis.coefficients[9:])
    assert loaded.runs == [slice(0, 9), slice(9, 15)]
    assert np.array_equal(loaded.starts, [run.states.values[0] for run in runs])
    guess = 1.1 * basis.coefficients[:, :2]
    for each in (basis, loaded[:2]):
        assert each.training_error(guess) == pytest.approx(worst_error(basis, guess, runs))
    guess[-1] = np.nan
    assert basis.training_error(guess) == np.inf


def test_a_multiplier_stays_with_the_field_that_it_constrains():
    from fem_lagrom.forms import HeatedCavity
    from fem_lagrom.meshes import cavity

    equation = HeatedCavity(cavity(3))
    run = fl.FullOrderModel(equation, tolerance=1e-3).run(np.linspace(0, 0.05, 6))
    bases = FieldBases([run])
    assert bases.layouts == ["joint", "separate"]
    pressure = equation.state.index(*equation.multipliers)
    tests = fd.TestFunction(equation.space.sub(pressure).collapse())
    moving = []
    for mode in bases.fit("separate", fl.L2Product(), 6):
        velocity, *_ = mode.subfunctions
        divergence = fd.assemble(fd.div(velocity) * tests * dx).dat.data_ro
        assert np.abs(divergence).max() <= 1e-7 * fd.norm(velocity)
        moving.append(fd.norm(velocity) > 0)
    assert any(moving) and not all(moving)


def polynomial_runs(equation):
    """The runs to which samples/v3/basis.h5 was fitted, with three separate modes."""
    (x,), runs = fd.SpatialCoordinate(equation.mesh), []
    for times in ([0.0, 1.0, 2.0], [0.0, 3.0]):
        states = [fd.Function(equation.space) for _ in times]
        for state, time in zip(states, times, strict=True):
            state.sub(0).interpolate(300 + time * x)
            state.sub(1).interpolate(1e-6 * (1 + time * x**2))
        runs.append(fl.Snapshots(states, times, equation=equation))
    return runs


def test_a_basis_of_format_3_opens_whole(tmp_path):
    equation = Pair(fd.UnitIntervalMesh(3))
    basis, runs = fl.Basis.load(SAMPLES / "v3/basis.h5", equation), polynomial_runs(equation)
    assert basis.runs == [slice(0, 3), slice(3, 5)]
    assert basis.starts[1] == pytest.approx(runs[1].states.values[0], rel=1e-12)
    assert basis.project(runs[1]) == pytest.approx(basis.coefficients[3:])
    exact = worst_error(basis, basis.coefficients, runs, is_of_variation=False)
    basis.save(tmp_path / "again.h5")
    for each in (basis, fl.Basis.load(tmp_path / "again.h5", equation)):
        assert each.error_scale == "norm"  # The file does not hold what varies in its snapshots.
        assert 0 < each.training_error(basis.coefficients) == pytest.approx(exact)
