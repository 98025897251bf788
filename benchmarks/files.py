"""From a NetCDF file to the FTLE: against NumbaCS, as a series, and over the whole globe.

An argument names a file of u and v in degrees a day along lon, lat and time in days. With none,
it makes 14 weekly frames of eddies on a quarter-degree grid.
"""

import multiprocessing
import sys
import tempfile
import warnings
from functools import partial
from pathlib import Path

import netCDF4
import numpy as np
import xarray as xr
from harness import best_of, peak_megabytes, race, relative_gap, report, timed
from scipy.ndimage import gaussian_filter

import fem_lagrom as fl

warnings.simplefilter("ignore", fl.TransportWarning)
HORIZON = 30.0


def write_eddies(path: Path, lon: np.ndarray, lat: np.ndarray, days: np.ndarray) -> None:
    """They change linearly in time, so that every way to interpolate in time gives one flow."""
    noise = np.random.default_rng(0).normal(size=(2, len(lat), len(lon)))
    fields = gaussian_filter(noise, (0, 3, 3), mode="wrap")
    first, last = 0.12 * fields / np.std(np.gradient(fields[0]))
    with netCDF4.Dataset(path, "w") as file:
        units = {"time": "days since 2020-01-01", "lat": "degrees_north", "lon": "degrees_east"}
        for name, values in zip(units, (days, lat, lon), strict=True):
            file.createDimension(name, len(values))
            file.createVariable(name, "f8", name).units = units[name]
            file[name][:] = values
        for name in "uv":
            file.createVariable(name, "f4", tuple(units)).units = "degrees/day"
        for k, share in enumerate(np.linspace(0, 1, len(days))):
            north, east = np.gradient(first + share * (last - first))
            file["u"][k], file["v"][k] = -north, east


def against_numbacs(path: Path, interpolation: str, horizon: float, refine: int) -> None:
    from numbacs import flows
    from numbacs.diagnostics import ftle_grid_2D
    from numbacs.integration import flowmap_grid_2D

    def ours(steps: int) -> xr.Dataset:
        result = fl.gridded_ftle(
            path, horizon, steps=steps, interpolation=interpolation, refine=refine
        )
        return result.transpose("lon", "lat")

    def read() -> tuple[np.ndarray, ...]:
        with xr.open_dataset(path, decode_times=False) as file:
            data = file.transpose("time", "lon", "lat").isel(time=slice(4 + int(horizon / 7)))
            return tuple(
                np.array(data[n], float, order="C") for n in ("time", "lon", "lat", "u", "v")
            )

    def prepared(t: np.ndarray, x: np.ndarray, y: np.ndarray, *velocity: np.ndarray) -> tuple:
        if interpolation == "cubic":
            return flows.get_interp_arrays_2D(t, x, y, *velocity)
        return tuple((axis[0], axis[-1], len(axis)) for axis in (t, x, y)), *velocity

    # NumbaCS compiles a function for each set of data. That is left out of its time.
    held = prepared(*read())
    flow = (flows.get_flow_2D if interpolation == "cubic" else flows.get_flow_linear_2D)(*held)
    limit = ours(300)
    x, y, is_trusted = limit.lon.values, limit.lat.values, np.isfinite(limit.ftle.values)
    is_trusted &= limit.escaped.values == 0
    is_trusted[[0, -1]] = is_trusted[:, [0, -1]] = False

    def peer(method: str, tolerance: float) -> np.ndarray:
        data = read()
        prepared(*data)
        options = {"method": method, "rtol": tolerance, "atol": tolerance}
        ends = flowmap_grid_2D(flow, data[0][0], horizon, x, y, np.ones(1), **options)
        return ftle_grid_2D(ends, horizon, x[1] - x[0], y[1] - y[0])[is_trusted]

    def mine(steps: int) -> np.ndarray:
        return np.maximum(ours(steps).ftle.values[is_trusted], 0)  # NumbaCS clips.

    my_limit, their_limit = mine(2000), peer("dop853", 1e-8)
    counts = (round(20 * 1.15**k) for k in range(40))
    steps = next(n for n in counts if relative_gap(mine(n), my_limit) < 0.01)
    # NumbaCS's other method, LSODA, is slower here, and stalls where the velocity has kinks.
    method = "dop853"
    for tolerance in 10.0 ** -np.arange(4, 8, 0.5):
        if relative_gap(peer(method, tolerance), their_limit) < 0.01:
            break
    print(f"  {len(x)} x {len(y)} seeds; ours {steps} steps, NumbaCS {method} at {tolerance:.1g}")

    def gap(left: np.ndarray, right: np.ndarray) -> float:
        """NumbaCS measures stretching in degrees, and interpolates otherwise in time."""
        return 1 - np.corrcoef(left, right)[0, 1]

    title = f"FTLE from a file, {interpolation}, {horizon:g} days, refine={refine}, against NumbaCS"
    agreement = 0.2 if sys.argv[1:] else 0.01  # On our own eddies, neither difference matters.
    race(title, partial(mine, steps), partial(peer, method, tolerance), agreement, 5, gap)


def series(path: Path, refine: int) -> None:
    """Six of the single windows stand for all thirty."""
    first = fl.gridded_ftle(path, HORIZON)
    options = {"steps": first.steps, "refine": refine, "interpolation": "cubic"}
    starts = first.start + np.arange(30)
    fl.gridded_ftle(
        path, 6, every=1, last=starts[6], refine=2, interpolation="cubic"
    )  # It compiles.
    whole, together = timed(
        lambda: fl.gridded_ftle(path, HORIZON, every=1, last=starts[-1], **options)
    )
    singles, apart = timed(
        lambda: [fl.gridded_ftle(path, HORIZON, t, **options) for t in starts[4::5]]
    )
    gaps = []
    for single in singles:
        own = whole.sel(time=single.start)
        kept = (own.escaped + single.escaped == 0).values & np.isfinite(single.ftle.values)
        gaps.append(relative_gap(own.ftle.values[kept], single.ftle.values[kept]))
    title = f"A series of 30 windows, {refine} seeds to an edge, over 30 single ones"
    report(title, f"{together / apart / 5:.2f} of the time; {max(gaps):.1%} apart")


def movie(path: Path) -> None:
    last = fl.gridded_ftle(path, 7).start + 50
    result, computing = timed(lambda: fl.gridded_ftle(path, 7, every=0.5, last=last))
    field = fl.LagrangianField(result)
    with tempfile.TemporaryDirectory() as folder:
        drawing = timed(lambda: [field.save(f"{folder}/a.{kind}") for kind in ("png", "gif")])[1]
    title = f"A series of {len(field)} windows with its picture and its movie"
    report(title, f"{1 + drawing / computing:.1f} times the computation of {computing:.1f} s")


def one_particle(path: Path) -> None:
    flow = fl.open_flow(path)
    few, many = (
        best_of(partial(fl.trajectories, flow, [10, 10], 1, every=1, steps=steps), 1)
        for steps in (10, 1000)
    )
    report("One particle on the globe's grid, with 1,000 steps over 10", f"{many / few:.1f}")


def globe(path: Path) -> None:
    result, seconds = timed(lambda: fl.gridded_ftle(path, 10))
    title = f"The globe at a quarter degree, {result.ftle.size:,} seeds, 10 days"
    report(title, f"{peak_megabytes() / 1e3:.1f} GB; {seconds:.0f} s")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        lon, lat, whole = (
            np.arange(0, 360, 0.25),
            np.arange(-89.875, 90, 0.25),
            Path(folder, "g.nc"),
        )
        write_eddies(whole, lon, lat, np.arange(12.0))
        process = multiprocessing.get_context("spawn").Process(target=globe, args=[whole])
        process.start()
        process.join()
        one_particle(whole)
        source = Path(sys.argv[1]) if sys.argv[1:] else Path(folder, "eddies.nc")
        if not sys.argv[1:]:
            # Near the equator, NumbaCS's stretching in degrees is nearly that in metres.
            write_eddies(source, lon[:165], lat[308:413], 7.0 * np.arange(14))
        against_numbacs(source, "cubic", 14.0, 1)
        for kind in ("linear", "cubic"):
            against_numbacs(source, kind, HORIZON, 2)
        series(source, 1)
        series(source, 3)
        movie(source)
