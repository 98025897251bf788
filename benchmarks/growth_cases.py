"""The cases of growth.py. Each takes its sizes, makes its input, and returns the call to time."""

import itertools
from functools import cache, partial
from pathlib import Path

import firedrake as fd
import numpy as np
import xarray as xr
from firedrake import dx, grad, inner

import fem_lagrom as fl
from fem_lagrom.cli.commands import app
from fem_lagrom.forms import Burgers, QuasiGeostrophic
from fem_lagrom.meshes import basin, interval

SMALL = {
    "unknowns": 300, "snapshots": 300, "times": 200, "parameters": 1,
    "particles": 2000, "frames": 20, "members": 16,
}  # fmt: skip
CASES = {}
TINY_STUDY = Path(__file__).resolve().parents[1] / "tests" / "samples" / "tiny.toml"
WINDOW = fl.FTLE(0.05)
FRESH = (f"out-{number}" for number in itertools.count())  # The names of files that are written.


def case(function):
    CASES[function.__name__] = function
    return function


def command(*words, suffix=""):
    """Return a call of the command line, in this process, that writes to a new place each time."""
    return lambda: app([*map(str, words), "--out", next(FRESH) + suffix], standalone_mode=False)


# The inputs. Each is made once for a size.


def aquifer(unknowns=169, parameters=1, steady=False, has_output=True):
    """Return diffusion with a lognormal conductivity, and the ranges of its parameters."""
    ranges = {f"z{k}": (-2, 2) for k in range(parameters)}

    class Aquifer(fl.Equation):
        stiff = True

        def function_space(self):
            return fd.FunctionSpace(self.mesh, "Lagrange", 1)

        def boundary_conditions(self):
            return [fd.DirichletBC(self.space, 0, "on_boundary")]

        def rhs(self, fields, tests):
            x, y = fd.pi * fd.SpatialCoordinate(self.mesh)
            logarithm = 0
            for k, name in enumerate(ranges):
                shape = fd.cos((1 + k // 2) * x) * fd.cos(k % 3 * y) / (2 + 2 * k)
                logarithm += getattr(self, name) * shape
            diffusion = fd.exp(logarithm) * inner(grad(fields.u), grad(tests.u))
            return (tests.u - diffusion) * dx(degree=2)

        def outputs(self, fields):
            return {"storage": fields.u * dx} if has_output else {}

    members = {"parameters": dict.fromkeys(ranges, 0.0), "steady": steady}
    cells = round(unknowns**0.5) - 1
    return type("Aquifer", (Aquifer,), members)(fd.UnitSquareMesh(cells, cells)), ranges


@cache
def reduced_aquifer(unknowns=169, parameters=1, steady=False):
    equation, ranges = aquifer(unknowns, parameters, steady)
    times = None if steady else np.linspace(0, 0.3, 11)
    return fl.reduce(equation, times, parameters=ranges, progress=False)


@cache
def ocean(unknowns=300):
    cells = round((unknowns / 8) ** 0.5)
    return QuasiGeostrophic(basin(cells, 2 * cells), degree=2, reynolds=20, rossby=0.02)


@cache
def ocean_run(unknowns=300, snapshots=40, ftle=None):
    full = fl.FullOrderModel(ocean(unknowns), scheme="imex", step=0.002)
    return full.run(np.linspace(0.1, 0.5, snapshots), ftle=ftle)


@cache
def ocean_basis(unknowns=300, snapshots=40):
    return fl.POD().fit(ocean_run(unknowns, snapshots), 8)


@cache
def ocean_model(unknowns=300, snapshots=40):
    basis = ocean_basis(unknowns, snapshots)
    return fl.with_fields(ocean(unknowns), basis, fl.galerkin(ocean(unknowns), basis))


def ocean_times(count):
    return np.linspace(0.1, 0.5, count)


def points(count, low=(0.1, 0.1), high=(0.9, 1.9)):
    return np.random.default_rng(0).uniform(low, high, (count, 2))


@cache
def currents(unknowns=2000, frames=20):
    """Write a NetCDF file of a swaying eddy, with a frame each day, and return its name."""
    side = np.linspace(-3, 3, round(unknowns**0.5))
    days = np.arange(float(frames))
    t, y, x = np.meshgrid(days, side, side, indexing="ij")
    x = x - 0.5 * np.sin(t / 2)
    spin = 0.4 * np.exp(-(x**2) - y**2)
    parts = {"u": -spin * y, "v": spin * x}
    data = {n: (("time", "lat", "lon"), part, {"units": "m/s"}) for n, part in parts.items()}
    axes = {
        "time": ("time", days, {"units": "days since 2024-01-01"}),
        "lat": ("lat", 30 + side, {"units": "degrees_north"}),
        "lon": ("lon", side, {"units": "degrees_east"}),
    }
    xr.Dataset(data, axes).to_netcdf(name := next(FRESH) + ".nc")
    return name


# The full model, and its snapshots.


@case
def full_run(unknowns, times=40):
    return partial(
        fl.FullOrderModel(ocean(unknowns), scheme="imex", step=0.002).run, ocean_times(times)
    )


@case
def full_diffusion(unknowns, times):
    return partial(fl.FullOrderModel(aquifer(unknowns)[0]).run, np.linspace(0, 0.3, times))


@case
def full_steady(unknowns):
    return fl.FullOrderModel(aquifer(unknowns, steady=True)[0]).run


@case
def verify_operators(unknowns):
    return partial(fl.verify_operators, ocean(unknowns))


@case
def snapshots_file(unknowns, snapshots):
    run = ocean_run(unknowns, snapshots)
    return lambda: (run.save("run.h5"), fl.Snapshots.load("run.h5", run.equation))


@case
def snapshots_from_flow(unknowns=2000, frames=20):
    return partial(fl.Snapshots.from_flow, fl.open_flow(currents(unknowns, frames)))


# Bases and models.


@case
def pod(unknowns, snapshots):
    return partial(fl.POD().fit, ocean_run(unknowns, snapshots), 8)


@case
def pod_of_every_mode(unknowns, snapshots):
    return partial(fl.POD().fit, ocean_run(unknowns, snapshots))


@case
def pod_in_blocks(snapshots):
    ocean_run(300, snapshots).save(name := next(FRESH) + ".h5")
    return lambda: fl.POD().fit_blocks(fl.Snapshots.load_in_blocks(name, ocean(), 100), 8)


@case
def basis_file(unknowns, snapshots):
    """The fit is included, since a basis would otherwise remember its eigenvalues."""
    run = ocean_run(unknowns, snapshots)
    return lambda: (fl.POD().fit(run, 8).save("b.h5"), fl.Basis.load("b.h5", run.equation))


@case
def galerkin(unknowns, snapshots):
    return partial(fl.galerkin, ocean(unknowns), ocean_basis(unknowns, snapshots))


@case
def galerkin_lognormal(unknowns, parameters):
    equation, ranges = aquifer(unknowns, parameters)
    basis = fl.POD().fit(fl.FullOrderModel(equation).run(np.linspace(0, 0.3, 41)), 4)
    tolerances = itertools.count(1)  # Each call then interpolates the coefficient anew.
    return lambda: fl.galerkin(
        equation, basis, parameters=ranges, tolerance=1e-5 - 1e-9 * next(tolerances)
    )


@case
def reduce(unknowns=73, times=201):
    equation = Burgers(interval(unknowns // 3))
    grid = np.linspace(0, 1, times)
    return partial(fl.reduce, equation, grid, parameters={"viscosity": (0.02, 0.1)}, progress=False)


@case
def reduce_lognormal(unknowns=169, parameters=1):
    return partial(reduced_aquifer.__wrapped__, unknowns, parameters)


@case
def reduce_steady(unknowns=169):
    return partial(reduced_aquifer.__wrapped__, unknowns, 2, steady=True)


@case
def coarsen(unknowns):
    return partial(fl.coarsen, ocean(unknowns), basin(3, 6))


@case
def infer(snapshots=100):
    return partial(fl.infer, ocean_basis(300, snapshots)[:4], ocean_run(300, snapshots))


@case
def choose_alpha(snapshots=20):
    return partial(fl.choose_alpha, ocean_run(300, snapshots, WINDOW), [4], candidates=[1.0, 100.0])


def closure_fit(closure, snapshots=100):
    training = ocean_run(300, snapshots)
    return partial(closure.fit, ocean_model(300, snapshots), ocean_basis(300, snapshots), training)


CASES |= {
    "regression": partial(closure_fit, fl.Regression()),
    "stochastic": partial(closure_fit, fl.Stochastic(iterations=5)),
    "calibration": partial(closure_fit, fl.Calibration(5)),
    "eddy_viscosity": partial(closure_fit, fl.EddyViscosity()),
    "data_driven": partial(closure_fit, fl.DataDrivenCorrection()),
}


# Runs of a reduced model.


@case
def run(times):
    return partial(ocean_model().run, ocean_times(times))


@case
def outputs(times):
    model = reduced_aquifer().model
    return lambda: model.with_parameters(z0=1.0).run(np.linspace(0, 0.3, times)).outputs


@case
def ensemble(times, members):
    return partial(ocean_model().ensemble, ocean_model().initial, ocean_times(times), members)


@case
def sweep(times=20, members=100):
    return partial(
        ocean_model().sweep, {"reynolds": np.linspace(18, 22, members)}, ocean_times(times)
    )


@case
def sweep_steady(members=1000):
    model = reduced_aquifer(169, 2, steady=True).model
    return lambda: model.sweep({"z0": np.linspace(-2, 2, members)})["storage"]


@case
def sample(unknowns, times, particles):
    return partial(ocean_model(unknowns).run(ocean_times(times)).sample, "psi", points(particles))


@case
def model_file(unknowns):
    return lambda: (ocean_model(unknowns).save("model.h5"), fl.ReducedModel.load("model.h5"))


@case
def assimilate(particles=4, times=10, members=16):
    model = ocean_model()
    truth = model.run(ocean_times(5)).flow()
    fixes = fl.trajectories(truth, points(particles), 0.3, 0.1, every=0.3 / times)
    return partial(fl.assimilate, model, drifters=fixes, noise=0.01, members=members)


# Flows, their fields and their curves.


@case
def ftle_on_a_mesh(unknowns, snapshots=40):
    return lambda: WINDOW.compute(ocean_run(unknowns, snapshots).flow(), 0.2)


@case
def ftle_of_a_model(unknowns, times):
    return lambda: WINDOW.compute(ocean_model(unknowns).run(ocean_times(times)).flow(), 0.2)


@case
def coherent_sets(unknowns):
    return partial(fl.CoherentSets(0.05).compute, ocean_run(unknowns).flow(), 0.2)


def field_of_a_file(diagnostic, unknowns=2000, frames=20):
    return lambda: diagnostic.compute(fl.open_flow(currents(unknowns, frames)))


CASES |= {
    "ftle": partial(field_of_a_file, fl.FTLE("5d")),
    "lavd": partial(field_of_a_file, fl.LAVD("5d")),
    "ile": partial(field_of_a_file, fl.ILE()),
}


@case
def ftle_series(frames):
    return partial(fl.gridded_ftle, currents(2000, frames), "5d", every="1d")


@case
def trajectories(particles, unknowns=2000, times=10):
    flow = fl.open_flow(currents(unknowns))
    starts = points(particles, (-1, 29), (1, 31))
    return partial(fl.trajectories, flow, starts, "10d", every=f"{240 / times}h")


@case
def ridges(unknowns=2000):
    return partial(fl.ridges, fl.gridded_ftle(currents(unknowns), "10d"))


@case
def ridge_probability(unknowns, members=4):
    return partial(fl.ridge_probability, [ftle_on_a_mesh(unknowns)()] * members)


@case
def vortex_boundaries(unknowns=2000):
    return partial(fl.vortex_boundaries, field_of_a_file(fl.LAVD("5d"), unknowns)())


@case
def picture(unknowns=2000):
    return partial(fl.LagrangianField(fl.gridded_ftle(currents(unknowns), "10d")).save, "map.png")


# The commands. `init` and `doctor` have no size.


@case
def command_study(snapshots=17):
    return command("study", TINY_STUDY, "--set", f"snapshots.count={snapshots}")


@case
def command_reduce(snapshots=21):
    return command("reduce", "burgers", "--set", f"snapshots.count={snapshots}", suffix=".h5")


@case
def command_predict(times):
    ocean_model().save("ocean.h5")
    return command("predict", "ocean.h5", "--until", 0.5, "--every", 0.4 / times, suffix=".csv")


def command_on_a_file(name, *words, suffix=".nc"):
    def sized(unknowns=2000, frames=40):
        return command(name, currents(unknowns, frames), *words, suffix=suffix)

    CASES[f"command_{name}"] = sized


command_on_a_file("ftle", "--horizon", "5d")
command_on_a_file("paths", "--at", "0.5,30", "--horizon", "10d")
command_on_a_file("forecast", "--horizon", "3d")
command_on_a_file("inspect", suffix=".png")
