"""A million particles for a month on a gridded file, against Parcels 3 and OceanTracker.

Each side reads a file of the same daily frames, takes the same RK4 steps, and returns where the
particles end. An argument gives another number of particles. Parcels 3 needs an older Zarr than
ours, so the peers run in an environment of their own, which is made once in the temporary folder.
"""

import json
import subprocess
import sys
import tempfile
import time
import venv
from datetime import timedelta
from pathlib import Path

import numpy as np
import xarray as xr

DAYS = 30
STEPS = 180
PEERS = ["parcels==3.1.4", "zarr<3", "oceantracker==0.5.3.9", "exceptiongroup"]


def write_currents(path: Path) -> None:
    """Write eddies of 0.2 m/s at a twelfth of a degree, with the names of Copernicus's files.

    They change linearly in time, so that every way to interpolate in time gives one flow.
    """
    from scipy.ndimage import gaussian_filter

    lon = np.arange(0, 40, 1 / 12)
    lat = np.arange(10, 40, 1 / 12)
    noise = np.random.default_rng(0).normal(size=(2, len(lat), len(lon)))
    first, last = gaussian_filter(noise, (0, 9, 9), mode="wrap")
    shares = np.linspace(0, 1, DAYS + 2)[:, None, None]
    north, east = np.gradient(first + shares * (last - first), axis=(1, 2))
    scale = 0.2 / np.sqrt(np.mean(north**2 + east**2))
    dims = ("time", "latitude", "longitude")
    variables = {
        "uo": (dims, np.float32(-scale * north), {"units": "m s-1"}),
        "vo": (dims, np.float32(scale * east), {"units": "m s-1"}),
        "mask": (("depth", *dims[1:]), np.ones((1, len(lat), len(lon)), np.int8)),
        "deptho": (dims[1:], np.full(first.shape, 100.0), {"units": "m"}),
    }
    axes = {
        "time": np.datetime64("2020-01-01") + np.arange(DAYS + 2).astype("m8[D]"),
        "latitude": ("latitude", lat, {"units": "degrees_north"}),
        "longitude": ("longitude", lon, {"units": "degrees_east"}),
    }
    currents = xr.Dataset(variables, axes)
    currents.to_netcdf(path)
    # This OceanTracker adds up four neighbours' velocities where it means to average them.
    currents.assign(uo=currents.uo / 4, vo=currents.vo / 4).to_netcdf(path.with_name("quarter.nc"))


def ours(path: Path, points: np.ndarray, days_apart: int = DAYS) -> np.ndarray:
    import fem_lagrom as fl

    with fl.open_flow(path) as flow:
        paths = fl.trajectories(flow, points, f"{DAYS}d", every=f"{days_apart}d", steps=STEPS)
    return np.column_stack([paths.lon[:, -1], paths.lat[:, -1]])


def parcels(path: Path, points: np.ndarray) -> np.ndarray:
    from parcels import AdvectionRK4, FieldSet, JITParticle, ParticleSet

    dims = {"lon": "longitude", "lat": "latitude", "time": "time"}
    currents = FieldSet.from_netcdf(str(path), {"U": "uo", "V": "vo"}, dims)
    swarm = ParticleSet(currents, JITParticle, lon=points[:, 0], lat=points[:, 1])
    month = timedelta(days=DAYS)
    swarm.execute(AdvectionRK4, runtime=month, dt=month / STEPS, verbose_progress=False)
    return np.column_stack([swarm.lon, swarm.lat])


def oceantracker(path: Path, points: np.ndarray) -> np.ndarray:
    from oceantracker.main import OceanTracker
    from oceantracker.shared_info import shared_info

    seconds = DAYS * 86_400.0
    tracker = OceanTracker()
    tracker.settings(
        run_output_dir=str(path.parent / "out"),
        time_step=seconds / STEPS,
        max_run_duration=seconds,
        screen_output_time_interval=seconds,
        particle_buffer_initial_size=len(points),
        use_dispersion=False,
        write_tracks=False,
        processors=1,
    )
    tracker.add_class("reader", input_dir=str(path.parent), file_mask="quarter.nc")
    tracker.add_class("release_groups", points=points)
    tracker.run()
    return shared_info.class_roles.particle_properties["x"].data[: len(points), :2]


def timed_side(name: str, path: Path, count: int) -> None:
    """Leave the side's seconds and its particles' ends beside the file."""
    track = {"ours": ours, "parcels": parcels, "oceantracker": oceantracker}[name]
    points = np.random.default_rng(1).uniform([8, 18], [32, 32], (count, 2))
    track(path, points[:20_000])  # It compiles.
    clock = time.process_time()
    ends = track(path, points)
    path.with_name(f"{name}.json").write_text(json.dumps(time.process_time() - clock))
    np.save(path.with_name(f"{name}.npy"), ends)


def python_of_peers() -> Path:
    folder = Path(tempfile.gettempdir(), "fem-lagrom-trackers")
    if not (folder / "bin/python").exists():
        venv.create(folder, symlinks=True, with_pip=True)
    subprocess.run([folder / "bin/python", "-m", "pip", "install", "--quiet", *PEERS], check=True)
    return folder / "bin/python"


def main(count: int) -> None:
    from harness import report, timed

    pythons = dict.fromkeys(["parcels", "oceantracker"], python_of_peers())
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "currents.nc")
        write_currents(path)
        seconds = {}
        ends = {}
        for name, python in {"ours": sys.executable, **pythons}.items():
            command = [python, __file__, str(count), name, path]
            subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
            seconds[name] = json.loads(path.with_name(f"{name}.json").read_text())
            ends[name] = np.load(path.with_name(f"{name}.npy"))
        for name in pythons:
            apart = 111 * np.median(np.linalg.norm(ends[name] - ends["ours"], axis=1))
            if not apart < 50:
                raise SystemExit(f"The particles of {name} end {apart:.0f} km from ours.")
            figure = f"{seconds[name] / seconds['ours']:.1f}x; {seconds['ours']:.1f} s"
            report(f"{count:,} particles against {name}", f"{figure}; ends {apart:.2g} km apart")
        points = np.random.default_rng(1).uniform([8, 18], [32, 32], (count, 2))
        ours(path, points[:20_000])
        report("Ours, with daily positions", f"{timed(lambda: ours(path, points, 1))[1]:.1f} s")


if __name__ == "__main__":
    particles = int(sys.argv[1]) if sys.argv[1:] else 1_000_000
    if sys.argv[2:]:
        timed_side(sys.argv[2], Path(sys.argv[3]), particles)
    else:
        main(particles)
