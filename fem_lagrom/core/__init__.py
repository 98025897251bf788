"""What every stage shares: input checks, safe files, time grids and threads."""

from fem_lagrom.core.checks import DivergenceError, InputError, SlowPathWarning, TransportWarning

__all__ = ["DivergenceError", "InputError", "SlowPathWarning", "TransportWarning"]
