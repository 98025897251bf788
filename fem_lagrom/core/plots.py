"""Matplotlib, imported only when something is drawn."""

from typing import Any


def axes_or_new(axes: Any) -> Any:
    if axes is not None:
        return axes
    from matplotlib import pyplot

    return pyplot.subplots(layout="constrained")[1]


def plot_energy(times: Any, energy: Any, axes: Any, style: dict[str, Any]) -> Any:
    axes = axes_or_new(axes)
    axes.plot(times, energy, **style)
    axes.set(xlabel="time", ylabel="energy")
    return axes
