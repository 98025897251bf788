"""The units of lengths and speeds, read by UDUNITS."""

import re
import warnings
from typing import Any

from fem_lagrom.core.checks import InputError, TransportWarning

_NO_UNIT = ("", "1", "-", "none", "nondimensional", "non-dimensional", "dimensionless")


def unit_of(variable: Any) -> str:
    """However the attribute's name is spelt. It is empty if there is none."""
    for name in ("units", *variable.attrs):
        if str(name).lower() in ("units", "unit") and name in variable.attrs:
            unit = str(variable.attrs[name]).strip()
            return "" if unit.lower() in _NO_UNIT else unit
    return ""


def size_in(unit: str, target: str) -> float | None:
    """How many of the `target` make one `unit`, or None if they do not measure the same."""
    import cf_units

    for spelling in (unit.lower(), unit):  # "M/S" is not mega per siemens.
        try:
            with cf_units.suppress_errors():
                ratio = cf_units.Unit(spelling) / cf_units.Unit(target)
        except ValueError:
            continue
        if ratio.is_dimensionless():
            return float(ratio.convert(1.0, "1"))
    return None


def assume(variable: Any, unit: str, mend: str = "Give it a units attribute") -> None:
    warnings.warn(
        f"'{variable.name}' has no unit, so it is taken to be in {unit}. {mend} if that is wrong.",
        TransportWarning,
        stacklevel=2,
    )


def _known(variable: Any, unit: str, target: str) -> float:
    if (size := size_in(unit, target)) is None:
        raise InputError(
            f"The unit '{unit_of(variable)}' of '{variable.name}' cannot be converted to {target}. "
            "Check that this is the right variable, and spell its true unit as UDUNITS does."
        )
    return size


def metres(coordinate: Any) -> float:
    return _known(coordinate, unit_of(coordinate) or "m", "m")


def is_angular(velocity: Any) -> bool:
    """Whether it is a rate of longitude or latitude."""
    return bool(re.match("deg|rad", unit_of(velocity).lower()))


def speed(velocity: Any) -> float:
    """Its unit in m/s, or in rad/s if it `is_angular`."""
    unit = unit_of(velocity) or "m/s"
    if is_angular(velocity):
        return _known(velocity, re.sub("(?i)^deg(?![r])", "degree", unit), "rad/s")
    # UDUNITS reads "ms-1" as per millisecond, which no speed is.
    return _known(velocity, re.sub(r"^([ck]?m)s(\^|\*\*)?-1$", r"\1/s", unit), "m/s")
