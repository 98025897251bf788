"""The full model against sine modes in NumPy, at equal error on the four-gyre ocean.

Usage: ocean.py [TIME...]. Each race starts from the state at one of these times of a spin-up, and
runs for one FTLE horizon. The error is that of the velocity, against 128 x 256 modes, and includes
the projection of the start. Each side is refined until it passes the errors that are raced, and its
time at those is interpolated.

We time a whole call of `run` that follows another, with adaptive steps. The rival gets the fewest
fixed steps that come within a tenth of its least error. Our elements, and the tuned rival's shape
and grid, were chosen on two states of another run.
"""

import sys
import time

ARGUMENTS, sys.argv[1:] = sys.argv[1:], []  # Firedrake would hand them to PETSc.

import firedrake as fd  # noqa: E402
import numpy as np  # noqa: E402
from harness import relative_gap, report  # noqa: E402
from sine_modes import SineModes  # noqa: E402

import fem_lagrom as fl  # noqa: E402
from fem_lagrom.forms import QuasiGeostrophic  # noqa: E402

HORIZON = 0.05
ERRORS = np.array([1.5e-2, 2e-3])
X = (np.arange(96) + 0.5) / 96
Y = (np.arange(192) + 0.5) / 96
FINE = SineModes(128, 256)
RIVALS = {
    "sine modes": lambda n: SineModes(n, 2 * n),
    "tuned sine modes": lambda n: SineModes(n, 3 * n // 2, padding=7 / 6),
}


class LumpedOcean(QuasiGeostrophic):
    """On quadrilaterals, Lobatto's rule gives a diagonal mass, and k + 1 Gauss points suffice."""

    degree = 4

    def mass(self, fields, tests):
        return fields.omega * tests.omega * fd.dx(scheme="KMV", degree=self.degree)

    def rhs(self, fields, tests):
        (integral,) = super().rhs(fields, tests).integrals()
        return integral.integrand() * fd.dx(degree=2 * self.degree + 1)


def least_seconds(work):
    seconds = []
    while len(seconds) < 5 and sum(seconds) < 1:
        clock = time.process_time()
        work()
        seconds.append(time.process_time() - clock)
    return min(seconds)


def spun_up(times):
    """Yield each time, with a state that has had time to fill the fine modes."""
    coarse = SineModes(32, 64)
    w = coarse.projected(1e-2 * np.random.default_rng(0).standard_normal((32, 64)))
    for moment, span in zip(times, np.diff([0, *times]).tolist(), strict=True):
        w = coarse.followed(w, span)
        yield moment, FINE.followed(FINE.projected(w), HORIZON)


def sine_runs(make, start, exact):
    """Yield the error and the seconds of more and more modes."""
    for n in (16, 24, 32, 40, 48, 64, 80, 96, 112, 128):
        modes = make(n)
        first = modes.projected(start)

        def error(steps, modes=modes, first=first):
            return relative_gap(modes.velocity(modes.advanced(first, HORIZON, steps), X, Y), exact)

        least = relative_gap(modes.velocity(modes.followed(first, HORIZON), X, Y), exact)
        counts = (round(n / 2 * 1.1**k) for k in range(40))
        with np.errstate(all="ignore"):
            steps = next(count for count in counts if error(count) < 1.1 * least)
        yield (
            error(steps),
            least_seconds(lambda m=modes, w=first, k=steps: m.advanced(w, HORIZON, k)),
        )


def projected(start, equation):
    """Return the L2 projection of the vorticity in sine modes onto the equation's space."""
    space = fd.FunctionSpace(equation.mesh, "DQ", 7)
    points = fd.Function(fd.VectorFunctionSpace(equation.mesh, "DQ", 7))
    x, y = points.interpolate(fd.SpatialCoordinate(equation.mesh)).dat.data_ro.round(12).T
    x, columns = np.unique(x, return_inverse=True)
    y, rows = np.unique(y, return_inverse=True)
    vorticity = fd.Function(space, val=FINE.vorticity(start, x, y)[columns, rows])
    return fd.project(vorticity, equation.space, bcs=equation.boundary_conditions())


def velocity_on_grid(equation, state):
    space = fd.VectorFunctionSpace(equation.mesh, "DQ", equation.degree)
    velocity = fd.Function(space).interpolate(equation.velocity(equation.fields(state)))
    points = np.stack(np.meshgrid(X, Y, indexing="ij"), axis=-1)
    evaluator = fd.PointEvaluator(equation.mesh, points.reshape(-1, 2), tolerance=1e-8)
    return evaluator.evaluate(velocity).reshape(points.shape)


def our_runs(start, exact):
    """Yield the error and the seconds on finer and finer meshes."""
    for n in (5, 7, 10, 14, 19, 25, 31, 37, 43):
        equation = LumpedOcean(fd.RectangleMesh(n, 2 * n, 1.0, 2.0, quadrilateral=True))
        model = fl.FullOrderModel(equation, tolerance=3e-3)
        first = projected(start, equation)
        (last,) = model.run([HORIZON], initial=first)
        error = relative_gap(velocity_on_grid(equation, last), exact)
        yield error, least_seconds(lambda m=model, w=first: m.run([HORIZON], initial=w))


def seconds_at_errors(name, runs):
    """Take `runs` until one passes all the ERRORS, and interpolate the seconds at each of those."""
    results = []
    for error, seconds in runs:
        print(f"  {name}: {error:.1e} in {1e3 * seconds:.1f} ms", flush=True)
        results.append((error, seconds))
        if error <= ERRORS.min():
            break
    errors, seconds = np.log(sorted(results)).T
    return np.exp(np.interp(np.log(ERRORS), errors, seconds, left=np.nan, right=np.nan))


def race(start):
    """Return our gains (rivals, errors) from one state."""
    exact = FINE.velocity(FINE.followed(start, HORIZON), X, Y)
    ours = seconds_at_errors("ours", our_runs(start, exact))
    theirs = [seconds_at_errors(n, sine_runs(make, start, exact)) for n, make in RIVALS.items()]
    return np.array(theirs) / ours


def report_gains(title, gains):
    for name, own in zip(RIVALS, gains, strict=True):
        figures = (f"{gain:.1f}x at {error:.1e}" for gain, error in zip(own, ERRORS, strict=True))
        report(f"{title}, against {name}", "; ".join(figures))


if __name__ == "__main__":
    all_gains = []
    for moment, state in spun_up(sorted(map(float, ARGUMENTS)) or [10, 12, 14]):
        all_gains.append(race(state))
        report_gains(f"The ocean at t = {moment:g}", all_gains[-1])
    report_gains("The geometric mean", np.exp(np.mean(np.log(all_gains), axis=0)))
