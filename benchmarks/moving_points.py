"""Velocity at points that move a little between evaluations, against PointEvaluator."""

import firedrake as fd
import numpy as np
from harness import race

from fem_lagrom.fem.arrays import values_of
from fem_lagrom.meshes import basin
from fem_lagrom.transport.finite_element.tracker import SpaceTracker

mesh, generator = basin(12, 24), np.random.default_rng(0)
velocity = fd.Function(fd.VectorFunctionSpace(mesh, "DG", 3, variant="equispaced"))
velocity.dat.data[:] = generator.normal(size=velocity.dat.data.shape)
first = generator.uniform([0.1, 0.1], [0.9, 1.9], size=(30_000, 2))
path = first + np.cumsum(generator.normal(scale=0.005, size=(8, *first.shape)), axis=0)
tracker = SpaceTracker(velocity.function_space())
released = tracker.release(first)


def ours() -> np.ndarray:
    particles = released.copy()
    for points in path:
        particles.positions = points.copy()
        values = tracker.evaluate(tracker.pack(values_of(velocity)[None])[0], particles)
    return values


def peer() -> np.ndarray:
    for points in path:
        values = fd.PointEvaluator(mesh, points, tolerance=1e-10).evaluate(velocity)
    return values


race("Velocity at 8 x 30,000 moving points, against PointEvaluator", ours, peer, 1e-10, rounds=3)
