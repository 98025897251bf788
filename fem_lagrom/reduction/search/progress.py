"""Prints the progress of `reduce`, and formats its errors as percentages."""

import time
from collections.abc import Callable

from fem_lagrom.core.terminal import say
from fem_lagrom.core.times import Progress, no_progress

_DELAY = 5.0  # A progress bar appears only after this many seconds.


class Reporter:
    """Prints a line for each step. `stage(title)` starts a progress bar. None prints nothing."""

    def __init__(self, stage: Callable[[str], Progress] | None) -> None:
        self._stage = stage

    def line(self, text: str) -> None:
        if self._stage:
            say(text, error=True)

    def bar(self, title: str) -> Progress:
        """Return a bar that appears only once the work has taken some time."""
        if (stage := self._stage) is None:
            return no_progress
        due = time.monotonic() + _DELAY
        shown = None

        def report(share: float) -> None:
            nonlocal shown
            if shown is None and time.monotonic() > due:
                shown = stage(title)
            if shown:
                shown(share)

        return report


def percent(error: float, beside: float | None = None) -> str:
    """Write a relative error with two significant digits, such as "0.43%".

    It gets more digits if it would otherwise look equal to the tolerance that it stands `beside`.
    """
    if beside is not None and percent(error) == percent(beside):
        return f"{100 * error:.4g}%"
    if error == float("inf"):
        return "infinite"
    return f"{100 * error:,.0f}%" if error >= 0.995 else f"{100 * error:.2g}%"
