"""The cost of a particle's step on each kind of cell, over that on triangles, at degree 3."""

import firedrake as fd
import numpy as np
from harness import best_of, report

from fem_lagrom.transport.finite_element.flows import PrescribedFlow

MESHES = {
    "triangles": fd.UnitSquareMesh(16, 16),
    "quadrilaterals": fd.UnitSquareMesh(16, 16, quadrilateral=True),
    "tetrahedra": fd.UnitCubeMesh(6, 6, 6),
    "prisms": fd.ExtrudedMesh(fd.UnitSquareMesh(6, 6), 6),
    "hexahedra": fd.UnitCubeMesh(6, 6, 6, hexahedral=True),
}
COUNT, STEPS = 20_000, 20


def nanoseconds(mesh: fd.MeshGeometry) -> float:
    x, y, *rest = fd.SpatialCoordinate(mesh)
    gyre = [fd.sin(fd.pi * x) * fd.cos(fd.pi * y), -fd.cos(fd.pi * x) * fd.sin(fd.pi * y)]
    space = fd.VectorFunctionSpace(mesh, "CG", 3)
    velocity = fd.Function(space).interpolate(fd.as_vector(gyre + [0.0] * len(rest)))
    flow = PrescribedFlow(velocity)
    tracker = flow.tracker
    assert tracker.degree == 3
    frames = flow.frames.at(np.zeros(2 * STEPS + 1))
    seeds = tracker.release(np.random.default_rng(0).uniform(size=(COUNT, 2 + len(rest))))
    seeds = seeds[np.argsort(seeds.cells)]  # Real seeds are numbered cell by cell.
    return best_of(lambda: tracker.advect(frames, 0.01, seeds.copy()), 9) / (COUNT * STEPS) * 1e9


costs = {name: nanoseconds(mesh) for name, mesh in MESHES.items()}
for name, cost in costs.items():
    report(
        f"A particle's RK4 step on {name}",
        f"{cost:.0f} ns; {cost / costs['triangles']:.1f} triangles'",
    )
