"""A model that keeps its mesh and modes gives the fields and the flow that Firedrake gives."""

import firedrake as fd
import numpy as np
import pytest
from helpers import gentle_ocean, nodes
from scipy.spatial import KDTree

import fem_lagrom as fl
from fem_lagrom.meshes import basin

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
