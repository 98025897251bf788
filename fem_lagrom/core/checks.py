"""Our exceptions and warnings, and the checks of input that every stage uses."""

import difflib
import math
import os
import warnings
from collections.abc import Iterable
from functools import cache
from numbers import Integral, Real
from pathlib import Path


class InputError(ValueError):
    """The input is not valid. The message names the cause and says how to fix it."""


class DivergenceError(RuntimeError):
    """A solution stopped being finite, or Newton's method found none."""


class TransportWarning(UserWarning):
    """A Lagrangian field needs care: particles left the domain, or frames are too sparse."""


class SlowPathWarning(UserWarning):
    """A part of an equation is evaluated correctly but slowly. The message says why."""


class StudyWarning(UserWarning):
    """Something that whoever runs a command should know, but that does not stop it."""


def unknown(kind: str, name: object, choices: Iterable[object]) -> InputError:
    """Return the error for a name that is not among the choices, with the nearest one suggested."""
    names = [str(choice) for choice in choices]
    nearest = difflib.get_close_matches(str(name), names, n=1)
    hint = f" Did you mean '{nearest[0]}'?" if nearest else ""
    return InputError(f"Unknown {kind} '{name}'.{hint} Choose from: {', '.join(names) or 'none'}.")


def finite(name: str, value: object) -> float:
    """Return the value as a float, or raise an error about `name` if it is not a finite number."""
    if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
        raise InputError(f"{name} must be a finite number, not {value!r}.")
    return float(value)


def positive(name: str, value: object, *, or_zero: bool = False) -> float:
    """Return the value as a float, or raise an error about `name` if it is not positive."""
    number = finite(name, value)
    if number < 0 or (number == 0 and not or_zero):
        raise InputError(f"{name} must be positive{' or zero' * or_zero}, not {value!r}.")
    return number


def count(name: str, value: object, least: int = 1) -> int:
    """Return the value as an int, or raise an error if it is not a whole number from `least` on."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def leading(modes: slice, available: int) -> int:
    """Return r for a slice [:r] of the `available` modes, and refuse any other slice."""
    if not isinstance(modes, slice) or modes.start not in (None, 0) or modes.step not in (None, 1):
        raise InputError("Only leading modes can be kept: slice with [:r].")
    r = available if modes.stop is None else count("r", modes.stop)
    if r > available:
        raise InputError(f"r = {r} is more than the {available} modes there are. Lower r.")
    return r


def nonzero_horizon(value: object) -> float:
    """Return the horizon as a float. It is negative for a field that looks backward in time."""
    horizon = finite("horizon", value)
    if horizon == 0:
        raise InputError("horizon must not be zero: use T > 0 forward or T < 0 backward in time.")
    return horizon


def _setting(name: str, default: float) -> float:
    try:
        return float(os.environ.get(name) or default)
    except ValueError:
        raise InputError(f"{name} must be a number, not '{os.environ[name]}'.") from None


def is_large(unknowns: float) -> bool:
    """Tell whether a problem is too large for one rank to hold whole.

    Smaller problems are faster if each rank repeats them, because that saves messages.
    """
    return unknowns > _setting("FEM_LAGROM_LARGE", 200_000)


def machine_memory() -> float:
    """Return bytes of memory: FEM_LAGROM_MEMORY in GB, or else the machine's or the container's."""
    return 1e9 * _setting("FEM_LAGROM_MEMORY", _installed_memory() / 1e9)


@cache
def _installed_memory() -> float:
    total = float(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    limit = Path("/sys/fs/cgroup/memory.max")
    if limit.exists() and (text := limit.read_text().strip()).isdigit():
        return min(total, float(text))
    return total


def require_memory(size: float, purpose: str, fix: str) -> None:
    """Refuse work that needs `size` bytes if this machine has fewer, and suggest the `fix`."""
    if size > (available := machine_memory()):
        raise InputError(
            f"{purpose} would need about {size / 1e9:,.1f} GB of memory, "
            f"and this machine has {available / 1e9:,.1f} GB. {fix}"
        )


def warn(message: str) -> None:
    """Give a `TransportWarning`, which the commands print as one plain line."""
    warnings.warn(message, TransportWarning, stacklevel=3)
