"""Guesses which of a solver's fields is the velocity, from their names and numbers of components.

`velocity.read_velocity` uses the guess unless the user names the field.
"""

import re
from collections.abc import Iterator, Mapping

from fem_lagrom.core.checks import InputError
from fem_lagrom.core.notices import warn

_PLAIN = re.compile(r"u|v|uh|vel_?|velocity_?|sv_u,.*|u,v(,w)?", re.IGNORECASE)
_LIKELY = re.compile(r"^[uv]|vel|flow|wind|(^|_)u\b", re.IGNORECASE)
_NOT_VELOCITY = re.compile(
    r"^C$|vort|curl|grad|stress|force|frict|tract|flux|moment|disp|normal|coord|centre|center|"
    r"grav|magnet|resid|err|load|acce?l|_bf_",
    re.IGNORECASE,
)
_OPTION = "velocity= or --velocity"


def _made_of_scalars(scalars: list[str], dimension: int) -> Iterator[str]:
    """Find the vectors whose components are separate scalars, such as "vel_x,vel_y"."""
    for name in scalars:
        for letters in ("xyz", "XYZ", "uvw", "UVW", "012", "123"):
            for at in {0, len(name) - 1}:
                before, after = name[:at], name[at + 1 :]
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


def velocity_among(components: Mapping[str, int], dimension: int, source: str) -> str:
    """Choose the velocity, given each field's number of components. Warn if that is in doubt."""
    candidates = _candidates(components, dimension)
    if not candidates:
        raise InputError(
            f"No field in {source} looks like a velocity. Name one with {_OPTION}, or name its "
            f"components, as in u,v. It has: {', '.join(components) or 'no fields'}."
        )
    if len(candidates) == 1:
        (name,) = candidates
        if not (_LIKELY.search(name) or "/" in name):
            warn(f"'{name}' in {source} is taken for the velocity. Name another with {_OPTION}.")
        return name
    listed = " and ".join(f"'{name}'" for name in candidates)
    problem = f"In {source}, {listed} could each be the velocity."
    plain = [name for name in candidates if _PLAIN.fullmatch(name)]
    if len(plain) != 1:
        raise InputError(f"{problem} Name one with {_OPTION}.")
    warn(f"{problem} '{plain[0]}' is used. Name another with {_OPTION}.")
    return plain[0]
