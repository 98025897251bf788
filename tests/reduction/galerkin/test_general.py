"""Hyper-reduction, and the projection that conserves energy."""

import subprocess
import sys

import firedrake as fd
import numpy as np
import pytest
from firedrake import dx, inner, pi
from helpers import field, rod, sine, wavenumber2

import fem_lagrom as fl
from fem_lagrom import forms, meshes
from fem_lagrom.fem.fields.noise import smooth_noise


def test_sparse_quadrature_at_an_unseen_parameter_and_without_firedrake(tmp_path, environment):
    equation = rod(
        lambda e, u: 30 * fd.SpatialCoordinate(e.mesh)[0] - (fd.exp(e.rate * u) - 1) / e.rate,
        fd.UnitSquareMesh(10, 10),
        boundary_conditions=lambda e: fd.DirichletBC(e.space, 0, "on_boundary"),
    )
    times, runs = np.linspace(0, 0.2, 21), []
    for equation.rate in (3.0, 1.0, 5.0):
        runs.append(fl.FullOrderModel(equation, scheme="imex").run(times))
    basis = fl.POD().fit(runs[1:], 5)
    sparse, whole = (fl.galerkin(equation, basis, tolerance=t) for t in (1e-4, 0))
    (rule,), (all_points,) = sparse.system.rules, whole.system.rules
    assert rule.points < all_points.points / 5
    assert rule.error < 1e-3
    assert f"{rule.points} quadrature points" in repr(sparse)
    ends = [
        m.with_parameters(rate=3).solve(m.initial, times).coefficients[-1] for m in (sparse, whole)
    ]
    errors = [fd.errornorm(runs[0][-1], basis.reconstruct(end)) for end in ends]
    assert errors[0] < 2 * errors[1] < 1e-2 * fd.norm(runs[0][-1])

    closed = fl.EddyViscosity(0.0).fit(sparse, basis, runs[2])
    closed.save(tmp_path / "m.h5")
    code = "import sys; sys.modules['firedrake'] = None; from fem_lagrom.cli import main; main()"
    line = [
        sys.executable,
        "-c",
        code,
        "predict",
        "m.h5",
        "--until=0.2",
        "--set=rate=3",
        "--out=a.npz",
    ]
    subprocess.run(line, cwd=tmp_path, env=environment, check=True)
    assert np.load(tmp_path / "a.npz")["coefficients"][-1] == pytest.approx(ends[0], abs=1e-5)


def test_a_stiff_reduced_model_steps_stably():
    equation = rod(lambda e, u: 1e7 * (fd.cos(e.t) - u**3), initial_state=lambda e: {"u": 1.0})
    run = fl.FullOrderModel(equation).run(np.linspace(0, 1, 11))
    basis = fl.POD().fit(run, 1)
    end = fl.galerkin(equation, basis).solve(basis.coefficients[0], [0, 1]).coefficients[-1]
    assert basis.reconstruct(end).dat.data_ro == pytest.approx(np.cos(1) ** (1 / 3), rel=1e-5)


def noisy_states(equation, count):
    generator, states = np.random.default_rng(0), []
    for _ in range(count):
        states.append(fd.Function(equation.space))
        with states[-1].dat.vec_wo as vector:
            vector.array_w[:] = smooth_noise(equation.space, generator)
        for condition in equation.boundary_conditions():
            condition.apply(states[-1])
    return fl.Snapshots(states, range(count), equation=equation)


INVISCID = {
    "ocean": lambda: forms.QuasiGeostrophic(
        meshes.basin(3, 6), 2, reynolds=1e30, wind=0, rossby=0.1
    ),
    "two layers": lambda: forms.TwoLayer(meshes.torus(4), 2, shear=0, viscosity=0, drag=0),
}


@pytest.mark.parametrize("name", INVISCID)
def test_energy_is_conserved_at_every_r(name):
    equation = INVISCID[name]()
    basis = fl.POD(fl.H1Product()).fit(noisy_states(equation, 8))

    def drift(model):
        energy = model.solve(20 * model.initial, np.linspace(0, 1, 11)).energy
        return np.ptp(energy) / energy[0]

    conserving = fl.galerkin(equation, basis, step=2e-4, projection="energy")
    assert max(drift(conserving[:r]) for r in range(1, 9)) < 1e-9
    assert drift(fl.galerkin(equation, basis, step=2e-4)) > 1e-3


def test_a_rossby_mode_keeps_its_frequency():
    equation = forms.QuasiGeostrophic(meshes.basin(6, 12), 4, reynolds=1e30, wind=0, rossby=0.1)
    x, k = fd.SpatialCoordinate(equation.mesh)[0], np.sqrt(wavenumber2(1, 1))
    states = []
    for wave in (fd.cos(k * x), fd.sin(k * x)):
        states.append(field(equation.space, -fd.div(fd.grad(wave * sine(equation.mesh, 1, 1)))))
    basis = fl.POD().fit(fl.Snapshots(states, [0, 1]))
    equation.boundary_conditions = lambda: []  # This mode's vorticity is not zero on the walls.
    walls = [fd.DirichletBC(equation.space, 0, "on_boundary")]
    ties = equation.tied_fields
    equation.tied_fields = lambda fields: {"psi": (ties(fields)["psi"][0], walls)}
    rates = np.linalg.eigvals(fl.galerkin(equation, basis, projection="energy").operators()[1])
    assert np.sort(rates.imag) == pytest.approx(np.array([-1, 1]) / (0.1 * 2 * k), rel=1e-4)
    assert rates.real == pytest.approx(0, abs=1e-10)


def test_the_cavitys_weight_only_moves_into_its_energy():
    shipped = forms.HeatedCavity(meshes.cavity(2))
    basis = fl.POD().fit(fl.FullOrderModel(shipped, step=0.005).run(np.linspace(0, 0.1, 11)), 4)
    with pytest.raises(fl.InputError, match="positive, but this one is not for 'temperature'"):
        fl.galerkin(shipped, basis, projection="energy")

    class Unweighted(forms.HeatedCavity):
        def _heat_test(self, tests):
            return tests.temperature

        def energy(self, fields):
            return (inner(fields.u, fields.u) + 1e4 * 0.71 * fields.temperature**2) / 2 * dx

    models = (
        fl.galerkin(Unweighted(shipped.mesh), basis, projection="energy"),
        fl.galerkin(shipped, basis),
    )
    ours, theirs = (model.tendency(basis.coefficients[5]) for model in models)
    assert ours == pytest.approx(theirs, rel=1e-4)


def test_an_energy_that_is_not_quadratic_is_refused(ocean):
    equation = rod(lambda e, u: -u, energy=lambda e, f: f.u**4 * dx)
    x = fd.SpatialCoordinate(equation.mesh)[0]
    basis = fl.POD().fit(fl.Snapshots([field(equation.space, fd.sin(pi * x))], [0]))
    with pytest.raises(fl.InputError, match="quadratic"):
        fl.galerkin(equation, basis, projection="energy")
    with pytest.raises(fl.InputError, match="Unknown projection 'enstrophy'"):
        fl.galerkin(ocean[0], fl.POD().fit(ocean[1], 2), projection="enstrophy")


def test_the_reduced_pressure_is_as_good_as_the_velocity(tmp_path):
    class Lid(forms.NavierStokes):
        def boundary_conditions(self):
            x, y = fd.SpatialCoordinate(self.mesh)
            slip = fd.as_vector([16 * (x * (1 - x)) ** 2 * y, 0])
            return fd.DirichletBC(self.space.sub(0), slip, "on_boundary")

    full = fl.FullOrderModel(Lid(fd.UnitSquareMesh(4, 4), viscosity=0.02), step=0.01)
    run = full.run(np.linspace(0.2, 2, 19))
    basis = fl.POD().fit(run[::2], 5)
    model = fl.galerkin(full.equation, basis)
    a = model.solve(model.initial, run.times).coefficients[9]
    basis.save(tmp_path / "basis.h5")
    for each in (basis, fl.Basis.load(tmp_path / "basis.h5", full.equation.space)):
        state = each.reconstruct(a)
        assert np.isnan(state.sub(1).dat.data_ro).all()
        assert each.project(state) == pytest.approx(a)
    fields = full.equation.fields(state)
    assert np.isnan(fields.p.dat.data_ro).all()
    assert fd.errornorm(run[9].sub(0), fields.u) < 0.01 * fd.norm(fields.u)
    later = full.run([run.times[10]], initial=state, start=run.times[9])[0]
    for k, ours in ((9, full.consistent(state, run.times[9])), (10, later)):
        assert fd.errornorm(run[k].sub(1), ours.sub(1)) < 0.01 * fd.norm(run[k].sub(1))


def test_a_tied_field_is_unknown_only_if_it_needs_an_unknown_multiplier():
    class Tied(fl.Equation):
        state = ("u", "p")
        multipliers = ("p",)

        def function_space(self):
            return fd.MixedFunctionSpace([fd.FunctionSpace(self.mesh, "DG", 0)] * 2)

        def tied_fields(self, fields):
            space = fd.FunctionSpace(self.mesh, "DG", 0)
            v = fd.TestFunction(space)
            mass = fd.TrialFunction(space) * v * fd.dx
            sources = {"of_u": fields.u, "of_p": fields.p}
            return {name: (mass == 2 * f * v * fd.dx, []) for name, f in sources.items()}

        def rhs(self, fields, tests):
            return ((fields.u - fields.p) * tests.p - fields.p * tests.u) * fd.dx

    equation = Tied(fd.UnitIntervalMesh(2))
    state = fd.Function(equation.space).assign(1)
    assert equation.fields(state).of_p.dat.data_ro == pytest.approx(2)
    state.sub(1).dat.data[:] = np.nan
    fields = equation.fields(state)
    assert fields.of_u.dat.data_ro == pytest.approx(2) and np.isnan(fields.of_p.dat.data_ro).all()
