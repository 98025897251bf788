"""Is the error that `reduce` states true? usage: reduce_errors.py [COUNT] [NAME...]

Each problem is reduced to 1%. Its saved model is then compared with new full runs at COUNT random
parameter values, 20 by default, in L2 and in the degrees of freedom. The run fails if the worst
error is more than twice the stated one, if the tolerance is missed, or after over 10 full runs.
"""

import sys
import tempfile
import time

NAMES, sys.argv[1:] = sys.argv[1:], []

import firedrake as fd  # noqa: E402
import numpy as np  # noqa: E402
from harness import report  # noqa: E402
from more_pdes import MORE_PROBLEMS  # noqa: E402
from pdes import PROBLEMS  # noqa: E402

import fem_lagrom as fl  # noqa: E402

UNSEEN = int(NAMES.pop(0)) if NAMES and NAMES[0].isdigit() else 20


def squared_norms(fields):
    """The sum of the squared L2 norms of arrays in one space, as a function of those arrays."""
    space = fields.function_space().collapse()
    mass = fd.assemble(fd.inner(fd.TrialFunction(space), fd.TestFunction(space)) * fd.dx).petscmat
    vector, product = mass.createVecs()

    def total(rows):
        result = 0.0
        for row in rows:
            vector.array[:] = row.ravel()
            mass.mult(vector, product)
            result += vector.dot(product)
        return result

    return total


def variations(rows, field):
    """The `rows` of a field minus its mean over space and time, in L2 and in the unknowns."""
    space, shape = field.function_space().collapse(), field.ufl_shape
    mean = fd.Function(space, val=rows.mean(axis=0))
    volume = fd.assemble(fd.Constant(1) * fd.dx(domain=space.mesh()))
    level, constants = np.zeros_like(rows[0]), []
    for unit in np.eye(space.value_size):
        constant = fd.Constant(unit.reshape(shape))
        constants.append(fd.Function(space).project(constant).dat.data_ro.copy())
        level += fd.assemble(fd.inner(mean, constant) * fd.dx) / volume * constants[-1]
    columns = np.reshape(constants, (len(constants), -1)).T
    nodal_level = columns @ np.linalg.lstsq(columns, rows.mean(axis=0).ravel())[0]
    return rows - level, rows - nodal_level.reshape(level.shape)


def true_error(model, basis, full, times, values):
    """The worst error of any field over its variation, at these parameter values."""
    equation, model = full.equation, model.with_parameters(**values)
    run = model.solve(model.initial, times)
    if run.status != "finished":
        return np.inf
    for name, value in values.items():
        setattr(equation, name, value)
    ours, truth = [basis.reconstruct(a) for a in run.coefficients], list(full.run(times))
    errors = []
    for k in range(len(equation.state)):
        a, b = (np.array([u.subfunctions[k].dat.data_ro for u in us]) for us in (ours, truth))
        total = squared_norms(truth[0].subfunctions[k])
        in_l2, nodal = variations(b, truth[0].subfunctions[k])
        errors.append(np.sqrt(total(a - b) / total(in_l2)))
        errors.append(np.linalg.norm(a - b) / np.linalg.norm(nodal))
    return np.max(errors)


def passes(name, problem):
    equation, clock = problem.equation(), time.process_time()
    result = fl.reduce(equation, problem.times, parameters=problem.ranges, progress=False)
    seconds = time.process_time() - clock
    with tempfile.TemporaryDirectory() as folder:
        result.model.save(f"{folder}/model.h5")
        model = fl.ReducedModel.load(f"{folder}/model.h5")
    generator, full = np.random.default_rng(2026), fl.FullOrderModel(equation)
    draws = [
        {n: generator.uniform(*ends) for n, ends in problem.ranges.items()} for _ in range(UNSEEN)
    ]
    worst = np.max([true_error(model, result.basis, full, problem.times, each) for each in draws])
    report(
        f"`reduce` on {name}",
        f"{model.rank} modes from {result.full_runs} full runs in {seconds:.0f} s; "
        f"error {result.error:.2%} stated, {worst:.2%} true",
    )
    return result.cause is None and worst <= 2 * result.error and result.full_runs <= 10


if __name__ == "__main__":
    problems = PROBLEMS | MORE_PROBLEMS
    failed = [name for name in NAMES or problems if not passes(name, problems[name])]
    sys.exit(f"These failed: {', '.join(failed)}" if failed else 0)
