"""Records what a study's stored results depend on, so that `folder.py` never reuses stale ones."""

import ast
import hashlib
import json
from typing import Any

import numpy as np

from fem_lagrom.equation.energy import Energy
from fem_lagrom.equation.equation import discretise, initial_function
from fem_lagrom.fem.algebra import apply
from fem_lagrom.fem.arrays import summed, values_of
from fem_lagrom.fem.fields.noise import smooth_noise
from fem_lagrom.reduction.galerkin.quantities import observers_of
from fem_lagrom.study.loading import helper_files, source_text
from fem_lagrom.study.problem import Problem
from fem_lagrom.transport.finite_element.flows import velocity_of

PROBE = "the discrete equation (its form, mesh or data)"
_FILE = "the equation's Python file"
HELPERS = "the Python files that its form imports"
SWITCHES = "the times in its form"

Pairs = list[tuple[np.ndarray, np.ndarray]]


class Identity:
    """The settings, the code of the user's files less comments, and numerical probes.

    A probe applies each operator to a fixed smooth field, and tests it with another. Unlike a hash,
    it sees changes in the mesh and in data files, and is blind to the number of ranks.

    Attributes:
        inputs: All that the runs of the full model depend on, by name.
        scoring: Probes of the quantities and the energy, on which only reduced results depend.
    """

    def __init__(self, problem: Problem) -> None:
        case = problem.case
        equation = problem.equation
        discrete = discretise(equation)
        found = dict[str, Any]()
        for name, section in case.model_dump(include={"snapshots", "ftle", "data"}).items():
            found |= {f"{name}.{key}": v for key, v in (section or {}).items() if key != "file"}
        found |= {f"parameters.{name}": value for name, value in equation.parameters.items()}
        found |= {f"inputs.{name}": signal.text for name, signal in equation.inputs.items()}
        found |= {"seed": case.seed, "equation.degree": equation.degree}
        if path := problem.source:
            found[_FILE] = _code_digest([source_text(path)])
            found[HELPERS] = _code_digest(list(map(source_text, helper_files(path))))
        found[SWITCHES] = sorted(discrete.time_formulas)
        found[PROBE] = equation_probe(problem)
        self.inputs = json.loads(json.dumps(found))
        self.scoring = _scoring_probe(problem)

    def differences(self, stored: dict[str, Any]) -> list[str]:
        """Name the `inputs` that differ from the `stored` ones."""
        names = [name for name in stored | self.inputs if name != PROBE]
        if changed := [name for name in names if stored.get(name) != self.inputs.get(name)]:
            return changed
        return [] if probes_agree(stored.get(PROBE, []), self.inputs[PROBE]) else [PROBE]

    def scores_alike(self, stored: dict[str, Any]) -> bool:
        """Tell whether the `scoring` agrees with the `stored` one."""
        if list(stored) != list(self.scoring):
            return False
        return all(probes_agree(stored[name], self.scoring[name]) for name in stored)


def _code_digest(sources: list[str]) -> str:
    code = "\n".join(ast.unparse(ast.parse(source)) for source in sources)
    return hashlib.sha256(code.encode()).hexdigest()


def probes_agree(stored: list[list[float]], present: list[list[float]]) -> bool:
    before = np.array(stored)
    now = np.array(present)
    return before.shape == now.shape and (np.abs(before - now) <= 1e-9 * np.abs(now[:, 1:])).all()


def _products(problem: Problem, pairs: Pairs) -> list[list[float]]:
    """Return each pair's inner product and its scale. Either may be NaN outside a root's domain."""
    finite = [(np.where(np.abs(a) < 1e150, a, 0.0), b) for a, b in pairs]
    return summed(
        problem.comm, np.array([[a @ b, np.abs(a) @ np.abs(b)] for a, b in finite])
    ).tolist()


def equation_probe(problem: Problem, wrap: bool = True) -> list[list[float]]:
    """Probe the equation and the data, with fields that `wrap` round a periodic mesh."""
    discrete = discretise(problem.equation)
    generator = np.random.default_rng(0)
    state, test = (smooth_noise(discrete.space, generator, wrap) for _ in range(2))
    times = problem.times[-1] * generator.uniform(size=8)
    rows = discrete.boundary.rows
    initial = values_of(initial_function(problem.equation))
    boundary = np.zeros_like(state)
    boundary[rows] = np.mean([discrete.boundary(time) for time in times], axis=0) + state[rows]
    vectors = [initial, boundary, apply(discrete.mass, state[None])[0]]
    with np.errstate(all="ignore"):
        vectors += [discrete.load(state, time).array.copy() for time in times]
        if any(piece.degree > 2 for piece in discrete.pieces):  # These depend on the state's size.
            vectors += [discrete.load(initial + 1e-2 * state, time).array.copy() for time in times]
    pairs = [(vector, test) for vector in vectors]
    if problem.diagnostic:
        velocity = velocity_of(discrete)[0]
        pairs.append((velocity(state, times[0]), smooth_noise(velocity.space, generator, wrap)))
    for series in (problem.given.states, problem.given.ftle) if problem.given else ():
        if series is not None:
            mixture = generator.normal(size=len(series)) @ series.values
            pairs.append((mixture, smooth_noise(series.space, generator, wrap)))
    return [*_products(problem, pairs), [float(problem.times.sum())] * 2]


def _scoring_probe(problem: Problem) -> dict[str, list[list[float]]]:
    discrete = discretise(problem.equation)
    generator = np.random.default_rng(0)
    state = smooth_noise(discrete.space, generator)
    probes = {}
    for name, observer in observers_of(problem.equation).items():
        pair = observer(state), smooth_noise(observer.space, generator)
        probes[name] = _products(problem, [pair])
    energy = discrete.derived(Energy)(state, 0.0)
    return probes | {"energy": [[energy, abs(energy)]]}
