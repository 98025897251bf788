"""`infer` on systems whose equations are known, and on data that nothing can forecast."""

import firedrake as fd
import numpy as np
import pytest
from helpers import ROOT, field
from scipy.integrate import solve_ivp

import fem_lagrom as fl
from fem_lagrom.fem.fields.series import FieldSeries
from fem_lagrom.reduction.inference.runs import cut_at_gaps
from fem_lagrom.reduction.replay import Run

pytestmark = pytest.mark.filterwarnings("ignore::fem_lagrom.LimitWarning")


def as_snapshots(values, times, space=None):
    """Each column is one cell of unit length, so the L2 product is the Euclidean one."""
    count = values.shape[1]
    space = space or fd.FunctionSpace(fd.IntervalMesh(count, count), "DG", 0)
    return fl.Snapshots(FieldSeries(space, np.ascontiguousarray(values), "u"), times)


def solved(rate, start, times):
    span = times[0], times[-1]
    return solve_ivp(lambda _, x: rate(x), span, start, "DOP853", times, rtol=1e-10, atol=1e-12).y.T


def operators_of_states(model, basis):
    """b, A and the symmetric B of the equation for the cells' values."""
    modes = np.array([mode.dat.data_ro for mode in basis])
    b, A, B = model.operators()
    B = np.einsum("ijk,ia,jb,kc->abc", B, modes, modes, modes)
    return b @ modes, modes.T @ A @ modes, (B + B.swapaxes(1, 2)) / 2


def lorenz():
    A, B = np.array([[-10, 10, 0], [28, -1, 0], [0, 0, -8 / 3]]), np.zeros((3, 3, 3))
    B[1, 0, 2] = B[1, 2, 0] = -0.5
    B[2, 0, 1] = B[2, 1, 0] = 0.5
    return np.zeros(3), A, B, [-5.0, -7, 20], 12


def roessler():
    """Its quadratic term does not conserve energy."""
    A, B = np.array([[0, -1, -1], [1, 0.2, 0], [0, 0, -5.7]]), np.zeros((3, 3, 3))
    B[2, 0, 2] = B[2, 2, 0] = 0.5
    return np.array([0, 0, 0.2]), A, B, [3.0, 4, 1], 50


@pytest.mark.parametrize(
    ("system", "form"), [(lorenz, "energy-conserving quadratic"), (roessler, "quadratic")]
)
def test_it_recovers_a_quadratic_system_from_uneven_times(system, form, capsys):
    *operators, start, end = system()
    b, A, B = operators
    times = np.linspace(0, end, 600) + np.random.default_rng(0).uniform(-0.3, 0.3, 600) * end / 600
    snapshots = as_snapshots(solved(lambda x: b + A @ x + B @ x @ x, start, times), times)
    basis = fl.POD().fit(snapshots, 3)
    model = fl.infer(basis, snapshots)
    assert (model.closure["form"], model.closure["moved"]) == (form, 3)
    for found, true in zip(operators_of_states(model, basis), operators, strict=True):
        assert found == pytest.approx(true, abs=1e-3)
    assert model.closure["skill"][0]["model"] < 1e-4
    assert "frozen" in capsys.readouterr().out

    a = basis.coefficients[:5]
    b, A, B = model.operators()  # Nothing else acts near the data.
    assert model.tendency(a) == pytest.approx(b + a @ A.T + np.einsum("ijk,nj,nk->ni", B, a, a))
    for sign in (1, -1):  # The true Roessler system escapes to infinity from such starts.
        run = model.solve(sign * 30 * model.initial, np.linspace(0, 2 * end, 20))
        assert np.abs(run.coefficients[1:]).max() < 5 * model.system.scale


def test_it_follows_a_parameter_to_a_value_that_it_has_not_seen(tmp_path):
    def run_at(reynolds):
        A, times = np.array([[-1 / reynolds, 2], [-2, -3 / reynolds]]), np.linspace(0, 12, 60)
        return as_snapshots(solved(lambda x: A @ x + [1, 0], [2.0, 1], times), times)

    unseen = run_at(7)
    runs = [run_at(reynolds) for reynolds in (5, 10, 20)]  # Each has its own copy of the mesh.
    basis = fl.POD(subtract_mean=True).fit(runs, 2)
    fl.infer(basis, runs, parameters={"reynolds": [5, 10, 20]}).save(tmp_path / "model.h5")
    model = fl.ReducedModel.load(tmp_path / "model.h5")
    assert (model.closure["form"], model.limits.ranges) == ("linear", {"reynolds": (5, 20)})
    run = model.with_parameters(reynolds=7).solve(basis.project(unseen[0]), unseen.times)
    assert run.coefficients == pytest.approx(basis.project(unseen), abs=1e-4)
    assert run.energy == pytest.approx(np.sum(unseen.states.values**2, axis=1) / 2, rel=1e-3)
    with pytest.warns(fl.LimitWarning, match="outside the range"):
        model.with_parameters(reynolds=100)


def test_a_standing_oscillation_gets_a_periodic_forcing():
    def tide(times):
        return np.outer(np.sin(1.9 * times) + 0.4 * np.cos(0.8 * times), [1.0, 2]) + 3

    times, future = 1e6 + 0.3 * np.arange(100), 1e6 + np.linspace(30, 90, 7)
    noise = 0.01 * np.random.default_rng(0).normal(size=(100, 2))
    snapshots = as_snapshots(tide(times) + noise, times)
    basis = fl.POD().fit(snapshots, 2)
    model = fl.infer(basis, snapshots)
    assert model.closure["periods"][:2] == pytest.approx(2 * np.pi / np.array([1.9, 0.8]), rel=1e-3)
    true = basis.project(as_snapshots(tide(future), future, snapshots.space))
    assert model.solve(true[0], future).coefficients == pytest.approx(true, abs=0.05)


def test_a_forced_flow_is_forecast_after_a_large_spin_up():
    times = 0.4 * np.arange(200)
    rate = lambda t, x: [np.cos(t) - 0.3 * x[0], np.sin(t) + x[0] - 0.4 * x[1]]  # noqa: E731
    values = solve_ivp(rate, (0, 80), [6, -6], t_eval=times, rtol=1e-9).y.T
    snapshots = as_snapshots(values, times)
    basis = fl.POD(subtract_mean=True).fit(snapshots[:150], 2)
    model, true = fl.infer(basis, snapshots[:150]), basis.project(snapshots[149:])
    errors = model.solve(true[0], times[149:]).coefficients - true
    assert np.linalg.norm(errors) < 0.05 * np.linalg.norm(true)
    assert np.abs(model.solve(100 * true[0], [0, 50]).coefficients[1]).max() < 50


@pytest.mark.parametrize(("r", "has_skill"), [(2, False), (4, True)])
def test_the_printed_error_holds_for_a_basis_whose_first_modes_are_noise(r, has_skill):
    class Weighted(fl.InnerProduct):
        def form(self, u, v, snapshots):
            (x,) = fd.SpatialCoordinate(snapshots.space.mesh())
            return fd.conditional(x > 2, 1000, 1) * u * v * fd.dx

    times, noise = 0.4 * np.arange(200), 0.2 * np.random.default_rng(0).normal(size=(200, 2))
    values = np.column_stack([np.cos(times), np.sin(times), noise])
    snapshots = as_snapshots(values, times)
    basis = fl.POD(Weighted(), subtract_mean=True).fit(snapshots[:100], r)
    model, a = fl.infer(basis, snapshots[:100]), basis.project(snapshots)
    ends = [model.solve(a[k], times[k : k + 2]).coefficients[1] for k in range(99, 199)]
    errors = [basis.reconstruct(end).dat.data_ro.copy() for end in ends] - values[100:]
    printed = model.closure["skill"][0]
    true = np.linalg.norm(errors) / np.linalg.norm(values[100:])
    assert printed["model"] == pytest.approx(true, rel=0.2)
    assert printed["is_skilful"] == has_skill


def test_growing_time_steps_are_kept_and_a_gap_is_cut():
    times = np.geomspace(1e-4, 10, 60)
    times = np.append(times, 1000 + times[:3])
    pieces = cut_at_gaps([Run(times, times[:, None], {})])
    assert [len(piece.times) for piece in pieces] == [60, 3]


def test_it_claims_no_skill_for_a_random_walk_whose_pod_coefficients_are_smooth():
    steps = np.random.default_rng(0).normal(size=(60, 300))
    snapshots = as_snapshots(steps.cumsum(axis=0), np.arange(60))
    with pytest.warns(fl.LimitWarning, match="no skill at any lead"):
        model = fl.infer(fl.POD(subtract_mean=True).fit(snapshots, 4), snapshots)
    assert all(row["model"] > row["projection"] > row["frozen"] for row in model.closure["skill"])


def test_a_noisy_growing_wake_is_forecast_and_drives_a_flow():
    """The twin of the porous wake: Noack's mean-field model, seen ten times in a period."""

    def rate(a):
        growth = 0.1 - a[2]
        return [growth * a[0] - a[1], growth * a[1] + a[0], a[0] ** 2 + a[1] ** 2 - a[2]]

    times, mesh = 0.6 * np.arange(170), fd.UnitSquareMesh(4, 4)
    (x, y), space = fd.SpatialCoordinate(mesh), fd.VectorFunctionSpace(mesh, "Lagrange", 1)
    shapes = [fd.sin(k * fd.pi * x) * fd.sin(n * fd.pi * y) for k, n in ((1, 1), (2, 1), (1, 2))]
    modes = [field(space, fd.perp(fd.grad(psi))).dat.data_ro.ravel() for psi in shapes]
    clean = solved(rate, [0.02, 0, 0], times) @ modes
    noisy = clean + 0.02 * clean.std() * np.random.default_rng(0).normal(size=clean.shape)
    truth, training = as_snapshots(clean, times, space), as_snapshots(noisy, times, space)[:120]
    basis = fl.POD(fl.H1Product(), subtract_mean=True).fit(training, 4)
    model = fl.infer(basis, training)
    assert all(row["is_skilful"] for row in model.closure["skill"])

    guess, *others = model.ensemble(basis.project(training[-1]), times[119:], 9)
    true = basis.project(truth[119:])
    error = np.linalg.norm(guess.coefficients - true)
    assert error < 0.1 * np.linalg.norm(true)
    spread = np.mean([np.linalg.norm(run.coefficients - guess.coefficients) for run in others])
    assert 0.2 < spread / error < 20

    flows = fl.ReducedFlow(None, basis, guess), truth.flow()
    with pytest.warns(fl.TransportWarning):
        ours, theirs = (fl.FTLE(0.3).compute(flow, times[150]) for flow in flows)
    inside = ours.escaped.dat.data_ro + theirs.escaped.dat.data_ro == 0
    assert np.corrcoef(ours.dat.data_ro[inside], theirs.dat.data_ro[inside])[0, 1] > 0.98


def test_the_porous_wake_is_forecast_forty_frames_ahead():
    path = ROOT.parent / "shared/real/porous_wake.npz"
    if not path.exists():
        pytest.skip("porous_wake.npz is not shipped")
    snapshots = fl.Snapshots.from_files(path, "u")
    basis = fl.POD(subtract_mean=True).fit(snapshots[:120], 6)
    model, a, times = fl.infer(basis, snapshots[:120]), basis.project(snapshots), snapshots.times
    ends = [model.solve(a[k], times[[k, k + 40]]).coefficients[-1] for k in range(119, 160)]
    assert np.linalg.norm(ends - a[159:]) < 0.25 * np.linalg.norm(a[159:])


def test_bad_input_is_named():
    snapshots = as_snapshots(np.random.default_rng(0).normal(size=(12, 3)), np.arange(12))
    basis = fl.POD().fit(snapshots, 2)
    still = as_snapshots(np.ones((12, 3)), np.arange(12), snapshots.space)
    in_bursts = as_snapshots(snapshots.states.values, np.arange(12) + np.arange(12) // 3 * 100)
    for arguments, parameters, message in [
        ((snapshots, basis), None, "a basis and then"),
        ((basis, snapshots[:5]), None, "too few snapshots"),
        ((basis, in_bursts), None, "between the long gaps"),
        ((basis, snapshots), [1], "must map each name"),
        ((basis, still), None, "do not change"),
        ((basis, snapshots), {"k": [1, 2]}, "one value of k for each"),
        ((basis, snapshots), {"t": [1]}, "cannot name a parameter"),
        ((basis, snapshots), {"k": [np.nan]}, "finite"),
    ]:
        with pytest.raises(fl.InputError, match=message):
            fl.infer(*arguments, parameters=parameters)
    model = fl.infer(basis, snapshots[:8])
    with pytest.raises(fl.InputError, match="not a velocity"):
        fl.ReducedFlow(None, basis, model.solve(model.initial, [0, 1]))
