"""Coarse meshes as reduced models."""

import subprocess
import sys

import firedrake as fd
import h5py
import numpy as np
import pytest
from firedrake import div, dot, ds, dx, grad, inner
from helpers import Heated, distance, gentle_ocean, sine, wavenumber2

import fem_lagrom as fl
from fem_lagrom.fem.arrays import as_function
from fem_lagrom.fem.fields.prolongation import prolongation
from fem_lagrom.forms import NavierStokes
from fem_lagrom.meshes import basin


class Heat(fl.Equation):
    parameters = {"k": 0.1, "height": 1.0}

    def function_space(self):
        return fd.FunctionSpace(self.mesh, "Lagrange", self.degree)

    def boundary_conditions(self):
        return [fd.DirichletBC(self.space, 0.0, "on_boundary")]

    def initial_state(self):
        return {"u": self.height * sine(self.mesh, 1, 2)}

    def rhs(self, fields, tests):
        return -self.k * inner(grad(fields.u), grad(tests.u)) * dx


class Lid(NavierStokes):
    def boundary_conditions(self):
        x = fd.SpatialCoordinate(self.mesh)[0]
        lid = fd.as_vector([4 * x * (1 - x) * fd.sin(3 * self.t), 0])
        velocity = self.space.sub(0)
        return [fd.DirichletBC(velocity, 0.0, (1, 2, 3)), fd.DirichletBC(velocity, lid, 4)]


class Mixture(fl.Equation):
    """Mixed Cahn-Hilliard, whose multiplier is nonlinear in the state and in the flux."""

    state, multipliers, degree, stiff = ("c", "mu"), ("mu",), 1, True

    def function_space(self):
        return fd.FunctionSpace(self.mesh, "Lagrange", 1) * fd.FunctionSpace(self.mesh, "CG", 1)

    def initial_state(self):
        return {"c": 0.5 - fd.SpatialCoordinate(self.mesh)[0]}

    def rhs(self, fields, tests):
        c, mu = fields.c, fields.mu
        flux = -(1 + c**2) * inner(grad(mu), grad(tests.c))
        potential = (c**3 - c - mu) * tests.mu + 0.05 * inner(grad(c), grad(tests.mu))
        return (flux + potential) * dx


class Channel(fl.Equation):
    """Flow between walls at y = 0 and 1, which slide along with the speed `plug`."""

    state, multipliers = ("u", "p"), ("p",)
    parameters = {"nu": 0.2}
    inputs = {"peak": 1.0, "plug": 0.0}

    def function_space(self):
        return fd.VectorFunctionSpace(self.mesh, "CG", 2) * fd.FunctionSpace(self.mesh, "CG", 1)

    def boundary_conditions(self):
        y = fd.SpatialCoordinate(self.mesh)[1]
        inflow = fd.as_vector([self.plug + self.peak * 4 * y * (1 - y), 0])
        return [fd.DirichletBC(self.space.sub(0), inflow, (1, 3, 4))]

    def rhs(self, fields, tests):
        u, v = fields.u, tests.u
        motion = -inner(dot(grad(u), u), v) - self.nu * inner(grad(u), grad(v))
        return (motion + fields.p * div(v) + div(u) * tests.p) * dx

    def outputs(self, fields):
        return {"drop": fields.p * ds(1)}


@pytest.fixture(scope="module")
def channel():
    return fl.coarsen(Channel(fd.RectangleMesh(3, 3, 2, 1)), fd.RectangleMesh(3, 3, 2, 1)).model


@pytest.fixture(scope="module")
def coarse(ocean):
    return fl.coarsen(ocean[0], basin(3, 3), tolerance=1e-6)


def test_a_coarse_model_follows_an_analytic_mode_at_any_parameter():
    fine = Heat(basin(8, 16))
    result = fl.coarsen(fine, basin(3, 6), degree=3, tolerance=1e-6)
    for k in (0.1, 0.03):
        run = result.model.with_parameters(k=k).solve(result.model.initial, [0, 0.5])
        decay = np.exp(-0.5 * k * wavenumber2(1, 2))
        state = result.basis.reconstruct(run.coefficients[-1])
        assert distance(state, decay * sine(fine.mesh, 1, 2)) < 3e-3 * decay
        assert run.energy[-1] == pytest.approx(decay**2 / 2, rel=3e-3)
    assert result.model.with_parameters(height=2).initial == pytest.approx(2 * result.model.initial)


def test_finite_volumes_keep_a_brief_moving_pulse(tmp_path):
    class Tank(fl.Equation):
        parameters = {"level": 1.0}

        def function_space(self):
            return fd.FunctionSpace(self.mesh, "DG", 0)

        def initial_state(self):
            return {"u": self.level**2 - 1}

        def rhs(self, fields, tests):
            delay = self.t - 0.1 * fd.SpatialCoordinate(self.mesh)[0]
            return fd.conditional(fd.And(delay > 7.3, delay < 7.31), 1.0, 0.0) * tests.u * dx

    model = fl.coarsen(Tank(fd.UnitIntervalMesh(4)), fd.UnitIntervalMesh(2), tolerance=1e-5).model
    assert model.solve(model.initial, [0, 20]).coefficients[-1] == pytest.approx(0.01, rel=1e-3)
    with pytest.warns(fl.LimitWarning, match="initial state depends on level"):
        model.with_parameters(level=2).save(tmp_path / "model.h5")
    moved = fl.ReducedModel.load(tmp_path / "model.h5")
    with pytest.warns(fl.LimitWarning, match="initial state depends on level"):
        assert moved.solve(moved.initial, [0, 1]).doubts
    assert not moved.with_parameters(level=1).solve(moved.initial, [0, 1]).doubts


@pytest.mark.parametrize(
    ("kind", "mesh", "options", "end"),
    [
        (Heated, lambda n: basin(n, 2 * n), {}, 0.3),
        (Lid, lambda n: fd.UnitSquareMesh(n, n), {"viscosity": 0.05}, 0.3),
        (Mixture, lambda n: fd.UnitIntervalMesh(6 * n), {}, 0.05),
    ],
)
def test_a_saved_model_is_the_full_model_on_its_mesh(kind, mesh, options, end, tmp_path):
    fine, small = kind(mesh(4), **options), kind(mesh(2), **options)
    fl.coarsen(fine, small, tolerance=1e-7).model.save(tmp_path / "model.h5")
    model = fl.ReducedModel.load(tmp_path / "model.h5")
    full = fl.FullOrderModel(small, tolerance=1e-8)
    exact = full.consistent(
        full.run([end], initial=as_function(small.space, model.initial))[0], end
    )
    for run in (
        model.solve(model.initial, [0, end]),
        model.ensemble(model.initial, [0, end], 2, spread=1e-9)[1],
    ):
        first = 0
        for part in exact.subfunctions:  # Also the pressure, and the chemical potential.
            values = part.dat.data_ro.ravel()
            ours, first = run.coefficients[-1, first : first + len(values)], first + len(values)
            assert np.abs(ours - values).max() < 1e-4 * np.abs(values).max()


def test_the_pressure_takes_the_rate_with_which_a_run_arrives(channel):
    # A plug of the length 2 needs a drop of twice its acceleration.
    model = channel.with_inputs(peak=0)
    plug = fl.Table([0, 0.3, 0.5, 0.5, 0.69999, 1], [0, 0.3, 0.7, 1, 1.59997, 0.99995])
    whole = model.with_inputs(plug=plug)
    times = [0, 0.1 + 0.2, 0.5, 0.7, 1]
    rates = [1, 1, 3, -2, -2]
    assert whole.run(times).outputs["drop"] == pytest.approx(2 * np.array(rates), rel=1e-3)

    run = model.run([0])
    for start, end, rate in [(0, 0.1, 1), (0.1, 0.2, -3)]:
        ramp = fl.Table([start, end], [start, start + rate * (end - start)])
        run = model.with_inputs(plug=ramp).run([end], after=run)
        assert run.outputs["drop"] == pytest.approx(2 * rate, rel=1e-3)


def test_the_pressure_of_poiseuille_flow_is_right_and_smooth(channel):
    def drop(nu):
        return channel.with_parameters(nu=nu).run([10]).outputs["drop"][0]

    assert drop(0.2) == pytest.approx(16 * 0.2, rel=1e-5)
    assert (drop(0.2 + 1.5e-8) - drop(0.2)) / 1.5e-8 == pytest.approx(16, rel=1e-4)


def test_an_output_is_smooth_where_stability_limits_the_steps():
    class Probed(Heat):
        def outputs(self, fields):
            return {"sensor": fl.probe(fields.u, [0.3, 0.4])}

    model = fl.coarsen(Probed(basin(3, 6)), basin(3, 6)).model

    def sensor(k):
        return model.with_parameters(k=k).run([0.5]).outputs["sensor"][0]

    for k in (0.2, 0.3):
        slope = (sensor(k + 1.5e-8) - sensor(k)) / 1.5e-8
        assert slope / sensor(k) == pytest.approx(-0.5 * wavenumber2(1, 2), rel=0.03)
    with pytest.raises(KeyError, match="Did you mean 'sensor'"):
        model.run([0]).outputs["Sensor"]


def test_a_constraint_that_is_nonlinear_in_its_multiplier_is_refused():
    class Retention(Mixture):
        def rhs(self, fields, tests):
            flux = -inner(grad(fields.mu), grad(tests.c))
            return (flux + (fields.c - fd.exp(fields.mu)) * tests.mu) * dx

    mesh = fd.UnitIntervalMesh(2)
    for coarse in (mesh, Retention(mesh)):
        with pytest.raises(fl.InputError, match=r"nonlinear in mu.*`reduce`"):
            fl.coarsen(Retention(fd.UnitIntervalMesh(4)), coarse)


def test_a_run_of_another_model_cannot_be_continued(channel, coarse):
    with pytest.raises(fl.InputError, match="comes from another model"):
        coarse.model.run([1], after=channel.run([0]))


def test_a_stiff_model_takes_implicit_steps():
    fine = type("Stiff", (Heat,), {"stiff": True})(basin(4, 8), k=10.0)
    model = fl.coarsen(fine, basin(2, 4), degree=3, tolerance=1e-5).model
    run = model.solve(model.initial, [0, 0.01, 1e4])
    energy = run.energy
    assert run.method == "Radau IIA"
    assert energy[1] / energy[0] == pytest.approx(np.exp(-0.2 * wavenumber2(1, 2)), rel=0.1)
    assert energy[2] < 1e-9


def test_it_projects_drives_a_flow_and_takes_a_closure(ocean, coarse, tmp_path):
    equation, snapshots = ocean
    coarse.basis.save(tmp_path / "basis.h5")
    basis = fl.Basis.load(tmp_path / "basis.h5", equation)
    a = basis.project(snapshots)
    assert basis.project(basis.reconstruct(a[5])) == pytest.approx(a[5], abs=1e-9)

    def error(model):
        run = model.solve(a[20], snapshots.times[20:24])
        return np.linalg.norm(run.coefficients[-1] - a[23]) / np.linalg.norm(a[23])

    fl.Regression().fit(coarse.model, basis, snapshots).save(tmp_path / "closed.h5")
    assert error(fl.ReducedModel.load(tmp_path / "closed.h5")) < 0.5 * error(coarse.model)

    whole = fl.coarsen(equation, basin(3, 6), tolerance=1e-8)
    run = whole.model.solve(whole.basis.project(snapshots[10]), snapshots.times[10:11])
    flow = fl.ReducedFlow(equation, whole.basis, run)
    field = fl.FTLE(0.05, steps=10).compute(flow, snapshots.times[10])
    assert field.dat.data_ro == pytest.approx(snapshots.ftle.values[10], abs=1e-4)


def test_predict_runs_it_without_firedrake(coarse, tmp_path):
    coarse.model.save(tmp_path / "model.h5")
    script = (
        "import sys; sys.modules['firedrake'] = sys.modules['petsc4py'] = None\n"
        "from fem_lagrom.cli import main; main()"
    )
    arguments = ["predict", "model.h5", "--until", "0.2", "--set", "wind=2", "--out", "run.npz"]
    subprocess.run([sys.executable, "-c", script, *arguments], cwd=tmp_path, check=True)
    exact = fl.FullOrderModel(gentle_ocean(basin(3, 3), wind=2), tolerance=1e-8).run([0.2])
    assert np.load(tmp_path / "run.npz")["energy"][-1] == pytest.approx(exact.energy[0], rel=1e-5)


def test_every_index_in_a_file_is_checked(coarse, tmp_path):
    coarse.model.save(tmp_path / "model.h5")
    with h5py.File(tmp_path / "model.h5") as file:
        paths = []
        file["mesh"].visit(paths.append)
        paths = [p for p in paths if getattr(file["mesh"][p], "dtype", np.dtype(float)).kind == "i"]
    assert len(paths) > 20
    for path in paths:
        coarse.model.save(tmp_path / "model.h5")
        with h5py.File(tmp_path / "model.h5", "r+") as file:
            del file.attrs["digests"]
            file["mesh"][path][...] = 10**6
        with pytest.raises(fl.InputError, match="damaged"):
            fl.ReducedModel.load(tmp_path / "model.h5")


def test_what_cannot_be_coarsened_is_refused(ocean, coarse):
    equation = ocean[0]
    with pytest.raises(fl.InputError, match="finer than"):
        fl.coarsen(equation, basin(4, 8))
    with pytest.raises(fl.InputError, match="finer than"):
        fl.coarsen(equation, basin(8, 1))
    for mesh in (fd.RectangleMesh(3, 3, 1, 3), fd.PeriodicRectangleMesh(3, 3, 1, 2, "x")):
        with pytest.raises(fl.InputError, match="does not cover"):
            fl.coarsen(Heat(basin(3, 6)), mesh)
    with pytest.raises(fl.InputError, match="cannot be sliced"):
        coarse.model[:5]
    changed = gentle_ocean(basin(3, 6))
    changed.forcing = lambda: 1.0
    with pytest.raises(fl.InputError, match="changed after it was made"):
        fl.coarsen(changed, basin(3, 3))


@pytest.mark.parametrize("change", [{"source": fl.Table([0, 5, 6], [1, 1, 9])}, {"weight": 2.0}])
def test_a_change_that_acts_only_later_or_in_the_energy_is_not_lost(change):
    class Filling(fl.Equation):
        source = fl.Table([0, 5, 6], [1, 1, 1])
        weight = 1.0

        def function_space(self):
            return fd.FunctionSpace(self.mesh, "DG", 0)

        def rhs(self, fields, tests):
            return self.source(self.t) * tests.u * dx

        def energy(self, fields):
            return self.weight * fields.u**2 * dx

    equation = Filling(fd.UnitIntervalMesh(4))
    for name, value in change.items():
        setattr(equation, name, value)
    with pytest.raises(fl.InputError, match="changed after it was made"):
        fl.coarsen(equation, fd.UnitIntervalMesh(2))


@pytest.mark.parametrize("family", ["RT", "N1curl", "DG", "Lagrange"])
def test_nested_spaces_are_prolonged_exactly(family):
    coarse, fine = (fd.FunctionSpace(fd.UnitSquareMesh(n, n), family, 1) for n in (2, 6))
    values = np.random.default_rng(0).normal(size=coarse.dim())
    prolonged = as_function(fine, values @ prolongation(coarse, fine))
    assert fd.norm(prolonged) == pytest.approx(fd.norm(as_function(coarse, values)), rel=1e-10)
