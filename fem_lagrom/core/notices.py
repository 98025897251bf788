"""The warning that the readers of files give when they must guess, or when the data need care."""

import warnings

from fem_lagrom.core.checks import TransportWarning


def warn(message: str) -> None:
    """Give a `TransportWarning`, which the commands print as one plain line."""
    warnings.warn(message, TransportWarning, stacklevel=3)
