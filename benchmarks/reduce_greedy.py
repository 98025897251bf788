"""The offline time of `reduce` against that of pyMOR's greedy method, at equal error.

Both reduce the same thermal block, with four conductivities from 0.1 to 1, on the same matrices.
Each model's error is the worst at the same 20 random values, against its own full model. pyMOR
runs its POD-greedy method with its error estimator, and is stopped as soon as its true error is as
small as ours, which a user could not know. Its checks and its assembly cost it nothing, whereas our
time holds all that `reduce` does. usage: reduce_greedy.py [CELLS ALONG A SIDE]
"""

import sys
import time

ARGUMENTS, sys.argv[1:] = sys.argv[1:], []

import firedrake as fd  # noqa: E402
import numpy as np  # noqa: E402
from harness import report  # noqa: E402
from pdes import PROBLEMS, four_blocks  # noqa: E402
from pymor.algorithms.greedy import RBSurrogate  # noqa: E402
from pymor.algorithms.timestepping import ImplicitEulerTimeStepper  # noqa: E402
from pymor.core.logger import set_log_levels  # noqa: E402
from pymor.models.basic import InstationaryModel  # noqa: E402
from pymor.operators.constructions import LincombOperator  # noqa: E402
from pymor.operators.numpy import NumpyMatrixOperator  # noqa: E402
from pymor.parallel.dummy import dummy_pool  # noqa: E402
from pymor.parameters.functionals import (  # noqa: E402
    ExpressionParameterFunctional,
    ProjectionParameterFunctional,
)
from pymor.reductors.parabolic import ParabolicRBReductor  # noqa: E402
from reduce_errors import true_error  # noqa: E402
from scipy.sparse import csr_matrix  # noqa: E402

import fem_lagrom as fl  # noqa: E402

NAMES, ENDS, STEPS = ("k1", "k2", "k3", "k4"), (0.1, 1.0), 120
PROBLEM = PROBLEMS["ThermalBlock"]
UNSEEN = np.random.default_rng(2026).uniform(*ENDS, size=(20, 4))


def ours(equation):
    """The result, its processor seconds and its true error."""
    ranges = dict.fromkeys(NAMES, ENDS)
    fl.reduce(PROBLEM.equation(), PROBLEM.times, parameters=ranges, progress=False)  # Compiles.
    clock = time.process_time()
    result = fl.reduce(equation, PROBLEM.times, parameters=ranges, progress=False)
    seconds, full = time.process_time() - clock, fl.FullOrderModel(equation)
    unseen = [dict(zip(NAMES, row.tolist(), strict=True)) for row in UNSEEN]
    errors = [true_error(result.model, result.basis, full, PROBLEM.times, v) for v in unseen]
    return result, seconds, max(errors)


def peer_model(equation):
    """The same matrices, without the Dirichlet rows, under pyMOR's implicit Euler method."""
    u, v = fd.TrialFunction(equation.space), fd.TestFunction(equation.space)
    free = np.setdiff1d(np.arange(equation.space.dim()), equation.boundary_conditions()[0].nodes)

    def operator(form):
        matrix = csr_matrix(fd.assemble(form).petscmat.getValuesCSR()[::-1])
        return NumpyMatrixOperator(matrix[free][:, free].tocsc())

    diffusion = fd.inner(fd.grad(u), fd.grad(v))
    blocks = [operator(diffusion * fd.dx(tag)) for tag in range(11, 15)]
    mass, load = operator(u * v * fd.dx), fd.assemble(v * fd.ds(3)).dat.data_ro[free]
    return InstationaryModel(
        T=PROBLEM.times[-1],
        initial_data=mass.source.zeros(),
        operator=LincombOperator(
            blocks, [ProjectionParameterFunctional("k", 4, i) for i in range(4)]
        ),
        rhs=NumpyMatrixOperator(load[:, None]),
        mass=mass,
        time_stepper=ImplicitEulerTimeStepper(STEPS),
        products={"l2": mass, "energy": operator(diffusion * fd.dx)},
    )


def peer(model, goal, corners_only, modes):
    """Processor seconds, full runs and rank, when the true error first reaches the `goal`."""
    unseen = [model.parameters.parse(row) for row in UNSEEN]
    truths = [model.solve(mu)[:: STEPS // 40] for mu in unseen]
    training = model.parameters.space(*ENDS).sample_uniformly(2 if corners_only else 3)
    coercivity = ExpressionParameterFunctional("min(k)", {"k": 4})
    reductor = ParabolicRBReductor(
        model, product=model.energy_product, coercivity_estimator=coercivity
    )
    surrogate = RBSurrogate(model, reductor, True, None, {"pod_modes": modes}, dummy_pool)

    def size(states):
        return np.linalg.norm(states.norm(model.l2_product))

    seconds = 0.0
    for runs in range(1, 61):
        clock = time.process_time()
        surrogate.extend(surrogate.evaluate(training)[1])  # One step of rb_greedy.
        seconds += time.process_time() - clock
        found = (reductor.reconstruct(surrogate.rom.solve(mu)[:: STEPS // 40]) for mu in unseen)
        if max(size(a - b) / size(b) for a, b in zip(found, truths, strict=True)) <= goal:
            return seconds, runs, surrogate.rom.order
    return np.inf, runs, surrogate.rom.order


if __name__ == "__main__":
    set_log_levels({"pymor": "ERROR"})
    equation = PROBLEM.kind(four_blocks(int(ARGUMENTS[0]) if ARGUMENTS else 100))
    model = peer_model(equation)
    result, seconds, error = ours(equation)
    print(
        f"ours: {seconds:.1f} s, {result.full_runs} full runs, {result.model.rank} modes, "
        f"stated error {result.error:.2%}, true error {error:.2%}"
    )
    rivals = {}
    for name, options in {
        "its default of one mode a run, on 81 values": (False, 1),
        "three modes a run, on the 16 corners": (True, 3),
    }.items():
        rivals[name], runs, rank = peer(model, error, *options)
        print(f"pyMOR with {name}: {rivals[name]:.1f} s, {runs} full runs, {rank} modes")
    for name, theirs in rivals.items():
        title = f"`reduce` on {equation.space.dim():,} unknowns, against pyMOR with {name}"
        report(title, f"{theirs / seconds:.1f}x")
    sys.exit(int(result.full_runs > 30 or error > 2 * result.error))
