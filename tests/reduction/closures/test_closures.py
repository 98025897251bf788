import numpy as np
import pytest
from helpers import field, sine, wavenumber2
from scipy.integrate import solve_ivp

import fem_lagrom as fl
from fem_lagrom.forms import QuasiGeostrophic
from fem_lagrom.meshes import basin
from fem_lagrom.reduction.closures.data_driven import constrained_fit

CLOSURES = [fl.EddyViscosity(), fl.DataDrivenCorrection(), fl.Calibration(30)]


@pytest.mark.parametrize("closure", CLOSURES, ids=repr)
@pytest.mark.parametrize(
    "method", [fl.POD(), fl.POD(fl.AlphaProduct(10), subtract_mean=True)], ids=repr
)
def test_closures_fit_any_basis_and_are_saved(ocean, closure, method, tmp_path):
    equation, training = ocean[0], ocean[1].until(0.8)
    basis = method.fit(training, 6)
    plain = fl.galerkin(equation, basis)[:3]
    closed = closure.fit(plain, basis, training)
    closed.save(tmp_path / "m.h5")
    loaded = fl.ReducedModel.load(tmp_path / "m.h5")
    assert loaded.closure == closed.closure
    assert loaded.closure["name"] == closure.name
    runs = [m.solve(m.initial, training.times).coefficients for m in (loaded, closed)]
    assert np.array_equal(*runs)
    exact = solve_ivp(
        lambda t, a: closed.tendency(a), (0.1, 0.8), closed.initial, rtol=1e-10, atol=1e-12
    )
    for run in (
        closed.solve(closed.initial, [0.1, 0.8]),
        closed.ensemble(closed.initial, [0.1, 0.8], 3)[0],
    ):
        assert run.coefficients[-1] == pytest.approx(exact.y[:, -1], abs=1e-5 * closed.system.scale)
    with pytest.raises(fl.InputError, match="fitted for one r"):
        closed[:2]


@pytest.mark.parametrize("closure", CLOSURES, ids=repr)
@pytest.mark.parametrize("product", [fl.L2Product(), fl.AlphaProduct(10)], ids=repr)
def test_closures_make_up_for_missing_friction(ocean, closure, product):
    equation, snapshots = ocean
    basis = fl.POD(product).fit(snapshots, 3)
    plain = fl.galerkin(equation, basis).with_parameters(reynolds=40)
    energies = [
        model.solve(model.initial, snapshots.times).energy.mean()
        for model in (plain, closure.fit(plain, basis, snapshots))
    ]
    before, after = np.abs(energies - snapshots.energy.mean())
    assert after < before / 3


def test_eddy_viscosity_grows_with_the_mode_index():
    equation, waves = QuasiGeostrophic(basin(4, 8), 4), [(1, 1), (1, 2)]
    states = [field(equation.space, (2 - k) * sine(equation.mesh, *w)) for k, w in enumerate(waves)]
    snapshots = fl.Snapshots(states, [0, 1], equation=equation)
    plain = fl.galerkin(equation, basis := fl.POD().fit(snapshots))
    added = fl.EddyViscosity(0.1).fit(plain, basis, snapshots).operators()[1] - plain.operators()[1]
    assert added == pytest.approx(
        -np.diag([0.05 * wavenumber2(1, 1), 0.1 * wavenumber2(1, 2)]), abs=1e-4
    )


def test_the_correction_recovers_admissible_operators_and_keeps_its_constraints():
    a, weights = np.random.default_rng(0).normal(size=(200, 3)), np.full(200, 1 / 200)
    A = np.array([[-1.0, 2, 0], [-2, 0, 1], [0, -1, -3]])
    euler = np.column_stack([a[:, 1] * a[:, 2], -3 * a[:, 0] * a[:, 2], 2 * a[:, 0] * a[:, 1]])
    term = constrained_fit(a, a @ A.T + euler, weights, 0.0)
    assert term.linear == pytest.approx(A, abs=1e-4)
    assert np.einsum("ijk,nj,nk->ni", term.quadratic, a, a) == pytest.approx(euler, abs=1e-3)

    term = constrained_fit(a, a + a**2, weights, 1e-3)  # Data that would feed energy in.
    assert np.linalg.eigvalsh(term.linear + term.linear.T).max() <= 1e-12
    assert np.einsum("ijk,ni,nj,nk->n", term.quadratic, a, a, a) == pytest.approx(0, abs=1e-12)
