"""Finds the velocity among a solver's fields, from their names and numbers of components."""

import re
from collections.abc import Iterator, Mapping, Sequence

from fem_lagrom.core.checks import InputError
from fem_lagrom.readers.options import ReadOptions
from fem_lagrom.readers.solvers.mesh_data import FileStep
from fem_lagrom.readers.solvers.series import fields_in, one_step_of_each_kind

_LIKELY = re.compile(r"^[uv]|vel|flow|wind|(^|_)u\b", re.IGNORECASE)
_NOT_VELOCITY = re.compile(
    r"^C$|vort|curl|grad|stress|force|frict|tract|flux|moment|disp|normal|coord|centre|center|"
    r"grav|magnet|resid|err|load|acce?l|_bf_",
    re.IGNORECASE,
)
_DERIVED = re.compile(r"[_ .]?(mean|avg|average|rms|old|prev|0|cells?)[_\w]*", re.IGNORECASE)


def _made_of_scalars(scalars: list[str], dimension: int) -> Iterator[str]:
    """Find the vectors whose components are separate scalars, such as "vel_x,vel_y"."""
    for name in scalars:
        for letters in ("xyz", "XYZ", "uvw", "UVW", "012", "123"):
            for at in {0, len(name) - 1}:
                before = name[:at]
                after = name[at + 1 :]
                parts = [before + letter + after for letter in letters]
                parts = parts if parts[2] in scalars else parts[:2]
                if name != parts[0] or parts[1] not in scalars or len(parts) < dimension:
                    continue
                if letters == "123" and f"{before}0{after}" in scalars:
                    continue
                if letters.lower() == "uvw" or _LIKELY.search((before + after).strip("_.- ")):
                    yield ",".join(parts)


def _candidates(components: Mapping[str, int], dimension: int) -> list[str]:
    vectors = [name for name, count in components.items() if count in (dimension, 3)]
    scalars = [name for name, count in components.items() if count == 1]
    # A solver may store a vector, and each of its components again.
    copies = {f"{name}{gap}{x}" for name in vectors for gap in ("", "_") for x in "xX01"}
    vectors += _made_of_scalars([name for name in scalars if name not in copies], dimension)
    if found := [name for name in vectors if not _NOT_VELOCITY.search(name)]:
        return found
    # Compressible solvers may store only the conserved variables.
    momenta = [name for name in vectors if name.lower() == "momentum"]
    return [f"{a}/{b}" for a in momenta for b in scalars if b.lower() in ("density", "rho")]


def _is_derived(name: str, candidates: list[str]) -> bool:
    """Tell whether it is a mean, a copy or an old value of another candidate, as UMean is of U."""
    return any(
        name.startswith(other) and _DERIVED.fullmatch(name[len(other) :]) for other in candidates
    )


def velocity_name(steps: Sequence[FileStep], options: ReadOptions) -> str:
    """Return the user's name for the velocity, or else find it. Refuse if that is in doubt."""
    if options.velocity:
        return ",".join(options.velocity)
    source = steps[0].source
    contents, dimension = fields_in(one_step_of_each_kind(steps))
    components = {name: count for name, (count, _) in contents.items()}
    candidates = _candidates(components, min(dimension, 2))  # A layer of solids may be a plane.
    candidates = [name for name in candidates if not _is_derived(name, candidates)]
    if len(candidates) > 1:
        listed = " and ".join(f"'{name}'" for name in candidates)
        raise InputError(
            f"In {source}, {listed} could each be the velocity. Name one with `velocity`."
        )
    if not candidates or not (_LIKELY.search(candidates[0]) or "/" in candidates[0]):
        raise InputError(
            f"No field in {source} is named as a velocity. Name one with `velocity`, or name its "
            f"components, as in u,v. It has: {', '.join(components) or 'no fields'}."
        )
    return candidates[0]
