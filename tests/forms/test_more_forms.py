"""Each of these forms against a value that we did not compute."""

import firedrake as fd
import numpy as np
import pytest
from firedrake import dx
from helpers import gmsh_22
from scipy.integrate import solve_ivp
from scipy.sparse import diags, eye, kron

import fem_lagrom as fl
from fem_lagrom import forms, meshes


@pytest.mark.parametrize(("k", "m", "beta"), [(1, 1, 0.0), (2, 1, 2.0)])
def test_two_layers_grow_at_phillips_rate(k, m, beta):
    equation = forms.TwoLayer(meshes.torus(8), beta=beta, viscosity=0, drag=0)
    x, y = fd.SpatialCoordinate(equation.mesh)
    start = fd.Function(equation.space)
    start.sub(0).interpolate(1e-9 * fd.cos(k * x + m * y))
    run = fl.FullOrderModel(equation).run([6, 7], initial=start)
    square, coupling = k * k + m * m, 4.0
    stable = (beta * coupling / (square * (square + 2 * coupling))) ** 2
    exact = k * np.sqrt((2 * coupling - square) / (2 * coupling + square) - stable)
    assert np.log(run.energy[1] / run.energy[0]) / 2 == pytest.approx(exact, rel=5e-3)


def test_the_rossby_haurwitz_wave_keeps_its_speed():
    equation = forms.BarotropicSphere(meshes.sphere(3), viscosity=0)
    x, y, z = fd.SpatialCoordinate(equation.mesh)
    run = fl.FullOrderModel(equation).run(np.linspace(0, 2, 9))
    waves = z * (x**4 - 6 * x**2 * y**2 + y**4), z * 4 * x * y * (x**2 - y**2)

    def speed(state):
        cosine, sine = (fd.assemble(-state * wave * dx(degree=6)) for wave in waves)
        return np.arctan2(sine, cosine) / 4 / 2

    exact = (4 * 7 * 0.68 - 2 * 6.28) / (5 * 6)
    assert speed(run[-1]) == pytest.approx(exact, rel=0.02)
    basis = fl.POD().fit(run, 4)
    model = fl.galerkin(equation, basis)
    end = basis.reconstruct(model.solve(model.initial, [0, 2]).coefficients[-1])
    assert speed(end) == pytest.approx(exact, rel=0.02)


def test_a_seiche_has_merians_period():
    equation = forms.ShallowWater(meshes.basin(2, 8), coriolis=0, amplitude=1e-4, depth=0.25)
    period = 2 * 2 / np.sqrt(0.25)
    run = fl.FullOrderModel(equation).run([0, 1.25 * period])
    tilt = [fd.assemble(state.sub(1) * run[0].sub(1) * dx) for state in run]
    assert abs(np.arcsin(tilt[1] / tilt[0]) / (2.5 * np.pi)) < 1e-3


def test_shallow_water_conserves_mass_to_round_off_in_both_models():
    equation = forms.ShallowWater(meshes.basin(2, 8), amplitude=0.2)
    start = fl.FullOrderModel(equation).run([0])[0]
    start.sub(1).dat.data[:] += 0.1
    run = fl.FullOrderModel(equation).run(np.linspace(0, 2, 41), initial=start)
    basis = fl.POD(subtract_mean=True).fit(run, 12)
    model = fl.galerkin(equation, basis)
    end = basis.reconstruct(model.solve(model.initial, run.times).coefficients[-1])
    assert model.system.rules
    assert fd.errornorm(run[-1].sub(1), end.sub(1)) < 0.02 * fd.norm(run[-1].sub(1))
    for state in (run[-1], end):
        assert fd.assemble(state.sub(1) * dx) == pytest.approx(0.2, abs=1e-12)


def test_fitzhugh_nagumo_against_finite_differences_and_five_modes_follow_its_cycle():
    n, eps, times = 401, 0.015, np.linspace(0, 4, 81)
    second = diags([1.0, -2.0, 1.0], [-1, 0, 1], (n, n), "lil") * (n - 1) ** 2
    second[0, 1] = second[-1, -2] = 2 * (n - 1) ** 2
    second = second.tocsr()

    def slope(t, state):
        v, w = state[:n], state[n:]
        rate = eps * second @ v + (v * (v - 0.1) * (1 - v) - w + 0.05) / eps
        rate[0] += 2 * (n - 1) * eps * 50000 * t**3 * np.exp(-15 * t)
        return np.concatenate([rate, 0.5 * v - 2 * w + 0.05])

    pattern = kron(np.ones((2, 2)), abs(second) + eye(n))
    plain = solve_ivp(
        slope, (0, 4), np.zeros(2 * n), "BDF", times, rtol=1e-8, atol=1e-10, jac_sparsity=pattern
    )
    exact = np.trapezoid(plain.y[:n], dx=1 / (n - 1), axis=0)

    equation = forms.FitzHughNagumo(meshes.interval(40), degree=3)
    run = fl.FullOrderModel(equation, tolerance=1e-4).run(times)
    assert [fd.assemble(state.sub(0) * dx) for state in run] == pytest.approx(exact, abs=3e-3)

    basis = fl.POD().fit(run, 6)
    model = fl.galerkin(equation, basis)
    reduced = model.solve(model.initial, times).coefficients
    means = np.array([fd.assemble(basis.reconstruct(a).sub(0) * dx) for a in reduced])
    assert np.ptp(exact[40:]) > 1  # It is still firing.
    assert np.linalg.norm(means - exact) < 0.1 * np.linalg.norm(exact)


def test_wind_drives_a_potential_vortex_round_an_island():
    """Its stress has no curl, so an ocean with psi = 0 on the island would stay at rest."""
    angles, radii = np.linspace(0, 2 * np.pi, 48, endpoint=False), np.linspace(0.5, 1, 4)
    points = [(r * np.cos(angle), r * np.sin(angle), 0) for r in radii for angle in angles]
    n = 1 + np.arange(len(points)).reshape(4, 48)
    ahead = np.roll(n, -1, axis=1)
    cells = [(2, 9, *c) for c in zip(n[:-1].flat, n[1:].flat, ahead[1:].flat, strict=True)]
    cells += [(2, 9, *c) for c in zip(n[:-1].flat, ahead[1:].flat, ahead[:-1].flat, strict=True)]
    cells += [
        (1, tag, *c) for tag, k in ((1, -1), (2, 0)) for c in zip(n[k], ahead[k], strict=True)
    ]

    class Annulus(forms.IslandOcean):
        mainland = (1,)

        def stress(self):
            x, y = fd.SpatialCoordinate(self.mesh)
            return fd.as_vector([-y, x]) / (x * x + y * y)

    equation = Annulus(gmsh_22(points, cells), degree=2, beta=0, drag=10, rossby=1, reynolds=1000)
    psi = fl.FullOrderModel(equation).run([1.5])[0]
    x, y = fd.SpatialCoordinate(equation.mesh)
    assert fd.errornorm(-fd.ln(x * x + y * y) / 20, psi) < 0.01 * fd.norm(psi)
    on_island = psi.dat.data_ro[fd.DirichletBC(equation.space, 0, 2).nodes]
    assert on_island == pytest.approx(np.log(2) / 10, rel=2e-3)
    assert np.ptp(on_island) < 1e-6


def test_the_pulse_past_the_cylinder_has_johns_largest_drag_and_the_reduced_model_its_inflow():
    equation = forms.PulsatingCylinder(meshes.channel())
    times = np.append(np.linspace(0, 3.9, 40), [3.93, 3.94])
    run = fl.FullOrderModel(equation, step=0.002).run(times)
    # The force is what the momentum equation misses when it is tested with 1 on the cylinder.
    along = fd.Function(equation.space)
    fd.DirichletBC(equation.space.sub(0), (1, 0), equation.boundary("cylinder")).apply(along)
    middle, rate = (fd.Function(equation.space) for _ in range(2))
    middle.assign((run[-1] + run[-2]) / 2), rate.assign((run[-1] - run[-2]) / 0.01)
    fields, rates, tests = map(equation.fields, (middle, rate, along))
    force = fd.assemble(equation.rhs(fields, tests) - equation.mass(rates, tests))
    assert 20 * force == pytest.approx(2.9509, rel=0.02)

    basis = fl.POD().fit(run, 10)
    model = fl.galerkin(equation, basis).with_parameters(inflow=0.8)
    state = basis.reconstruct(model.solve(model.initial, [0, 2]).coefficients[-1])
    for side in ("inlet", "outlet"):
        flux = fd.assemble(state.sub(0)[0] * fd.ds(equation.boundary(side)))
        assert flux == pytest.approx(0.8 * 0.41 * np.sin(np.pi / 4), rel=1e-7)
