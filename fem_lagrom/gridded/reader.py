"""The entry point of the reader: from files and options to velocity components on a layout."""

from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from fem_lagrom.core.checks import InputError
from fem_lagrom.gridded import units
from fem_lagrom.gridded.clock import Clock
from fem_lagrom.gridded.component import Choices, Component
from fem_lagrom.gridded.layout import Layout
from fem_lagrom.gridded.options import ReadOptions
from fem_lagrom.gridded.recognise import layout_of
from fem_lagrom.gridded.sources import opened, velocity_names


@dataclass
class GriddedVelocity:
    """The two components of a velocity, the grid that they lie on, and the clock of their times."""

    components: Sequence[Component]
    layout: Layout
    clock: Clock
    options: ReadOptions
    _files: ExitStack
    crs: str = ""

    @property
    def times(self) -> np.ndarray:
        return self.components[0].times

    def attributes(self) -> dict[str, str]:
        """How the files were read, for the attributes of a result."""
        return {"input_velocity": ", ".join(each.name for each in self.components)}

    def close(self) -> None:
        """Close the files. They open again by themselves if another frame is read."""
        self._files.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def read_velocity(source: Any, options: ReadOptions) -> GriddedVelocity:
    """Read a path, an xarray Dataset, or a list of them."""
    with ExitStack() as files:
        datasets = files.enter_context(opened(source))
        choices = Choices(options.select, options.time_axis, options.time_unit)
        pair = _components(datasets, options.velocity, choices)
        degree = 3 if options.interpolation == "cubic" else 1
        layout = layout_of(pair, datasets, degree, options.components)
        return GriddedVelocity(pair, layout, _clock(pair, layout), options, files.pop_all())


def _components(
    datasets: Sequence[Any], names: Sequence[str] | None, choices: Choices
) -> list[Component]:
    first, second = velocity_names(datasets, names)
    u = Component(datasets, first, choices)
    v = Component(datasets, second, choices, u.clock)
    slack = 1e-3 * (np.diff(u.times).min() if len(u.times) > 1 else 1e-6 * abs(u.times[0]))
    if len(u.times) != len(v.times) or np.abs(u.times - v.times).max() > slack:
        covers = [
            f"'{c.name}' has {len(c.times)} from {u.clock.date(c.times[0])} to "
            f"{u.clock.date(c.times[-1])}"
            for c in (u, v)
        ]
        raise InputError(f"The components' times differ: {', and '.join(covers)}. Add the rest.")
    return [u, v]


def _clock(pair: Sequence[Component], layout: Layout) -> Clock:
    """It warns of every unit that is assumed. Data with no units at all need none."""
    u, place = pair[0], layout.coordinates
    measured = [(component.variable, "m/s") for component in pair]
    if not place.is_geographic:
        measured += [(place.x, "m"), (place.y, "m")]
    if not (place.is_geographic or u.clock.unit or any(units.unit_of(v) for v, _ in measured)):
        return u.clock
    for variable, unit in measured:
        if not units.unit_of(variable):
            units.assume(variable, unit)
    if not u.clock.unit and u.time is not None:
        units.assume(u.time, "seconds", "Give its unit with --time-unit")
    return u.clock if u.clock.unit else Clock("s")
