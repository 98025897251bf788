"""The steady thermal block against pyMOR, at equal error: offline, and a sweep of 1,000 values.

Both reduce the same matrices, with four conductivities from 0.1 to 1. Each model's error is the
worst at the same 100 random values. pyMOR runs its weak greedy method with its error estimator, and
is stopped as soon as its true error is as small as ours, which a user could not know. Its checks
and its assembly cost it nothing, whereas our time holds all that `reduce` does. Both sweeps give
the mean temperature of the heated side. usage: steady_rival.py [CELLS ALONG A SIDE]
"""

import sys
import time

ARGUMENTS, sys.argv[1:] = sys.argv[1:], []

import firedrake as fd  # noqa: E402
import numpy as np  # noqa: E402
import steady_problems  # noqa: E402
from harness import race, report  # noqa: E402
from pymor.algorithms.greedy import RBSurrogate  # noqa: E402
from pymor.core.logger import set_log_levels  # noqa: E402
from pymor.models.basic import StationaryModel  # noqa: E402
from pymor.operators.numpy import NumpyMatrixOperator  # noqa: E402
from pymor.parallel.dummy import dummy_pool  # noqa: E402
from pymor.parameters.functionals import ExpressionParameterFunctional  # noqa: E402
from pymor.reductors.coercive import CoerciveRBReductor  # noqa: E402
from reduce_greedy import ENDS, NAMES, peer_model  # noqa: E402

import fem_lagrom as fl  # noqa: E402

SWEEP = np.random.default_rng(2026).uniform(*ENDS, size=(1000, 4))
UNSEEN = SWEEP[:100]


class ThermalBlock(steady_problems.ThermalBlock):
    def outputs(self, fields):
        return {"base": fields.u * fd.ds(3)}


def ours(cells):
    """The result, and its processor seconds on a new mesh, once the forms are compiled."""
    for equation in (ThermalBlock.on_square(4), ThermalBlock.on_square(cells)):
        fd.assemble(fd.TestFunction(equation.space) * fd.dx)  # The mesh is built lazily.
        clock = time.process_time()
        result = fl.reduce(equation, parameters=equation.ranges, tolerance=1e-3, progress=False)
    return equation, result, time.process_time() - clock


def worst_error(model, found, truths):
    product = model.l2_product
    pairs = zip(found, truths, strict=True)
    return max((a - b).norm(product)[0] / b.norm(product)[0] for a, b in pairs)


def peer(model, truths, goal, samples):
    """Processor seconds and the reduced model, when the true error first reaches the `goal`."""
    training = model.parameters.space(*ENDS).sample_uniformly(samples)
    coercivity = ExpressionParameterFunctional("min(k)", {"k": 4})
    clock = time.process_time()
    reductor = CoerciveRBReductor(
        model, product=model.energy_product, coercivity_estimator=coercivity
    )
    surrogate = RBSurrogate(model, reductor, True, None, None, dummy_pool)
    seconds = time.process_time() - clock
    for _ in training:
        clock = time.process_time()
        surrogate.extend(surrogate.evaluate(training)[1])  # One step of rb_greedy.
        seconds += time.process_time() - clock
        found = [reductor.reconstruct(surrogate.rom.solve(row)) for row in UNSEEN]
        if worst_error(model, found, truths) <= goal:
            return seconds, surrogate.rom
    return np.inf, surrogate.rom


if __name__ == "__main__":
    set_log_levels({"pymor": "ERROR"})
    equation, result, seconds = ours(int(ARGUMENTS[0]) if ARGUMENTS else 100)
    unsteady = peer_model(equation)
    model = StationaryModel(
        unsteady.operator,
        unsteady.rhs,
        output_functional=NumpyMatrixOperator(unsteady.rhs.matrix.T),
        products=unsteady.products,
    )
    truths = [model.solve(row) for row in UNSEEN]
    free = np.setdiff1d(np.arange(equation.space.dim()), equation.boundary_conditions()[0].nodes)
    found = []
    for row in UNSEEN:
        run = result.model.with_parameters(**dict(zip(NAMES, row, strict=True))).run()
        state = result.basis.reconstruct(run.coefficients[0])
        found.append(model.solution_space.from_numpy(state.dat.data_ro[free].copy()))
    error = worst_error(model, found, truths)
    print(
        f"ours: {seconds:.2f} s, {result.full_runs} full runs, {result.model.rank} modes, "
        f"stated error {result.error:.1e}, true error {error:.1e}"
    )
    for samples in (4, 3):  # On the 16 corners alone, its greedy method never reaches our error.
        theirs, candidate = peer(model, truths, error, samples)
        print(f"pyMOR on {samples**4} values: {theirs:.2f} s, {candidate.order} modes")
        if np.isfinite(theirs):
            rom = candidate
            title = f"Steady `reduce` on {equation.space.dim():,} unknowns, against pyMOR"
            report(f"{title} trained on {samples**4} values", f"{theirs / seconds:.1f}x")
    race(
        "A steady sweep of 1,000 values, against pyMOR",
        lambda: result.model.sweep(dict(zip(NAMES, SWEEP.T, strict=True)))["base"],
        lambda: np.ravel([rom.output(row) for row in SWEEP]),
        agreement=1e-3,
    )
    sys.exit(int(error > 1e-3))
