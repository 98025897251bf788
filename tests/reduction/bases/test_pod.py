import firedrake as fd
import numpy as np
import pytest
from firedrake import dx
from helpers import distance, field, sine, wavenumber2
from hypothesis import given
from hypothesis import strategies as st

import fem_lagrom as fl
from fem_lagrom.fem.solvers.eigen import dense_eigenpairs
from fem_lagrom.forms import QuasiGeostrophic
from fem_lagrom.meshes import basin

EQUATION = QuasiGeostrophic(basin(6, 12), 4)
MESH, SPACE = EQUATION.mesh, EQUATION.space
TIMES = np.arange(16) / 16
WAVES = [(1, 1), (2, 1), (1, 3)]
SIZES = np.array([5.0, 2.0, 0.5])
# Orthonormal in time, so each planted mode's eigenvalue is its size squared.
SIGNALS = np.sqrt(2) * np.cos(2 * np.pi * np.outer(TIMES, [1, 2, 3]))


def combine(weights, fields):
    values = weights @ np.array([f.dat.data_ro for f in fields])
    return [fd.Function(SPACE, val=row) for row in values]


def planted(shapes=None, ftle=None, shift=0.0):
    shapes = [field(SPACE, shape) for shape in shapes or [sine(MESH, *w) for w in WAVES]]
    states = [state.assign(state + shift) for state in combine(SIGNALS * SIZES, shapes)]
    return fl.Snapshots(states, TIMES, ftle=ftle, equation=EQUATION), shapes


def test_l2_recovers_planted_modes_with_their_signs():
    snapshots, shapes = planted()
    basis = fl.POD().fit(snapshots)
    assert basis.eigenvalues == pytest.approx(SIZES**2, rel=1e-5)
    assert max(map(distance, basis, shapes)) < 1e-4
    assert basis.coefficients == pytest.approx(SIGNALS * SIZES, abs=1e-4)


def test_lambda_recovers_modes_orthonormal_under_its_weight():
    weight = 1 + 3 * fd.SpatialCoordinate(MESH)[0]
    snapshots, shapes = planted(
        [sine(MESH, *w) / fd.sqrt(weight) for w in WAVES], field(SPACE, weight)
    )
    basis = fl.POD(fl.LambdaProduct()).fit(snapshots)
    assert basis.eigenvalues == pytest.approx(SIZES**2, rel=1e-5)
    for r, shape in enumerate(shapes, start=1):
        assert distance(basis.reconstruct(basis[:r].project(shape)), shape) < 1e-4
    assert distance(fl.POD().fit(snapshots)[0], basis[0]) > 0.01


def test_alpha_ranks_modes_by_their_ftle_too():
    ftle = combine(SIGNALS * [0, 0, 1], [field(SPACE, sine(MESH, 1, 2))] * 3)
    snapshots, shapes = planted(ftle=ftle)
    basis = fl.POD(fl.AlphaProduct(100)).fit(snapshots)
    assert basis.eigenvalues == pytest.approx([100.25, 25, 4], rel=1e-5)
    assert max(map(distance, basis, [shapes[2], shapes[0], shapes[1]])) < 1e-4


@pytest.mark.parametrize(
    ("product", "factor"),
    [(fl.H1Product(), lambda k2: 1 + k2), (fl.EnergyProduct(), lambda k2: 1 / (2 * k2))],
    ids=["h1", "energy"],
)
def test_eulerian_rivals(product, factor):
    exact = sorted(SIZES**2 * [factor(wavenumber2(*wave)) for wave in WAVES], reverse=True)
    assert fl.POD(product).fit(planted()[0]).eigenvalues == pytest.approx(exact, rel=1e-4)


def test_zero_alpha_and_constant_weight_give_the_l2_span(ocean):
    states = list(ocean[1])
    snapshots = fl.Snapshots(states, ocean[1].times, ftle=fd.Function(ocean[1].space).assign(7.0))
    plain = fl.POD().fit(snapshots, 6)
    for product in (fl.AlphaProduct(0), fl.LambdaProduct()):
        assert max(map(distance, fl.POD(product).fit(snapshots, 6), plain)) < 1e-9


def test_truncation_mean_and_round_off():
    snapshots, _ = planted()
    assert [len(fl.POD().fit(snapshots, energy=e)) for e in (0.85, 0.86, 0.995, 1)] == [1, 2, 3, 3]
    with pytest.warns(UserWarning, match="3 of 10 modes"):
        assert len(fl.POD().fit(snapshots, 10)) == 3
    with pytest.raises(fl.InputError, match="more than the 16 snapshots"):
        fl.POD().fit(snapshots, 17)
    mean = field(SPACE, 1e4 * sine(MESH, 3, 3))
    basis = fl.POD(subtract_mean=True).fit(planted(shift=mean)[0])
    assert basis.eigenvalues == pytest.approx(SIZES**2, rel=1e-5)
    assert distance(basis.offset, mean) < 1e-9


def test_an_ftle_of_higher_rank_adds_no_empty_modes():
    noise = np.random.default_rng(0).normal(size=(16, SPACE.dim()))
    snapshots, _ = planted(ftle=[fd.Function(SPACE, val=row) for row in noise])
    assert len(fl.POD(fl.AlphaProduct(1e4)).fit(snapshots)) == 3


def test_the_weight_must_be_positive():
    snapshots, _ = planted(ftle=field(SPACE, fd.SpatialCoordinate(MESH)[0] - 0.1))
    with pytest.raises(fl.InputError, match="positive weight"):
        fl.POD(fl.LambdaProduct()).fit(snapshots)


@given(seed=st.integers(0, 1000), centred=st.booleans(), alpha=st.sampled_from([None, 0.1, 1e4]))
def test_modes_are_orthonormal_and_no_better_than_l2(ocean, seed, centred, alpha):
    snapshots, r = ocean[1], 1 + seed % 8
    method = (
        fl.RandomMixtures(seed, subtract_mean=centred)
        if alpha is None
        else fl.POD(fl.AlphaProduct(alpha), subtract_mean=centred)
    )
    basis, best = method.fit(snapshots, r), fl.POD(subtract_mean=centred).fit(snapshots, r)
    mass = fd.assemble(fd.TrialFunction(basis.space) * fd.TestFunction(basis.space) * dx).M.values
    assert basis.span.modes @ mass @ basis.span.modes.T == pytest.approx(np.eye(r), abs=1e-12)
    assert np.mean(best.coefficients**2, axis=0) == pytest.approx(best.eigenvalues[:r])
    assert np.sum(basis.coefficients**2) <= np.sum(best.coefficients**2) * (1 + 1e-12)


def test_save_load_and_print(ocean, tmp_path):
    basis = fl.POD(subtract_mean=True).fit(ocean[1], 4)
    basis.save(tmp_path / "b.h5")
    loaded = fl.Basis.load(tmp_path / "b.h5", ocean[0])
    assert loaded.project(ocean[1]) == pytest.approx(basis.coefficients, abs=1e-12)
    assert repr(loaded[:2]).startswith("Basis(2 modes of 91 unknowns")
    with pytest.raises(fl.InputError, match="more than the 4 modes"):
        loaded[:5]


@pytest.mark.parametrize("repeats", [1, 2])
def test_a_few_modes_of_many_snapshots_keep_equal_pairs(repeats):
    generator, sizes = np.random.default_rng(0), np.repeat(0.9 ** np.arange(120), repeats)[:120]
    rotation = np.linalg.qr(generator.normal(size=(120, 120)))[0]
    matrix = rotation * sizes @ rotation.T
    values, vectors = dense_eigenpairs(matrix, 6)
    assert values[:6] == pytest.approx(sizes[:6], abs=1e-13)
    assert vectors[:6] @ matrix @ vectors[:6].T == pytest.approx(np.diag(sizes[:6]), abs=1e-13)


def test_the_rest_of_a_planted_spectrum_is_found_on_demand():
    space, generator = fd.FunctionSpace(fd.UnitIntervalMesh(120), "DG", 0), np.random.default_rng(0)
    sizes = 0.9 ** np.arange(120)
    left, right = np.linalg.qr(generator.normal(size=(2, 120, 120)))[0]
    rows = 120 * (left * np.sqrt(sizes)) @ right  # Weights and cells both measure 1 / 120.
    states = [fd.Function(space, val=row) for row in rows]
    basis = fl.POD().fit(fl.Snapshots(states, np.arange(120)), 6)
    assert len(basis.spectrum.leading) == 6
    assert basis.eigenvalues == pytest.approx(sizes, abs=1e-13)
    assert basis.spectrum.total == pytest.approx(sizes.sum(), abs=1e-12)


@pytest.mark.parametrize(
    ("form", "message"),
    [
        (lambda u, v: u * v, "must return a UFL form"),
        (lambda u, v: (u + u.dx(0)) * v * dx, "not an inner product"),
        (lambda u, v: -u * v * dx, "not an inner product"),
    ],
    ids=["no measure", "not symmetric", "negative"],
)
def test_a_form_that_is_no_inner_product_is_refused(form, message):
    product = type("Mine", (fl.InnerProduct,), {"form": lambda _, u, v, snapshots: form(u, v)})
    with pytest.raises(fl.InputError, match=message):
        fl.POD(product()).fit(planted()[0])
