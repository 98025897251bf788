"""Finds which of a solver's fields is the velocity, from their names and numbers of components.

`velocity.read_velocity` uses that field unless the user names the field.
"""

import re
from collections.abc import Iterator, Mapping

from fem_lagrom.core.checks import InputError

_LIKELY = re.compile(r"^[uv]|vel|flow|wind|(^|_)u\b", re.IGNORECASE)
_NOT_VELOCITY = re.compile(
    r"^C$|vort|curl|grad|stress|force|frict|tract|flux|moment|disp|normal|coord|centre|center|"
    r"grav|magnet|resid|err|load|acce?l|_bf_",
    re.IGNORECASE,
)
_DERIVED = re.compile(r"[_ .]?(mean|avg|average|rms|old|prev|0|cells?)[_\w]*", re.IGNORECASE)
_OPTION = "`velocity`"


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


def velocity_among(components: Mapping[str, int], dimension: int, source: str) -> str:
    """Choose the velocity, given each field's number of components. Refuse if that is in doubt."""
    candidates = _candidates(components, dimension)
    candidates = [name for name in candidates if not _is_derived(name, candidates)]
    if len(candidates) > 1:
        listed = " and ".join(f"'{name}'" for name in candidates)
        raise InputError(
            f"In {source}, {listed} could each be the velocity. Name one with {_OPTION}."
        )
    if not candidates or not (_LIKELY.search(candidates[0]) or "/" in candidates[0]):
        raise InputError(
            f"No field in {source} is named as a velocity. Name one with {_OPTION}, or name its "
            f"components, as in u,v. It has: {', '.join(components) or 'no fields'}."
        )
    return candidates[0]
