"""Every limit is enforced at once, from Python and from the commands.

The requests run in one child process, under caps on its memory and its processor time. So a missing
check fails its test, and cannot exhaust the machine.
"""

import json
import resource
import signal
import subprocess
import sys

import numpy as np
import pytest

SECONDS = 10  # The processor time within which each refusal must come.
SPARE_BYTES = 10**9  # The address space that the requests may take, beyond what the imports need.

STUDY = "fem-lagrom study burgers --out study --set mesh.arguments.cells=4 --set"
FLOW = "flow.nc --horizon 1 --out out.nc"
REQUESTS = {
    "members": [
        f"fem-lagrom forecast {FLOW} --members 10000000",
        "model.ensemble(model.initial, [model.start, 1.0], 10**7)",
    ],
    "steps": [
        f"{STUDY} snapshots.step=1e-12",
        f"{STUDY} models.step=1e-12",
        "fem-lagrom reduce burgers --out model.h5 --set snapshots.step=1e-12",
        "fem-lagrom predict sample.h5 --until 1 --step 1e-12 --out run.csv",
        "fl.FullOrderModel(equation, step=1e-12).run([1.0])",
        "model.with_step(1e-12).solve(model.initial, [model.start, 1.0])",
    ],
    "steps of a particle": [
        f"fem-lagrom ftle {FLOW} --steps 1000000000",
        f"fem-lagrom paths {FLOW} --at 0,0 --steps 1000000000",
        "fl.FTLE(1.0, steps=10**9).compute(flow)",
        "fl.trajectories(flow, [0, 0], 1.0, steps=10**9)",
    ],
    "seeds": [
        f"fem-lagrom ftle {FLOW} --refine 100000",
        f"fem-lagrom forecast {FLOW} --refine 100000",
        "fl.FTLE(1.0, resolution=10**5).compute(flow)",
    ],
    "grid points": [
        "fem-lagrom ftle huge.nc --horizon 1 --out out.nc",
        "fem-lagrom inspect huge.nc",
        "fl.open_flow('huge.nc')",
    ],
    "cells": [
        "fem-lagrom study cavity --out study --set mesh.arguments.cells=100000",
        "meshes.basin(10**5, 10**5)",
        "meshes.cavity(10**5)",
        "meshes.torus(10**5)",
    ],
    "snapshots": [
        f"{STUDY} count=20000 --set models.extra={{basis='l2',r=2,refine=100}}",
        "fl.FullOrderModel(equation).run(np.linspace(0, 1, 2 * 10**6))",
    ],
    "output times": [
        "fem-lagrom predict sample.h5 --until 1 --every 1e-300 --out run.csv",
        f"fem-lagrom paths {FLOW} --at 0,0 --every 1e-12",
        f"fem-lagrom ftle {FLOW} --every 1e-12",
        "fl.trajectories(flow, [0, 0], 1.0, every=1e-12)",
    ],
    "levels of nesting": [
        "fem-lagrom study brackets.toml --out study",
        "fem-lagrom study dots.toml --out study",
        f"{STUDY} r={'[' * 1000}{']' * 1000}",
        "fl.run_study('burgers', 'study', title=nested)",
    ],
}
CASES = [(kind, request) for kind, requests in REQUESTS.items() for request in requests]


def write_inputs():
    import shutil
    from pathlib import Path

    import netCDF4
    import xarray as xr
    from helpers import SAMPLES

    shutil.copy(SAMPLES / "v1/model.h5", "sample.h5")
    Path("brackets.toml").write_text("title = " + "[" * 5000 + "]" * 5000)
    Path("dots.toml").write_text("mesh.arguments" + ".a" * 500 + " = 1")
    axis = np.linspace(-1, 1, 9)
    grid = xr.Dataset(coords={"time": np.arange(60.0) / 4, "y": axis, "x": axis})
    spin = np.cos(grid.time) + 0 * grid.y * grid.x
    grid.assign(u=-spin * grid.y, v=spin * grid.x).to_netcdf("flow.nc")
    with netCDF4.Dataset("huge.nc", "w") as file:  # Chunks that are never written take no room.
        for name in "yx":
            file.createDimension(name, 100_000)
            file.createVariable(name, "f8", (name,))[:] = np.linspace(0, 1, 100_000)
        for name in "uv":
            file.createVariable(name, "f4", ("y", "x"), chunksizes=(100, 100))[:10, :10] = 0.1


def names_for_requests():
    import fem_lagrom as fl
    from fem_lagrom import forms, meshes

    nested = []
    for _ in range(5000):
        nested = [nested]
    return {
        "fl": fl,
        "np": np,
        "meshes": meshes,
        "nested": nested,
        "equation": forms.Burgers(meshes.interval(4)),
        "model": fl.ReducedModel.load("sample.h5"),
        "flow": fl.open_flow("flow.nc"),
    }


def outcome_of(request, names):
    """Return the exit status that the request has or would have, and its message."""
    import contextlib
    import io

    from fem_lagrom import InputError
    from fem_lagrom.cli.exits import main

    try:
        with contextlib.redirect_stderr(io.StringIO()) as printed:
            sys.argv = request.split()
            main() if request.startswith("fem-lagrom") else eval(request, names)
    except SystemExit as stop:
        return stop.code, printed.getvalue()
    except Exception as error:
        return 2 if isinstance(error, InputError) else 1, repr(error)
    return 0, ""


def make_requests():
    def give_up(*_):
        raise TimeoutError(f"There was no refusal within {SECONDS} seconds")

    write_inputs()
    names = names_for_requests()
    signal.signal(signal.SIGPROF, give_up)
    resource.setrlimit(resource.RLIMIT_CPU, (120, 120))
    if sys.platform == "linux":  # Other systems do not enforce this cap.
        with open("/proc/self/statm") as sizes:
            taken = int(sizes.read().split()[0]) * resource.getpagesize()
        resource.setrlimit(resource.RLIMIT_AS, (taken + SPARE_BYTES,) * 2)
    with open("outcomes.jsonl", "w", buffering=1) as outcomes:
        for _, request in CASES:
            signal.setitimer(signal.ITIMER_PROF, SECONDS)
            print(json.dumps([request, outcome_of(request, names)]), file=outcomes)


@pytest.fixture(scope="module")
def outcomes(tmp_path_factory, environment):
    from helpers import ROOT

    folder = tmp_path_factory.mktemp("limits")
    line = [sys.executable, __file__, ROOT / "tests"]
    child = subprocess.run(line, cwd=folder, env=environment, capture_output=True, text=True)
    assert (folder / "outcomes.jsonl").exists(), child.stderr
    return dict(map(json.loads, (folder / "outcomes.jsonl").read_text().splitlines()))


@pytest.mark.parametrize(("kind", "call"), CASES, ids=lambda text: text[:90])
def test_a_request_past_a_limit_is_refused(kind, call, outcomes):
    from fem_lagrom.core.limits import LIMITS

    assert LIMITS.keys() == REQUESTS.keys()
    status, message = outcomes.get(call, (None, "The process was killed."))
    assert status == 2, message
    assert kind in message and f"limit of {LIMITS[kind]:,}" in message


if __name__ == "__main__":
    sys.path.append(sys.argv.pop())
    make_requests()
