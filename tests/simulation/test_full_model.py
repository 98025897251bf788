import firedrake as fd
import h5py
import numpy as np
import pytest
from firedrake import cos, div, dx, grad, pi, sin
from helpers import distance, field, gentle_ocean, rod, sine, wavenumber2

import fem_lagrom as fl
from fem_lagrom.core.storage import seals
from fem_lagrom.forms import Burgers, QuasiGeostrophic
from fem_lagrom.forms.quasi_geostrophic import jacobian
from fem_lagrom.meshes import basin, interval
from fem_lagrom.models.stepping.tableaux import triangular_tableau
from fem_lagrom.simulation import recorder, restart
from fem_lagrom.simulation.model import record_run
from fem_lagrom.simulation.schemes.choice import SCHEMES
from fem_lagrom.simulation.schemes.implicit import FullyImplicit


@pytest.mark.parametrize("scheme", ["explicit", "imex", "implicit"])
def test_a_sine_mode_decays_at_its_viscous_rate(scheme):
    equation = QuasiGeostrophic(basin(4, 8), 4, reynolds=50, rossby=1e12, wind=0)
    mode, times = field(equation.space, sine(equation.mesh, 1, 2)), np.array([0.13, 0.5, 1.0])
    snapshots = fl.FullOrderModel(equation, scheme=scheme).run(times, initial=mode)
    decay = np.exp(-wavenumber2(1, 2) * times / 50)
    assert np.array_equal(snapshots.times, times)
    assert [fd.norm(state) for state in snapshots] == pytest.approx(decay, rel=2e-5)
    assert snapshots.energy == pytest.approx(decay**2 / wavenumber2(1, 2) / 2, rel=5e-5)


def test_a_rossby_basin_mode_has_its_frequency():
    """psi = cos(k x + sigma t) sin(pi x) sin(pi y / 2), where sigma = 1 / (2 Ro k)."""

    class Inviscid(QuasiGeostrophic):
        def boundary_conditions(self):  # Without friction, vorticity is free at the walls.
            return []

        def tied_fields(self, fields):
            problem, _ = super().tied_fields(fields)["psi"]
            return {"psi": (problem, [fd.DirichletBC(self.space, 0.0, "on_boundary")])}

    equation = Inviscid(basin(4, 8), 4, reynolds=1e14, rossby=0.01, wind=0)
    k, x = np.sqrt(wavenumber2(1, 1)), fd.SpatialCoordinate(equation.mesh)[0]
    sigma = 1 / (2 * 0.01 * k)
    even, odd = (1e-6 * wave(k * x) * sine(equation.mesh, 1, 1) for wave in (cos, sin))
    times = np.linspace(0, 4 * pi / sigma, 9)
    model = fl.FullOrderModel(equation, tolerance=1e-8)
    snapshots = model.run(times, initial=field(equation.space, -div(grad(even))))
    shapes = [field(equation.space, shape) for shape in (even, odd)]
    products = np.array([[fd.assemble(a * b * dx) for a in shapes] for b in shapes])
    overlaps = [[fd.assemble(equation.fields(s).psi * b * dx) for s in snapshots] for b in shapes]
    cosine, minus_sine = np.linalg.solve(products, overlaps)
    phase = np.unwrap(np.arctan2(-minus_sine, cosine))
    assert np.polyfit(times, phase, 1)[0] == pytest.approx(sigma, rel=1e-4)


class Manufactured(QuasiGeostrophic):
    """Forced so that two interacting modes solve the nonlinear equations."""

    def exact(self, t):
        a, b = sine(self.mesh, 1, 1), sine(self.mesh, 2, 3)
        weights = [wavenumber2(1, 1), wavenumber2(2, 3)]
        psi = 0.1 * (cos(3 * t) * a + sin(2 * t + 1) * b)
        omega = 0.1 * (weights[0] * cos(3 * t) * a + weights[1] * sin(2 * t + 1) * b)
        rate = 0.1 * (-3 * weights[0] * sin(3 * t) * a + 2 * weights[1] * cos(2 * t + 1) * b)
        return psi, omega, rate

    def initial_state(self):
        return {"omega": self.exact(0.0)[1]}

    def forcing(self):
        psi, omega, rate = self.exact(self.t)
        terms = rate + jacobian(omega, psi) - div(grad(omega)) / self.reynolds
        return self.rossby * terms - psi.dx(0)


def manufactured(cells, degree):
    return Manufactured(basin(cells, 2 * cells), degree, reynolds=20, rossby=0.5)


@pytest.mark.parametrize("degree", [1, 2])
def test_order_in_space(degree):
    errors = []
    for cells in (8, 16):
        equation = manufactured(cells, degree)
        state = fl.FullOrderModel(equation, scheme="imex", step=0.004).run([0.2])[0]
        errors.append(distance(state, equation.exact(0.2)[1]))
    assert np.log2(errors[0] / errors[1]) > degree + 0.8


@pytest.mark.parametrize(("scheme", "order"), [("explicit", 4), ("imex", 3), ("implicit", 4)])
def test_order_in_time_and_error_control(scheme, order):
    equation = manufactured(2, 2)

    def final(**options):
        return fl.FullOrderModel(equation, **{"scheme": scheme} | options).run([0.4])[0].dat.data_ro

    exact = final(scheme="explicit", step=2e-4)
    # With shorter steps, the implicit scheme is more accurate than its Newton iteration.
    steps = (0.04, 0.02) if scheme == "implicit" else (0.005, 0.0025)
    coarse, fine = (np.linalg.norm(final(step=h) - exact) for h in steps)
    assert np.log2(coarse / fine) == pytest.approx(order, abs=0.2)
    for tolerance in (1e-4, 1e-7):
        assert np.linalg.norm(final(tolerance=tolerance) - exact) < 10 * tolerance * np.linalg.norm(
            exact
        )


def test_forcing_that_mixes_space_and_time_runs_and_is_reduced():
    class Travelling(Burgers):
        def boundary_conditions(self):
            return []

        def rhs(self, fields, tests):
            return cos(fd.SpatialCoordinate(self.mesh)[0] - self.t) * tests.u * dx(degree=8)

    equation = Travelling(interval(8))
    snapshots, x = fl.FullOrderModel(equation).run([0.5, 1]), fd.SpatialCoordinate(equation.mesh)[0]
    assert distance(snapshots[1], sin(pi * x) + sin(x) - sin(x - 1)) < 1e-4
    basis = fl.POD().fit(fl.FullOrderModel(equation).run(np.linspace(0, 1, 21)), 3)
    model = fl.galerkin(equation, basis)
    reduced = basis.reconstruct(model.solve(model.initial, [0, 2]).coefficients[-1])
    assert distance(reduced, sin(pi * x) + sin(x) - sin(x - 2)) < 1e-4


@pytest.mark.parametrize("scheme", ["explicit", "imex", "implicit"])
@pytest.mark.parametrize("horizon", [0.06, -0.06])
def test_overlapping_windows_match_a_densely_sampled_flow(scheme, horizon, monkeypatch):
    equation, ftle = gentle_ocean(basin(3, 6)), fl.FTLE(horizon, steps=10)
    model, windows = fl.FullOrderModel(equation, scheme=scheme, tolerance=1e-8), []
    record = recorder.Recorder.record
    monkeypatch.setattr(
        recorder.Recorder, "record", lambda r, *a: (record(r, *a), windows.append(len(r._open)))
    )
    snapshots = model.run(np.linspace(0.1, 0.3, 9), ftle=ftle)
    assert max(windows) == 3
    flow = model.run(np.linspace(0.04, 0.36, 321)).flow()
    for k in (0, 4, 8):
        expected = ftle.compute(flow, snapshots.times[k]).dat.data_ro
        assert snapshots.ftle[k].dat.data_ro == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize("scheme", ["explicit", "imex", "implicit"])
@pytest.mark.parametrize("horizon", [0.06, -0.06])
def test_an_interrupted_run_resumes_bit_for_bit(scheme, horizon, tmp_path, monkeypatch):
    monkeypatch.setattr(restart, "_INTERVAL", 0.0)
    equation, times, ftle = (
        gentle_ocean(basin(3, 6)),
        np.linspace(0.1, 0.4, 13),
        fl.FTLE(horizon, steps=4),
    )
    whole = fl.FullOrderModel(equation, scheme=scheme).run(times, ftle=ftle)

    def resume(stop):
        def progress(share):
            shares.append(share)
            if share > stop:
                raise KeyboardInterrupt

        log = restart.Journal(tmp_path, "", equation.mesh.comm)
        model = fl.FullOrderModel(equation, scheme=scheme)
        return record_run(model, recorder.Recorder(equation, times, ftle), progress, log)

    for stop in (0.05, 0.5, 0.8):
        shares = []
        with pytest.raises(KeyboardInterrupt):
            resume(stop)
    shares = []
    resumed = resume(2)
    assert shares[0] > 0.4
    assert np.array_equal(resumed.states.values, whole.states.values)
    assert np.array_equal(resumed.ftle.values, whole.ftle.values)


def test_resuming_a_run_of_an_earlier_release_leaves_the_model_as_it_was(tmp_path, monkeypatch):
    """That release had no seals, and took IMEX steps for this equation."""
    monkeypatch.setattr(restart, "_INTERVAL", 0.0)
    equation = rod(lambda e, u: 1 - u**2, stiff=True)
    times = np.linspace(0.1, 1, 4)
    runs = {name: fl.FullOrderModel(equation, scheme=name).run(times) for name in ("imex", None)}

    def resume(model):
        journal = restart.Journal(tmp_path, "", equation.mesh.comm)
        return record_run(model, recorder.Recorder(equation, times, None), journal=journal)

    resume(fl.FullOrderModel(equation, scheme="imex"))
    first, *later = sorted(tmp_path.glob("restart-*.h5"))
    for path in later:
        path.unlink()
    with h5py.File(first, "r+") as file:
        del file.attrs[seals._DIGESTS]
    model = fl.FullOrderModel(equation)
    assert np.array_equal(resume(model).states.values, runs["imex"].states.values)
    assert model.scheme == "implicit"
    assert np.array_equal(model.run(times).states.values, runs[None].states.values)
    assert not np.array_equal(runs[None].states.values, runs["imex"].states.values)


def test_a_new_scheme_needs_only_its_table(monkeypatch):
    """This one is the trapezoidal rule followed by BDF2, which is of second order."""

    class Trapezoidal(FullyImplicit):
        d, w = 1 - np.sqrt(0.5), np.sqrt(2) / 4
        tableau = triangular_tableau([[d, d], [w, w, d]], [(4 * w - 1) / 3, -1 / 3, 2 * d / 3], 3)

    monkeypatch.setitem(SCHEMES, "trapezoidal", Trapezoidal)
    equation = rod(lambda e, u: 1 - u**2)
    errors = []
    for step in (0.05, 0.025):
        (state,) = fl.FullOrderModel(equation, scheme="trapezoidal", step=step).run([1])
        errors.append(state.dat.data_ro[0] - np.tanh(1))
    assert errors[0] / errors[1] == pytest.approx(4, rel=0.1)


def test_solver_parameters_reach_petsc():
    equation = gentle_ocean(basin(3, 6))
    iterative = {"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": 1e-13}
    runs = [fl.FullOrderModel(equation, solver_parameters=p).run([0.1]) for p in (None, iterative)]
    assert runs[1].energy == pytest.approx(runs[0].energy, rel=1e-9)
    with pytest.raises(fl.InputError, match="linear solve failed"):
        fl.FullOrderModel(equation, solver_parameters=iterative | {"ksp_max_it": 1}).run([0.1])
    with pytest.raises(fl.InputError, match="PETSc refuses"):
        fl.FullOrderModel(equation, solver_parameters={"ksp_type": "nonsense"})


def test_divergence_stops_with_its_time():
    class Explosive(Burgers):
        def boundary_conditions(self):
            return []

        def initial_state(self):
            return {"u": 2.0}

        def rhs(self, fields, tests):
            return fields.u**2 * tests.u * dx

    equation = Explosive(interval(2))  # u = 1 / (1/2 - t).
    with pytest.raises(fl.DivergenceError, match=r"t = 0\.(5|4999)"):
        fl.FullOrderModel(equation, scheme="explicit").run([1.0])
    with pytest.raises(fl.DivergenceError, match="Shorten the fixed step"):
        fl.FullOrderModel(equation, step=0.01).run([1.0])


def test_a_backward_horizon_needs_a_past(ocean):
    with pytest.raises(fl.InputError, match="before the run starts"):
        fl.FullOrderModel(ocean[0]).run([0.01], ftle=fl.FTLE(-0.05))
