"""`LagrangianField`: the result of a diagnostic, which saves and draws itself."""

import copy
import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import meshio
import numpy as np

from fem_lagrom.core.checks import InputError
from fem_lagrom.core.parallel.ranks import on_root
from fem_lagrom.core.storage.files import PathLike, check_header, replacing
from fem_lagrom.readers.clock import Clock
from fem_lagrom.readers.netcdf.sources import open_datasets
from fem_lagrom.transport.chart import Chart, chart_of
from fem_lagrom.transport.curves.curves import Curves
from fem_lagrom.transport.curves.surface import Surface
from fem_lagrom.transport.datasets import Places, dataset_of
from fem_lagrom.transport.pictures import drawing
from fem_lagrom.transport.pictures.canvas import canvas_of
from fem_lagrom.transport.pictures.movie import Scene, save_movie
from fem_lagrom.transport.seeds import Description, Field
from fem_lagrom.transport.windows import Window

_VTK_CELLS = {2: "line", 3: "triangle", 4: "tetra"}


class LagrangianField:
    """The result of a diagnostic, for one window or a series: `field[k]` is one window.

    Under MPI every rank must make it and call `save`, and each rank holds the whole field.

    Args:
        result: What `compute` or `gridded_ftle` returned, or the path of a NetCDF file that
            `save` or a command wrote. Any other scalar Function is accepted too.
        escaped: For a Function, a field that is 1 where the values cannot be trusted. By default
            it is the diagnostic's own `escaped`.

    Attributes:
        name: The name of the diagnostic, such as "ftle".
        points: The coordinates (points, axes) at which the values lie.
        doubts: Why the flow itself cannot be trusted, as for a reduced model beyond its limits.
    """

    chart: Chart
    _description: Description
    _fields: list[Field]  # One for each window, at the points of the chart.
    _dataset: Any = None  # The Dataset that was given, which may hold more variables.
    _functions: Sequence[Any] = ()  # The Functions that were given.

    def __init__(self, result: Any, *, escaped: Any = None) -> None:
        if isinstance(result, LagrangianField):
            self.chart = result.chart
            self._description = result._description
            self._fields = result._fields
            self._dataset = result._dataset
            self._functions = result._functions
        elif isinstance(result, str | os.PathLike):
            self._read_dataset(_stored_dataset(result))
        elif hasattr(result, "attrs"):
            self._read_dataset(result)
        else:
            self._read_functions(result, escaped)
        self.name = self._description.name
        self.doubts = self._description.doubts
        self.points = self.chart.coordinates

    def _read_dataset(self, result: Any) -> None:
        name = result.attrs.get("diagnostic", "ftle")
        is_whole = {name, "escaped"} <= set(getattr(result, "data_vars", ()))
        if not (is_whole and {"x_axis", "horizon"} <= set(result.attrs)):
            raise InputError("Give the whole Dataset that the diagnostic returned, or a Function.")
        self._dataset = result
        self._description = _description_in(result, name)
        self.chart, in_order = chart_of(result)
        series = result if "time" in result.dims else result.expand_dims("time")
        is_flagged = in_order(series["escaped"]) != 0
        reasons = is_flagged * np.maximum(in_order(series.get("reason", series["escaped"])), 1)
        columns = [in_order(series[f"end_{axis}"]) for axis in "xyz" if f"end_{axis}" in series]
        ends = np.stack(columns, axis=-1) if columns else [None] * len(reasons)
        self._fields = list(map(Field, in_order(series[name]), reasons, ends))

    def _read_functions(self, result: Any, escaped: Any) -> None:
        is_series = isinstance(result, Sequence)
        functions = list(result) if is_series else [result]
        if not functions or not all(hasattr(each, "function_space") for each in functions):
            raise InputError("Give the whole Dataset that the diagnostic returned, or a Function.")
        space = functions[0].function_space()
        if any(each.function_space() != space for each in functions):
            raise InputError("The fields of a series must belong to one function space.")
        from fem_lagrom.transport.finite_element import surfaces  # It loads Firedrake.

        self._functions = functions
        descriptions = list(map(_description_on, functions))
        windows = [each.windows[0] for each in descriptions]
        self._description = descriptions[0]._replace(windows=windows, is_series=is_series)
        self.chart = surfaces.chart_of_space(space)
        self._fields = [surfaces.whole_field(each, escaped) for each in functions]

    def __len__(self) -> int:
        return len(self._fields)

    def __getitem__(self, k: int) -> "LagrangianField":
        one = copy.copy(self)
        windows = [self._description.windows[k]]
        one._description = self._description._replace(windows=windows, is_series=False)
        one._fields = [self._fields[k]]
        one._functions = self._functions and [self._functions[k]]
        if self._dataset is not None and self._description.is_series:
            one._dataset = self._dataset.isel(time=k).assign_attrs(start=windows[0].start)
        return one

    def __iter__(self) -> Iterator["LagrangianField"]:
        return (self[k] for k in range(len(self)))

    def __repr__(self) -> str:
        windows = f", the first of {len(self)} windows" * (len(self) > 1)
        return f"LagrangianField({self._title}{windows}, at {len(self.points):,} points)"

    @property
    def _only(self) -> Field:
        if len(self) > 1:
            raise InputError(
                "This is a series. Pick one of its fields, as in result.isel(time=0) or field[0]."
            )
        return self._fields[0]

    @property
    def values(self) -> np.ndarray:
        """The value at each of the `points`, which is NaN on land."""
        return self._only.values

    @property
    def escaped(self) -> np.ndarray:
        """Whether each value is flagged, and so cannot be trusted."""
        return self._only.reasons != 0

    @property
    def trusted_values(self) -> np.ndarray:
        """The `values`, with NaN in place of those that are flagged."""
        return np.where(self.escaped, np.nan, self.values)

    @property
    def ends(self) -> np.ndarray | None:
        """For the LAVD, the Cartesian points (points, axes) at which the particles end."""
        return self._only.ends

    @property
    def dates(self) -> list[str]:
        """The start of each window, as text."""
        return [self._description.clock.date(each.start) for each in self._description.windows]

    @property
    def surface(self) -> Surface:
        """The triangles between the points, on which curves are traced."""
        return self.chart.surface

    def to_dataset(self) -> Any:
        """Return an xarray Dataset, in the format of the NetCDF files that the commands write."""
        if self._dataset is not None:
            return self._dataset
        chart = self.chart
        places = Places.of_mesh(chart.coordinates, chart.simplices, chart.labels, chart.domain)
        return dataset_of(self._description, places, enumerate(self._fields))

    def to_function(self) -> Any:
        """Return a Function with the attribute `escaped`, or for a series a list of them.

        A result from files gets a new mesh between its points, on which it is linear. Degrees
        become Cartesian points on the sphere. A periodic plane is refused, as that mesh has edges.
        """
        functions = list(self._functions)
        if not functions:
            domain = self.chart.domain
            if not domain.radius and np.isfinite(domain.periods).any():
                raise InputError(
                    "This field is periodic, and a new mesh between its points would not be. Use "
                    "the field itself, as in ridges(field), or its to_dataset()."
                )
            from fem_lagrom.transport.finite_element import seeds, surfaces

            space, points = surfaces.linear_space_on(self.chart)
            for one in self:
                values, reasons, ends = one._only
                if ends is not None:
                    ends = ends[points] / self.chart.unit
                own = Field(values[points], reasons[points], ends)
                functions.append(seeds.function_of(space, one._description, own))
        return functions if self._description.is_series else functions[0]

    def save(self, path: PathLike, curves: Curves | Sequence[Curves] | None = None) -> None:
        """Write NetCDF (.nc), a mesh for ParaView (.vtu), a picture (.png) or a movie (.gif).

        A picture shows the first window, and a movie shows them all. Both show any `curves`, which
        for a series are a list with those of each window.
        """
        if curves is not None and Path(path).suffix.lower() in (".vtu", ".nc", ".nc4"):
            raise InputError(
                f"'{path}' cannot hold curves. Leave them out, and write them with curves.save."
            )
        comm = self._functions[0].function_space().comm if self._functions else None
        on_root(comm, lambda: write_field(self, Path(path), curves))

    def plot(
        self,
        axes: Any = None,
        *,
        curves: Curves | None = None,
        limits: tuple[float, float] | None = None,
        cmap: str = "viridis",
    ) -> Any:
        """Draw a map of the first window, with its land and its flags, and return the axes.

        A region around a pole is seen from above, and a volume is cut through its middle.

        Args:
            axes: Matplotlib axes. By default they are those of a new figure.
            curves: Ridges or vortex boundaries, to draw on the map.
            limits: The values at the two ends of the colour bar.
            cmap: The name of a Matplotlib colour map.
        """
        if curves is not None and not isinstance(curves, Curves):
            raise InputError(
                f"curves must be one set of Curves, not a {type(curves).__name__}. From a list "
                "with a set for each window, pass the first."
            )
        if axes is None:
            from matplotlib import pyplot

            axes = drawing.new_axes(canvas_of(self.chart), make_figure=pyplot.figure)
            drawing.add_legend(axes.figure, draw_window(self, axes, curves, limits, cmap))
        elif keys := draw_window(self, axes, curves, limits, cmap):
            axes.legend(handles=keys, loc="lower left", fontsize="small")
        return axes

    @property
    def _label(self) -> str:
        unit = self._description.unit
        name = self.name.replace("_", " ") if "_" in self.name else self.name.upper()
        return name + f" ({unit})" * (unit != "1")

    @property
    def _title(self) -> str:
        start, horizon, _ = self._description.windows[0]
        if np.isnan(start):
            return self.name
        clock = self._description.clock
        over = "" if self.name == "ile" else f" over {clock.length(horizon)}"
        doubt = ", untrusted: see its doubts" if self.doubts else ""
        return f"{self.name.upper()} from {clock.date(start)}{over}{doubt}"


def _stored_dataset(path: PathLike) -> Any:
    if Path(path).suffix.lower() in (".vtu", ".png", ".gif"):
        raise InputError(f"'{path}' cannot be read back as a field. Save the field as a .nc file.")
    with open_datasets(path) as (result, *_):
        if "format" in result.attrs:
            check_header(result.attrs, "ftle", path)
        elif "horizon" not in result.attrs:
            raise InputError(f"'{path}' holds no result of a diagnostic. Compute its FTLE first.")
        return result.load()


def _description_in(result: Any, name: str) -> Description:
    """Read the description of a Dataset, whose times xarray may have decoded."""
    about = result.attrs
    clock = Clock(about.get("time_units", ""), about.get("calendar", "standard"))
    times = np.atleast_1d(result["time"].values if "time" in result else about.get("start", 0.0))
    read: Any = {"f": float, "m": clock.duration}.get(times.dtype.kind, clock.instant)
    return Description(
        name=name,
        long_name=result[name].attrs.get("long_name", name),
        unit=result[name].attrs.get("units", "1"),
        windows=[Window(read(time), about["horizon"], about.get("steps", 0)) for time in times],
        is_series="time" in result.dims,
        clock=clock,
        reading={},
        doubts=(about["doubts"],) if "doubts" in about else (),
    )


def _description_on(function: Any) -> Description:
    """Return the description of a Function. One that no diagnostic made has no times."""
    name = function.name()
    plain = Description(name, name, "1", [Window(np.nan, np.nan, 0)], False, Clock(), {})
    return getattr(function, "description", plain)


def colour_limits(field: LagrangianField) -> tuple[float, float]:
    """Return limits that suit the trusted values of all the windows."""
    trusted = [each.values[each.reasons == 0] for each in field._fields]
    return drawing.limits_of(np.concatenate(trusted))


def draw_window(
    field: LagrangianField,
    axes: Any,
    curves: Curves | None,
    limits: tuple[float, float] | None = None,
    cmap: str = "viridis",
) -> list[Any]:
    """Draw the first window, and return the keys for a legend."""
    first = field[0]
    limits = colour_limits(field) if limits is None else limits
    canvas = canvas_of(field.chart)
    return drawing.draw_panel(
        axes, canvas, first.values, first.escaped, field._title, field._label, limits, cmap, curves
    )


def write_field(
    field: LagrangianField, path: Path, curves: Curves | Sequence[Curves] | None = None
) -> None:
    """Do the work of `save` in this process alone."""
    suffix = path.suffix.lower()
    if suffix in (".png", ".gif"):
        _write_picture(field, path, curves)
    elif suffix == ".vtu":
        with replacing(path) as partial:
            _vtu_mesh(field).write(partial, "vtu")
    elif suffix in (".nc", ".nc4"):
        with replacing(path) as partial:
            field.to_dataset().to_netcdf(partial)
    else:
        raise InputError(f"A field is saved as .nc, .vtu, .png or .gif, but not as '{path}'.")


def _write_picture(
    field: LagrangianField, path: Path, curves: Curves | Sequence[Curves] | None
) -> None:
    """Draw all the windows in a .gif, or else the first, in colours that suit them all."""
    each_curves = curves if isinstance(curves, Sequence) else [curves] * len(field)
    if len(each_curves) != len(field):
        raise InputError(f"Give one set of curves for each of the {len(field)} windows.")
    canvas = canvas_of(field.chart)
    if path.suffix.lower() == ".gif":
        scenes = [
            Scene(one.values, one.escaped, one._title, lines)
            for one, lines in zip(field, each_curves, strict=True)
        ]
        save_movie(canvas, scenes, field._label, colour_limits(field), path)
    else:
        axes = drawing.new_axes(canvas)
        drawing.add_legend(axes.figure, draw_window(field, axes, each_curves[0]))
        drawing.save_picture(axes.figure, path)


def _vtu_mesh(field: LagrangianField) -> meshio.Mesh:
    points, cells, nodes = field.chart.open_mesh()
    kind = _VTK_CELLS[cells.shape[1]]
    if field.chart.is_grid:
        n = nodes.reshape(field.chart.shape)
        cells = np.stack([n[:-1, :-1], n[1:, :-1], n[1:, 1:], n[:-1, 1:]], -1).reshape(-1, 4)
        kind = "quad"
    data = {
        field.name: field.values[nodes],
        "escaped": field.escaped[nodes].astype(np.int8),
        "reason": field._only.reasons[nodes].astype(np.int8),
    }
    return meshio.Mesh(np.pad(points, ((0, 0), (0, 3 - points.shape[1]))), [(kind, cells)], data)
