"""Time and memory of a few steps of the ocean, an FTLE, a basis and its tensors, on any ranks.

Usage: ./run mpiexec -n RANKS python benchmarks/scale.py [NX]. NX = 177 gives a million unknowns.
"""

import sys

cells, sys.argv[1:] = int(sys.argv[1]) if sys.argv[1:] else 177, []

import firedrake as fd  # noqa: E402
import numpy as np  # noqa: E402
from harness import peak_megabytes, timed  # noqa: E402

import fem_lagrom as fl  # noqa: E402
from fem_lagrom.equation.equation import discretise  # noqa: E402
from fem_lagrom.forms import QuasiGeostrophic  # noqa: E402
from fem_lagrom.meshes import basin  # noqa: E402

comm, STEP = fd.COMM_WORLD, 2e-6
peaks = {}  # The most megabytes on any rank, up to the end of each stage.


def stages(nx: int) -> tuple[dict[str, float], str]:
    seconds = {}

    def stage(title, work):
        result, seconds[title] = timed(work)
        peaks[title] = max(comm.allgather(peak_megabytes()))
        return result

    equation = stage("mesh", lambda: QuasiGeostrophic(basin(nx, 2 * nx), degree=4))
    x, y = fd.SpatialCoordinate(equation.mesh)
    gyres = fd.sin(fd.pi * x) * (300 * fd.sin(2 * fd.pi * y) + 100 * fd.sin(fd.pi * y / 2))
    start = fd.Function(equation.space).interpolate(gyres)
    full = stage("set-up", lambda: fl.FullOrderModel(equation, step=STEP))
    run = stage("4 steps", lambda: full.run([0, 2 * STEP, 4 * STEP], initial=start))
    field = stage("FTLE", lambda: fl.FTLE(0.002, steps=5, resolution=4).compute(run[-1:].flow()))
    basis = stage("basis", lambda: fl.POD().fit(run, 2))
    model = stage("tensors", lambda: fl.galerkin(equation, basis, step=1e-3))
    solver = discretise(equation).ties[0].solver
    iterations = solver.ksp.getIterationNumber() if solver.ksp is not None else 0
    results = f"{equation.space.dim():,} unknowns, {iterations} iterations; the FTLE's norm is "
    return (
        seconds,
        results + f"{fd.norm(field):.7g}, and A's {np.linalg.norm(model.operators()[1]):.7g}",
    )


stages(4)  # It compiles the kernels.
idle = peak_megabytes()
seconds, results = stages(cells)
if comm.rank == 0:
    print(f"{comm.size} ranks, {results}")
    for title, value in seconds.items():
        print(f"{title}: {value:.1f} s, {peaks[title]:,.0f} MB")
    print(f"In all {sum(seconds.values()):.1f} s; {idle:.0f} MB at rest")
