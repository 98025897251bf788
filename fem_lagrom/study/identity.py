"""What the snapshots depend on, so that stale ones are never reused."""

import ast
import hashlib
from typing import Any

import numpy as np

from fem_lagrom.fem.algebra import apply, assemble_matrix
from fem_lagrom.fem.arrays import summed
from fem_lagrom.fem.noise import smooth_noise
from fem_lagrom.study.loading import source_file, source_text
from fem_lagrom.study.problem import Problem
from fem_lagrom.transport.flows import velocity_of

_PROBE = "the discrete equation (its form, mesh or data)"


def identity(problem: Problem) -> dict[str, Any]:
    """The settings, the code of the user's files less comments, and a numerical probe."""
    case, found = problem.case, dict[str, Any]()
    for name, section in case.model_dump(include={"snapshots", "ftle", "data"}).items():
        found |= {f"{name}.{key}": v for key, v in (section or {}).items() if key != "file"}
    found |= {f"parameters.{name}": value for name, value in problem.equation.parameters.items()}
    found |= {"seed": case.seed, "equation.degree": problem.equation.degree}
    if path := source_file(case, case.equation.name):
        code = ast.unparse(ast.parse(source_text(path)))
        found["the equation's Python file"] = hashlib.sha256(code.encode()).hexdigest()
    return found | {_PROBE: _probe(problem)}


def _probe(problem: Problem) -> list[list[float]]:
    """Each operator applied to a fixed smooth field, and tested with another.

    Unlike a hash, it sees changes in imported helpers and in the mesh, and is blind to the number
    of ranks and the way that files are saved. Each entry is a product and its scale.
    """
    discrete, generator = problem.equation._discrete, np.random.default_rng(0)
    state, test = (smooth_noise(discrete.space, generator) for _ in range(2))
    boundary = np.zeros_like(state)
    boundary[discrete.fixed_rows] = discrete.boundary_values + state[discrete.fixed_rows]
    vectors = [
        discrete.initial_state(),
        boundary,
        apply(assemble_matrix(discrete.mass_form), state[None])[0],
    ]
    times = problem.times[-1] * generator.uniform(size=8)
    vectors += [discrete.fast_rhs(discrete.complete(state, t), t).array.copy() for t in times]
    pairs = [(vector, test) for vector in vectors]
    if problem.diagnostic:
        velocity = velocity_of(problem.equation)[0]
        pairs.append((velocity(state, times[0]), smooth_noise(velocity.space, generator)))
    for series in (problem.given._states, problem.given.ftle) if problem.given else ():
        if series is not None:
            mixture = generator.normal(size=len(series)) @ series._values
            pairs.append((mixture, smooth_noise(series.space, generator)))
    sums = summed(problem.comm, np.array([[a @ b, np.abs(a) @ np.abs(b)] for a, b in pairs]))
    return [*sums.tolist(), [float(problem.times.sum())] * 2]


def differences(stored: dict[str, Any], present: dict[str, Any]) -> list[str]:
    names = [n for n in stored | present if n != _PROBE and stored.get(n) != present.get(n)]
    before, now = np.array(stored[_PROBE]), np.array(present[_PROBE])
    same = before.shape == now.shape and (np.abs(before - now) <= 1e-9 * np.abs(now[:, 1:])).all()
    return names or ([] if same else [_PROBE])
