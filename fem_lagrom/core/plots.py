"""Drawing on Matplotlib axes. Matplotlib is imported only when something is drawn."""

from collections.abc import Sequence
from typing import Any

import numpy as np

PICTURE_MARK = "fem-lagrom"
"""The metadata of our pictures and movies hold this text."""


def axes_or_new(axes: Any) -> Any:
    """Return the given axes, or those of a new figure if they are None."""
    if axes is not None:
        return axes
    from matplotlib import pyplot

    return pyplot.subplots(layout="constrained")[1]


def plot_energy(times: Any, energy: Any, axes: Any, style: dict[str, Any]) -> Any:
    """Draw the energy against the time, and return the axes."""
    axes = axes_or_new(axes)
    axes.plot(times, energy, **style)
    axes.set(xlabel="time", ylabel="energy")
    return axes


def as_scalar(values: np.ndarray, dimension: int) -> np.ndarray:
    """Return a gridded field, or its magnitude if it is a vector."""
    return np.linalg.norm(values, axis=-1) if values.ndim > dimension else values


def colour_scale(fields: Sequence[np.ndarray]) -> dict[str, Any]:
    """Return one colour-blind-safe scale for all fields, centred on zero if they change sign."""
    values = np.concatenate([field[np.isfinite(field)] for field in fields] + [np.empty(0)])
    low, high = np.quantile(values, [0.001, 0.999]) if values.size else (0.0, 1.0)
    if min(-low, high) > 0.2 * (limit := max(-low, high)):
        return {"cmap": "RdBu_r", "vmin": -limit, "vmax": limit}
    return {"cmap": "viridis", "vmin": low, "vmax": high}


def draw_grid(
    axes: Any,
    grid: Sequence[np.ndarray],
    values: np.ndarray,
    labels: Sequence[str] = "xy",
    **style: Any,
) -> Any:
    """Draw values[ix] as a line or values[ix, iy] as a map, and return the artist."""
    values = as_scalar(values, len(grid))
    if len(grid) == 1:
        axes.set(xlabel=labels[0])
        return axes.plot(grid[0], values, **style)[0]
    axes.set(xlabel=labels[0], ylabel=labels[1], aspect="equal", facecolor="0.8")
    return axes.pcolormesh(*grid, values.T, **colour_scale([values]) | {"rasterized": True} | style)
