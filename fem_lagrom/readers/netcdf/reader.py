"""The entry point of this package. It turns files and options into a `GriddedVelocity`.

1. `sources` opens the files as xarray datasets.
2. `variables` chooses the two components of the velocity.
3. `component` and `timeline` join the frames of each component into one series in time.
4. `search` finds the coordinates, and `recognise` builds a layout on them.
5. `moving_grids` and `land` adjust the arrays as they are read.
6. `divergence_check` tests the result against the physics.

Each step records its decision as a *fact*, which is a phrase for the user. `fem-lagrom inspect`
prints the facts, and every result keeps them as attributes.
"""

from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from natsort import natsorted

from fem_lagrom.core.checks import InputError, warn
from fem_lagrom.readers import units
from fem_lagrom.readers.clock import Clock
from fem_lagrom.readers.file_lists import summary_of_files
from fem_lagrom.readers.netcdf import divergence_check, moving_grids
from fem_lagrom.readers.netcdf.component import Component
from fem_lagrom.readers.netcdf.coordinates import CoordinatePair
from fem_lagrom.readers.netcdf.land import mark_land
from fem_lagrom.readers.netcdf.layouts.layout import GridLayout
from fem_lagrom.readers.netcdf.layouts.station import StationLayout
from fem_lagrom.readers.netcdf.recognise import RecognisedGrid, recognise
from fem_lagrom.readers.netcdf.search import CoordinateSearch
from fem_lagrom.readers.netcdf.sources import open_datasets, source_of
from fem_lagrom.readers.netcdf.variables import VelocityChoice, choose_velocity
from fem_lagrom.readers.options import ReadOptions
from fem_lagrom.readers.timeline import checked_gaps, describe_gaps

_STEADY = "one frame, which is taken for a steady flow"


@dataclass
class GriddedVelocity:
    """The two components of a velocity, with their layout and the clock of their times."""

    components: Sequence[Component]
    layout: GridLayout
    clock: Clock
    options: ReadOptions
    facts: dict[str, str]
    """What was decided about the files, in words."""
    crs: str
    """The map projection of the layout's x and y, as WKT. It is empty if there is none."""
    _files: ExitStack

    @property
    def times(self) -> np.ndarray:
        return self.components[0].times

    @property
    def missing_spans(self) -> np.ndarray:
        """The times (n, 2) between which frames are missing, unless the user bridges them."""
        return checked_gaps(self.times, self.options.gaps)

    def attributes(self) -> dict[str, str]:
        """Record how the files were read, for the attributes of a result."""
        recorded = {f"input_{name}": text for name, text in self.facts.items()}
        return recorded | ({"crs_wkt": self.crs} if self.crs else {})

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
        choice = choose_velocity(files.enter_context(open_datasets(source)), options)
        _require_natural_order(choice, options)
        u = Component(choice.datasets, choice.names[0], options)
        v = Component(choice.datasets, choice.names[1], options, u.clock)
        _require_same_times(u, v)
        signed = _apply_signs([u, v], choice.signs)

        grids = [d for d in choice.datasets if not set(choice.names) & set(d.data_vars)]
        searches = [
            CoordinateSearch(u, "u", [v.dataset, *grids], options),
            CoordinateSearch(v, "v", [u.dataset, *grids], options),
        ]
        found = recognise(searches, options)
        clock = _clock([u, v], found.layout)
        facts = {
            "files": _files_fact(choice.datasets),
            "velocity": _velocity_fact(choice, signed, u, options),
            "coordinates": _coordinates_fact(found),
            **found.facts,
            "motion": moving_grids.follow(
                [u, v], found.stored, found.centre_dims, options.moving_grid
            ),
            "units": _units_fact([u, v], found.stored),
            "times": _times_fact(u, clock),
            "overlaps": _check_overlaps([u, v], found.layout, clock, options),
            "gaps": _check_gaps(u, clock, options),
        }
        if not isinstance(found.layout, StationLayout):
            facts["land"] = mark_land(searches, found, options.land)
            facts["divergence"] = divergence_check.check_divergence([u, v], found, signed)
        crs = found.crs.to_wkt() if found.crs else ""
        return GriddedVelocity([u, v], found.layout, clock, options, facts, crs, files.pop_all())


def _apply_signs(pair: Sequence[Component], signs: Sequence[float]) -> list[str]:
    """Reverse each component whose sign is negative, and return the names with those signs."""
    names = []
    for component, sign in zip(pair, signs, strict=True):
        if sign < 0:
            component.adjustments.append(lambda _, array: -array)
        names.append(f"-{component.name}" if sign < 0 else component.name)
    return names


def _require_same_times(u: Component, v: Component) -> None:
    slack = 1e-3 * (np.diff(u.times).min() if len(u.times) > 1 else 1e-6 * abs(u.times[0]))
    if len(u.times) != len(v.times) or np.abs(u.times - v.times).max() > slack:
        covers = [
            f"'{c.name}' has {len(c.times)} from {u.clock.date(c.times[0])} to "
            f"{u.clock.date(c.times[-1])}"
            for c in (u, v)
        ]
        raise InputError(
            f"The components' times differ: {', and '.join(covers)}. Add the missing files, or "
            "give both the same times with `times`."
        )


def _clock(pair: Sequence[Component], layout: GridLayout) -> Clock:
    """Choose the clock of the result, once the units are known to fit together.

    Data that have no units at all are taken as they are.
    """
    u = pair[0]
    lengths = [] if isinstance(layout, StationLayout) else _length_units(layout.coordinates)
    speeds = [units.unit_of(component.variable) for component in pair]
    if not (any(lengths) or any(speeds) or u.clock.unit):
        return u.clock
    _require_units(pair, layout.coordinates, lengths)
    speed = units.speed_unit(u.variable)
    _require_one_system(u, speed, lengths)
    if u.clock.unit and units.in_frames(u.clock.unit) == units.in_frames(speed):
        return u.clock
    return Clock("frame" if units.in_frames(speed) else "s")


def _length_units(place: CoordinatePair) -> list[str]:
    return ["degrees" if place.is_geographic else units.unit_of(each) for each in place.both]


def _require_units(pair: Sequence[Component], place: CoordinatePair, lengths: list[str]) -> None:
    """Refuse a velocity, a length or a time that has no unit, where the others have one."""
    for component in pair:
        if not units.unit_of(component.variable):
            raise units.lacks_unit(component.variable, "velocity_unit", "m/s")
    for coordinate, unit in zip(place.both, lengths, strict=False):
        if not unit:
            raise units.lacks_unit(coordinate, "length_unit", "m")
    u = pair[0]
    if len(u.times) > 1 and not u.clock.unit and not units.in_frames(units.speed_unit(u.variable)):
        raise InputError(
            f"The times in '{u.time_name}' have no unit. Give it, as in `time_unit='s'` or "
            "`time_unit='days since 2020-01-01'`."
        )


def _require_one_system(u: Component, speed: str, lengths: list[str]) -> None:
    """Refuse pixels or frames, which have no known size, beside metres or seconds."""
    length = next(iter(lengths), "")
    time = u.clock.unit
    mixes_pixels = any(units.in_pixels(each) != units.in_pixels(speed) for each in lengths)
    mixes_frames = time and units.in_frames(time) != units.in_frames(speed)
    if mixes_pixels or (mixes_frames and len(u.times) > 1):
        raise InputError(
            f"'{u.name}' is in {speed}, but lengths are in '{length}' and times in '{time}'. Give "
            "their sizes with `velocity_unit`, `length_unit` or `time_unit`, as in "
            "`length_unit='0.05 mm'` or `time_unit='0.002 s'`."
        )


def _check_overlaps(
    pair: Sequence[Component], layout: GridLayout, clock: Clock, options: ReadOptions
) -> str:
    """Refuse runs that disagree, unless one is a newer forecast, and return the fact."""
    if not pair[0].overlaps:
        return "none"
    kept = f"the run that starts {options.overlap or 'last'} is used"
    for component, dims in zip(pair, layout.dims, strict=True):
        if (found := component.disagreement(dims)) is None:
            continue
        overlap, difference = found
        used = component.source(overlap.used)
        dropped = component.source(overlap.dropped)
        where = f"Two runs in '{used}'" if used == dropped else f"'{used}' and '{dropped}'"
        conflict = (
            f"{where} both hold '{component.name}' at {clock.date(overlap.used.time)}, and differ "
            f"there by {difference:.0%}"
        )
        if options.overlap is None and (overlap.start_together or len(component.times) == 1):
            raise InputError(
                f"{conflict}. They start together, as the members of an ensemble do. Give only one "
                "of them, or choose with `overlap='first'` or `overlap='last'`. If their times are "
                "wrong, give the true ones with `times`."
            )
        if options.overlap is None and not component.is_forecast(overlap.used):
            raise InputError(
                f"{conflict}. Use the run that starts last with `overlap='last'`, or keep the "
                "earlier run with `overlap='first'`."
            )
        return f"runs that share a time differ by up to {difference:.0%}; {kept}"
    return "runs repeat some frames and agree on them, so they are joined"


def _check_gaps(u: Component, clock: Clock, options: ReadOptions) -> str:
    """Warn or refuse if frames are missing, as when a file was left out, and return the fact."""
    if not (where := describe_gaps(u.times, clock.date)):
        return "none in time"
    if options.gaps == "refuse":
        raise InputError(f"Frames are missing {where}. Add them, or pass `gaps='bridge'`.")
    if options.gaps is None:
        warn(
            f"Frames are missing {where}, so a file may have been left out. Particles that cross "
            "the gap are flagged. To trust the interpolation across it, pass `gaps='bridge'`."
        )
    return f"frames are missing {where}; the velocity is interpolated across"


def _require_natural_order(choice: VelocityChoice, options: ReadOptions) -> None:
    """Refuse `times` for files in the shell's order, which has out_10 before out_2."""
    if not options.times:
        return
    names = [source_of(d) for d in choice.datasets if choice.names[0] in d.data_vars]
    if names == sorted(names) != natsorted(names):
        raise InputError(
            "`times` follows the order in which the files are given, and that is not the order of "
            "the numbers in their names. List them in the order of time, or give a quoted pattern."
        )


def _files_fact(datasets: Sequence[Any]) -> str:
    formats = dict.fromkeys(dataset.encoding.get("format", "xarray") for dataset in datasets)
    return f"{summary_of_files(list(map(source_of, datasets)))} ({', '.join(formats)})"


def _velocity_fact(
    choice: VelocityChoice, signed: Sequence[str], u: Component, options: ReadOptions
) -> str:
    text = ",".join(signed)
    if u.is_between_levels:
        wanted = ", ".join(f"{dim} = {value}" for dim, value in options.select.items())
        text += f" interpolated to {wanted}, with the nearest level"
    for dim, index in u.levels.items():
        value = u.dataset.variables.get(dim)
        has_value = value is not None and value.ndim == 0
        text += (
            f" at {dim} = {value.values!s:.8} (#{index})" if has_value else f" at {dim} #{index}"
        )
    level = u.variable.attrs.get("GRIB_typeOfLevel")
    if level in u.dataset.variables and level not in u.levels and not u.dataset[level].ndim:
        text += f" at {level} = {float(u.dataset[level]):g}"
    return text + f"; not used: {' and '.join(choice.alternatives)}" * bool(choice.alternatives)


def _coordinates_fact(found: RecognisedGrid) -> str:
    stored = found.stored
    used = found.layout.coordinates
    shown = stored.both
    if stored.is_geographic and stored.y.ndim == 2:  # Dry tiles may hold 0 or -999.
        is_real = (abs(stored.y) < 90.001) & ((stored.x != 0) | (stored.y != 0))
        shown = stored.x.where(is_real), stored.y.where(is_real)
    ranges = [
        f"{c.name} from {np.nanmin(c.values):.6g} to {np.nanmax(c.values):.6g}" for c in shown
    ]
    surface = "on a sphere" if used.is_geographic else "on a plane"
    if used.x.ndim != stored.x.ndim and used.is_geographic:
        surface += ", through the file's map projection"
    return f"{' and '.join(ranges)}, {surface}" + (f" ({found.crs.name})" if found.crs else "")


def _units_fact(pair: Sequence[Component], place: CoordinatePair) -> str:
    speeds = [units.unit_of(c.variable) and units.speed_unit(c.variable) for c in pair]
    lengths = units.unit_of(place.x) or ("degrees, by their names" if place.is_geographic else "")
    return (
        f"velocity in {' and '.join(dict.fromkeys(s or 'no stated unit' for s in speeds))}; "
        f"coordinates in {lengths.removesuffix('_east') or 'no stated unit'}"
    )


def _times_fact(u: Component, clock: Clock) -> str:
    if len(u.times) == 1:
        return clock.summary(u.times) if u.time_name else _STEADY
    is_usual = clock.calendar == "standard" or "gregorian" in clock.calendar
    calendar = "" if is_usual else f" ({clock.calendar} calendar)"
    source = f"from {u.time_name} in {clock.units or 'no stated unit'}{calendar}"
    return f"{clock.summary(u.times)}, {source}"
