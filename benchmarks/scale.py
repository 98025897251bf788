"""Time and memory of each stage at a chosen size, on any number of ranks.

The offline stages get synthetic snapshots: their cost does not depend on the values.
"""

import argparse
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import firedrake as fd
import numpy as np
from harness import peak_megabytes, timed

import fem_lagrom as fl
from fem_lagrom.equation.equation import discretise
from fem_lagrom.fem.arrays import local_size
from fem_lagrom.fem.series import FieldSeries
from fem_lagrom.forms import QuasiGeostrophic
from fem_lagrom.meshes import basin

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--nx", type=int, default=12, help="64 gives the paper's 131,841 unknowns")
parser.add_argument("--snapshots", type=int, default=701)
parser.add_argument("--seeds", type=int, default=1, help="times finer a seed mesh")
size = parser.parse_args()
fd.PETSc.Options().setValue("options_left", False)  # PETSc was handed our arguments too.
comm, times = fd.COMM_WORLD, np.arange(float(size.snapshots))


def stage(title: str, work: Callable[[], Any], repeats: int = 1) -> Any:
    """With repeats, the first call only warms up."""
    results = [timed(work) for _ in range(repeats + (repeats > 1))][-repeats:]
    seconds, memory = min(s for _, s in results), comm.allreduce(peak_megabytes())
    if comm.rank == 0:
        print(
            f"{title:42} {seconds:8.3f} s   peak of all ranks so far {memory:6.0f} MB", flush=True
        )
    return results[-1][0]


equation = QuasiGeostrophic(basin(size.nx, 2 * size.nx), degree=4)
model = stage(
    f"Set-up, {equation.space.dim():,} unknowns, {comm.size} ranks",
    lambda: fl.FullOrderModel(equation, step=1e-5),
)
stage("Full model, 10 steps", lambda: model.run([1e-4]), 3)

x, y = fd.SpatialCoordinate(equation.mesh)
gyres = fd.Function(equation.space).interpolate(300 * fd.sin(fd.pi * x) * fd.sin(2 * fd.pi * y))
flow = fl.Snapshots([gyres], [0], equation=equation).flow()
seed_mesh = basin(size.nx * size.seeds, 2 * size.nx * size.seeds) if size.seeds > 1 else None
ftle = fl.FTLE(0.05, steps=20, mesh=seed_mesh)
seeds = ftle.compute(flow).function_space()
stage(f"One FTLE field, {seeds.dim():,} seeds", lambda: ftle.compute(flow), 2)

generator = np.random.default_rng(comm.rank)
states, fields = (
    FieldSeries(s, generator.random((len(times), local_size(s))), "")
    for s in (equation.space, seeds)
)
states._values[:, discretise(equation).boundary.rows] = 0
snapshots = fl.Snapshots._of(states, times, fields, equation)
basis = stage(
    f"Alpha basis, {len(times):,} snapshots, 50 modes",
    lambda: fl.POD(fl.AlphaProduct(1e4)).fit(snapshots, 50),
)
stage("Reduced tensors, r = 50", lambda: fl.galerkin(equation, basis, step=1e-3))
with tempfile.TemporaryDirectory() as folder:
    path = comm.bcast(Path(folder, "snapshots.h5"))
    stage("Saving the snapshots", lambda: snapshots.save(path))
    snapshots = states = fields = None
    stage("Loading them", lambda: fl.Snapshots.load(path, equation, seed_mesh=seed_mesh))
    comm.barrier()
