"""Converts the units of lengths, times and speeds to SI units.

The reader converts everything to metres and seconds before the particles see it. Pint reads the
units, with cf-xarray's registry for the spellings of CF and UDUNITS. Pixels and frames, in which
particle image velocimetry (PIV) is measured, count as one metre and one second.
"""

import re
from functools import cache
from typing import Any

from fem_lagrom.core.checks import InputError

_NO_UNIT = (
    "", "1", "-", "none", "unknown", "nondimensional", "non-dimensional", "dimensionless",
    "unitless",
)  # fmt: skip
_PIXEL, _FRAME = r"\b(px|pix|pixels?)\b", r"\b(frames?|dt)\b"
_YEAR = 31_556_925.9747  # The tropical year, as CF defines it.

# Pint takes most of a second to load, so the commonest units are looked up here first.
COMMON_UNITS = {
    "m": {
        "m|meters?|metres?": 1.0,
        "km|kilometers?|kilometres?": 1e3,
        "cm|centimeters?|centimetres?": 1e-2,
        "mm": 1e-3,
    },
    "s": {
        "s|secs?|seconds?": 1.0,
        "mins?|minutes?": 60.0,
        "h|hrs?|hours?": 3600.0,
        "d|days?": 86_400.0,
        "months?": _YEAR / 12,
        "yr|years?": _YEAR,
    },
    "rad": {"rad|radians?": 1.0, "deg|degrees?": 0.017453292519943295},
}
_RATE = re.compile(r"([a-z]+)(?: ?/ ?([a-z]+)|[ .]([a-z]+) ?(?:\^|\*\*)?-1)")


def unit_of(variable: Any) -> str:
    """Return the variable's unit, however the attribute's name is spelt.

    It is empty if there is none.
    """
    for name in ("units", *variable.attrs):
        if str(name).lower() in ("units", "unit") and name in variable.attrs:
            unit = str(variable.attrs[name]).strip()
            return "" if unit.lower() in _NO_UNIT else unit
    return ""


def in_pixels(unit: str) -> bool:
    return bool(re.search(_PIXEL, unit.lower()))


def in_frames(unit: str) -> bool:
    return bool(re.search(_FRAME, unit.lower()))


def _common(unit: str) -> tuple[float, str] | None:
    """Return the size and the SI unit of a common unit, or of a quotient of two."""
    for base, sizes in COMMON_UNITS.items():
        for pattern, size in sizes.items():
            if re.fullmatch(pattern, unit):
                return size, base
    if rate := _RATE.fullmatch(unit):
        above = _common(rate[1])
        below = _common(rate[2] or rate[3])
        if above and below:
            return above[0] / below[0], f"{above[1]}/{below[1]}"
    return None


@cache
def size_in(unit: str, target: str) -> float | None:
    """Return the size of `unit` in the SI unit `target`, or None if their dimensions differ."""
    # Lower case comes first, because "M/S" does not mean molar per siemens.
    plain = re.sub(_FRAME, "s", re.sub(_PIXEL, "m", unit.lower()))
    if found := _common(plain):
        return found[0] if found[1] == target else None
    from cf_xarray.units import units as registry

    for spelling in (plain, unit):
        try:
            size = float(registry.Quantity(1.0 * registry(spelling)).to(target).magnitude)
            return size if 0 < size < float("inf") else None
        except Exception:  # Pint's parser raises errors of many kinds on text that is no unit.
            continue
    return None


def lacks_unit(variable: Any, option: str, example: str) -> InputError:
    return InputError(
        f"'{variable.name}' has no unit, and the data cannot be used without one. Give it, as in "
        f"`{option}='{example}'`."
    )


def _required_size(variable: Any, unit: str, target: str, option: str) -> float:
    if (size := size_in(unit, target)) is None:
        raise InputError(
            f"The unit '{unit_of(variable)}' of '{variable.name}' cannot be converted to {target}. "
            f"Check that this is the right variable, and give its true unit with `{option}`."
        )
    return size


def metres(coordinate: Any) -> float:
    """Return the coordinate's unit in metres."""
    return _required_size(coordinate, unit_of(coordinate) or "m", "m", "length_unit")


def is_angular(variable: Any) -> bool:
    """Tell whether it is an angle, or a rate of longitude or latitude."""
    return bool(re.match("deg|rad", unit_of(variable).lower()))


def speed_unit(velocity: Any) -> str:
    """Return the velocity's unit, with common wrong spellings corrected."""
    unit = re.sub("[{}]", "", unit_of(velocity)) or "m/s"  # MPAS writes m s^{-1}.
    if re.fullmatch(_PIXEL, unit.lower()):  # PIV gives the displacement between two frames.
        return f"{unit}/frame"
    # Strictly "ms-1" means per millisecond, which no speed is.
    return re.sub(r"^([ck]?m)s(\^|\*\*)?-1$", r"\1/s", unit)


def speed(velocity: Any) -> float:
    """Return the velocity's unit in m/s, or in rad/s if it `is_angular`."""
    target = "rad/s" if is_angular(velocity) else "m/s"
    return _required_size(velocity, speed_unit(velocity), target, "velocity_unit")
