"""Tools that every stage shares: input checks, safe files, formulas, threads and compiled loops."""

from fem_lagrom.core.checks import DivergenceError, InputError, SlowPathWarning, TransportWarning

__all__ = ["DivergenceError", "InputError", "SlowPathWarning", "TransportWarning"]
