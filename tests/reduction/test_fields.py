"""A model that keeps its mesh and modes gives the fields and the flow that Firedrake gives."""

from dataclasses import replace

import firedrake as fd
import numpy as np
import pytest
from firedrake import dx
from helpers import gentle_ocean, nodes
from scipy.spatial import KDTree

import fem_lagrom as fl
from fem_lagrom.fem.arrays import values_of
from fem_lagrom.meshes import basin
from fem_lagrom.reduction.fields import StateModes, packed_fields

POINTS = np.random.default_rng(0).uniform(size=(20, 2))


def by_firedrake(function, points):
    return fd.PointEvaluator(function.function_space().mesh(), points).evaluate(function)


def reloaded(model, folder):
    model.save(folder / "model.h5")
    return fl.ReducedModel.load(folder / "model.h5")


@pytest.fixture(scope="module")
def gyres(ocean):
    equation, snapshots = ocean
    basis = fl.POD().fit(snapshots, 5)
    return equation, basis, fl.with_fields(equation, basis, fl.galerkin(equation, basis))


def test_a_saved_model_gives_its_state_and_its_tied_field(gyres, tmp_path):
    equation, basis, model = gyres
    run = reloaded(model[:4], tmp_path).run([0.1, 0.3])
    expected = equation.fields(basis.reconstruct(run.coefficients[1]))
    for name in ("omega", "psi"):
        values = run.sample(name, [*POINTS, (1.01, 1.0)])
        assert values[1, :-1] == pytest.approx(by_firedrake(vars(expected)[name], POINTS), 1e-10)
        assert np.isnan(values[:, -1]).all()


def test_the_flow_gives_the_ftle_of_reduced_flow(gyres, tmp_path):
    equation, basis, model = gyres
    run = reloaded(model, tmp_path).run([0.1, 0.3])
    expected = fl.FTLE(0.1).compute(fl.ReducedFlow(equation, basis, run), 0.25)
    ours = fl.FTLE(0.1).compute(run.flow(), 0.25)
    gaps, order = KDTree(np.column_stack([ours.x, ours.y])).query(nodes(expected))
    assert gaps.max() < 1e-12 and len(order) == ours.ftle.size
    assert ours.ftle.values[order] == pytest.approx(expected.dat.data_ro, abs=1e-8)


def test_a_coarse_model_keeps_its_own_mesh_and_no_fine_modes(ocean, tmp_path):
    coarse = gentle_ocean(basin(2, 3))
    fl.coarsen(ocean[0], coarse).save(tmp_path / "coarse.h5")
    run = fl.ReducedModel.load(tmp_path / "coarse.h5").run([0.0, 0.2])
    expected = coarse.fields(fd.Function(coarse.space, val=run.coefficients[1]))
    for name in ("omega", "psi"):
        assert run.sample(name, POINTS)[1] == pytest.approx(
            by_firedrake(vars(expected)[name], POINTS)
        )
    fields = run.model.fields
    assert fields.named["omega"].terms[0].modes is None
    (term,) = fields.velocity.terms
    assert term.modes.shape == (36, 35) and term.entries.shape == (12, 6)


def packed(function):
    """The fields of a model that has this function as its offset, and no modes."""
    return packed_fields(
        None, StateModes(function.function_space(), values_of(function)[None], []), None
    )


def sampled(function, name, points):
    return packed(function).sample(name, points, np.empty((1, 0)), {})[0]


def test_fluxes_and_tensors_are_exact_in_cells_that_are_not_affine():
    mesh = fd.UnitSquareMesh(2, 2, quadrilateral=True)
    mesh.coordinates.dat.data[:] *= 1 + 0.4 * mesh.coordinates.dat.data.prod(axis=1, keepdims=True)
    state = fd.Function(fd.FunctionSpace(mesh, "RTCF", 1) * fd.TensorFunctionSpace(mesh, "DQ", 1))
    for k, part in enumerate(state.subfunctions):
        part.dat.data[:] = np.random.default_rng(k).normal(size=part.dat.data.shape)
    for name, part in zip(("u0", "u1"), state.subfunctions, strict=True):
        assert sampled(state, name, POINTS) == pytest.approx(by_firedrake(part, POINTS), abs=1e-9)


def test_a_periodic_field_repeats_and_bad_points_are_refused():
    mesh = fd.PeriodicUnitIntervalMesh(4)
    (x,) = fd.SpatialCoordinate(mesh)
    arch = fd.Function(fd.FunctionSpace(mesh, "Lagrange", 2)).interpolate(x * (1 - x))
    assert sampled(arch, "u", [0.0, 0.9, 1.0, 1.3, -2.1]) == pytest.approx([0, 0.09, 0, 0.21, 0.09])
    for name, points in (("v", [0.5]), ("u", [[0.5, 0.5]]), ("u", [np.nan]), ("u", "left")):
        with pytest.raises(fl.InputError):
            sampled(arch, name, points)


def test_an_element_with_kinks_inside_its_cells_is_refused():
    space = fd.FunctionSpace(fd.UnitSquareMesh(1, 1), "Lagrange", 1, variant="alfeld")
    with pytest.raises(fl.InputError, match="not one polynomial"):
        sampled(fd.Function(space), "u", POINTS)


class Damped(fl.Equation):
    """u = x exp(-t), with the multiplier p = 2 u, and the tied fields w = u / (1 + k) and z = p."""

    state = ("u", "p")
    multipliers = ("p",)
    parameters = {"k": 1.0}

    def function_space(self):
        return fd.MixedFunctionSpace([fd.FunctionSpace(self.mesh, "Lagrange", 1)] * 2)

    def initial_state(self):
        return {"u": fd.SpatialCoordinate(self.mesh)[0]}

    def tied_fields(self, fields):
        space = fd.FunctionSpace(self.mesh, "Lagrange", 1)
        w, q = fd.TrialFunction(space), fd.TestFunction(space)
        return {
            "w": ((1 + self.k) * w * q * dx == fields.u * q * dx, []),
            "z": (w * q * dx == fields.p * q * dx, []),
        }

    def rhs(self, fields, tests):
        return (-fields.u * tests.u + (fields.p - 2 * fields.u) * tests.p) * dx

    def velocity(self, fields):
        return fd.as_vector([fields.u**2])


def test_a_tied_field_follows_a_parameter_or_is_refused_and_a_missing_multiplier_is_nan(tmp_path):
    equation = Damped(fd.UnitIntervalMesh(2))
    times = np.linspace(0, 1, 5)
    basis = fl.POD().fit(fl.FullOrderModel(equation).run(times), 1)
    model = fl.galerkin(equation, basis, parameters={"k": (0.5, 2)}, check=False)
    with pytest.raises(fl.InputError, match="with_fields"):
        model.run(times).sample("u", [0.3])
    run = (
        reloaded(fl.with_fields(equation, basis, model), tmp_path).with_parameters(k=1.7).run(times)
    )
    assert run.sample("w", 0.3) == pytest.approx(0.3 * np.exp(-times) / 2.7, rel=1e-4)
    assert np.isnan([run.sample("p", 0.3), run.sample("z", 0.3)]).all()
    with pytest.raises(fl.InputError, match=r"not linear in the fields.*ReducedFlow"):
        run.flow()
    beyond = replace(run, model=replace(run.model, parameters={"k": 3.0}))
    with pytest.raises(fl.InputError, match=r"only for k from 0\.5 to 2"):
        beyond.sample("w", 0.3)
