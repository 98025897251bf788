"""Records what a study's stored results depend on, so that `folder.py` never reuses stale ones."""

import ast
import hashlib
import json
from typing import Any

import numpy as np

from fem_lagrom.equation.energy import Energy
from fem_lagrom.equation.equation import discretise, initial_function
from fem_lagrom.fem.algebra import apply
from fem_lagrom.fem.arrays import is_periodic, summed, values_of
from fem_lagrom.fem.noise import smooth_noise
from fem_lagrom.reduction.quantities import observers_of
from fem_lagrom.study.loading import helper_files, source_text
from fem_lagrom.study.problem import Problem
from fem_lagrom.transport.flows import velocity_of

_PROBE = "the discrete equation (its form, mesh or data)"
_FILE = "the equation's Python file"
_HELPERS = "the Python files that its form imports"
_SWITCHES = "the times in its form"

Pairs = list[tuple[np.ndarray, np.ndarray]]


class Identity:
    """The settings, the code of the user's files less comments, and numerical probes.

    A probe applies each operator to a fixed smooth field, and tests it with another. Unlike a hash,
    it sees changes in the mesh and in data files, and is blind to the number of ranks.
    """

    def __init__(self, problem: Problem) -> None:
        case, equation = problem.case, problem.equation
        discrete, found = discretise(equation), dict[str, Any]()
        for name, section in case.model_dump(include={"snapshots", "ftle", "data"}).items():
            found |= {f"{name}.{key}": v for key, v in (section or {}).items() if key != "file"}
        found |= {f"parameters.{name}": value for name, value in equation.parameters.items()}
        found |= {"seed": case.seed, "equation.degree": equation.degree}
        if path := problem.source:
            found[_FILE] = _code_digest([source_text(path)])
            found[_HELPERS] = _code_digest(list(map(source_text, helper_files(path))))
        found[_SWITCHES] = sorted(discrete.time_formulas)
        self._settings = json.loads(json.dumps(found))
        self._probe = self._version_1_probe = _probe(problem, wrap=True)
        if is_periodic(equation.mesh):
            self._version_1_probe = _probe(problem, wrap=False)
        self._scoring = _scoring_probe(problem)
        self.version_1_doubts = []
        if not case.data and (discrete.time_formulas or discrete.multiplier_parts):
            self.version_1_doubts.append(
                "These snapshots are from version 0.1.0, whose adaptive steps could miss a sudden "
                "forcing, and which left the multipliers at t = 0 as they were given. Add "
                "--overwrite to compute them anew."
            )

    def entries(self) -> dict[str, Any]:
        """Return what the manifest keeps of this identity."""
        return {"identity": self._settings | {_PROBE: self._probe}, "scoring": self._scoring}

    def differences(self, manifest: dict[str, Any]) -> list[str]:
        """Name the inputs of the snapshots that have changed since the manifest was written."""
        stored, present = dict(manifest["identity"]), dict(self._settings)
        stored_probe, probe = stored.pop(_PROBE, []), self._probe
        if manifest["format_version"] == 1:
            probe = self._version_1_probe
            present = {k: v for k, v in present.items() if k not in (_HELPERS, _SWITCHES)}
        names = [name for name in stored | present if stored.get(name) != present.get(name)]
        return names or ([] if _agree(stored_probe, probe) else [_PROBE])

    def scores_alike(self, manifest: dict[str, Any]) -> bool:
        """Tell whether the quantities and the energy, which only the scores depend on, agree."""
        if "scoring" not in manifest:  # Format 1 cannot tell, but a shipped equation is unchanged.
            return _FILE not in self._settings
        names = list(manifest["scoring"])
        same = (_agree(manifest["scoring"][name], self._scoring[name]) for name in names)
        return names == list(self._scoring) and all(same)


def _code_digest(sources: list[str]) -> str:
    code = "\n".join(ast.unparse(ast.parse(source)) for source in sources)
    return hashlib.sha256(code.encode()).hexdigest()


def _agree(stored: list[list[float]], present: list[list[float]]) -> bool:
    before, now = np.array(stored), np.array(present)
    return before.shape == now.shape and (np.abs(before - now) <= 1e-9 * np.abs(now[:, 1:])).all()


def _products(problem: Problem, pairs: Pairs) -> list[list[float]]:
    """Return each pair's inner product and its scale. Either may be NaN outside a root's domain."""
    finite = [(np.where(np.abs(a) < 1e150, a, 0.0), b) for a, b in pairs]
    return summed(
        problem.comm, np.array([[a @ b, np.abs(a) @ np.abs(b)] for a, b in finite])
    ).tolist()


def _probe(problem: Problem, wrap: bool) -> list[list[float]]:
    discrete, generator = discretise(problem.equation), np.random.default_rng(0)
    state, test = (smooth_noise(discrete.space, generator, wrap) for _ in range(2))
    times, rows = problem.times[-1] * generator.uniform(size=8), discrete.boundary.rows
    initial, boundary = values_of(initial_function(problem.equation)), np.zeros_like(state)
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
    discrete, generator = discretise(problem.equation), np.random.default_rng(0)
    state, probes = smooth_noise(discrete.space, generator), {}
    for name, observer in observers_of(problem.equation).items():
        pair = observer(state), smooth_noise(observer.space, generator)
        probes[name] = _products(problem, [pair])
    energy = discrete.derived(Energy)(state, 0.0)
    return probes | {"energy": [[energy, abs(energy)]]}
