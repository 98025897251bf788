"""From an ocean model's file to attracting lines, eddies and drifting particles.

Name your own file of currents, as in `python ocean_file.py currents.nc`. With none, the demo
writes one in which eddies drift westward past an island. It needs no Firedrake.
"""

import sys

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr

import fem_lagrom as fl


def write_currents(path):
    days = np.arange(21.0)
    lat = np.linspace(-40, -33, 57)
    lon = np.linspace(5, 16, 89)
    t, y, x = np.meshgrid(days, lat, lon, indexing="ij")
    psi = 0.0
    for east, north, spin in [(8.5, -37.5, 1), (10.4, -36, -0.8), (12, -37.8, 0.9), (14, -36, -1)]:
        psi += spin * np.exp(-((0.8 * (x - east + 0.04 * t)) ** 2 + (y - north) ** 2) / 0.7)
    shore = np.hypot(0.8 * (x - 8.5), y + 34.6) - 0.35  # The distance from the island.
    psi = np.where(shore > 0, 0.45 * psi * np.tanh(2 * shore) ** 2, np.nan)
    u = -np.gradient(psi, lat, axis=1)
    v = np.gradient(psi, lon, axis=2) / np.cos(np.radians(y))
    dims = ("time", "lat", "lon")
    speed = {"units": "m/s"}
    time = ("time", days, {"units": "days since 2024-01-01"})
    data = {"uo": (dims, u, speed), "vo": (dims, v, speed)}
    xr.Dataset(data, {"time": time, "lat": lat, "lon": lon}).to_netcdf(path)
    return path


files = [name for name in sys.argv[1:] if name != "--small"] or write_currents("currents.nc")
flow = fl.open_flow(files, interpolation="cubic")
resolution = 1 if "--small" in sys.argv else 4

ftle = fl.FTLE("-14d", resolution=resolution).compute(flow)
lavd = fl.LAVD("14d", resolution=resolution).compute(flow)
eddies = fl.vortex_boundaries(lavd)
eddies.save("eddies.geojson")
paths = fl.trajectories(flow, [line[0] for line in eddies], "14d", every="2h")
paths.to_netcdf("paths.nc")
print(f"The LAVD finds {sum(eddies.is_coherent)} coherent eddies")

figure, rows = plt.subplots(1, 2, figsize=(11, 4), layout="constrained", sharey=True)
for axes, result in zip(rows, (ftle, lavd), strict=True):
    trusted = result[result.diagnostic].where(result.escaped == 0)
    labels = {"label": result.diagnostic.upper()}
    trusted.plot(ax=axes, x=result.x_axis, y=result.y_axis, center=False, cbar_kwargs=labels)
    axes.set_facecolor("0.85")
fl.ridges(ftle).plot(rows[0])
eddies.plot(rows[1], linewidth=1.5)
rows[1].plot(paths.lon.T, paths.lat.T, "w", linewidth=0.7)
rows[0].set_title("Attracting lines on the last day")
rows[1].set_title("Eddies on the first day, and a path from each rim")
figure.savefig("ocean_file.png", dpi=100)
