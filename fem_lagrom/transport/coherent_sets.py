"""Finite-time coherent sets, from the dynamic Laplacian of Froyland and Junge."""

import firedrake as fd
import numpy as np

from fem_lagrom.core import checks
from fem_lagrom.fem.algebra import assemble_matrix
from fem_lagrom.fem.arrays import Function, as_function, bounding_box, scalar_element, summed
from fem_lagrom.fem.eigen import lowest_eigenpairs
from fem_lagrom.transport.diagnostics import Diagnostic
from fem_lagrom.transport.flows import Flow
from fem_lagrom.transport.tracker import Particles, Tracker


def _adjugate(tensors: np.ndarray) -> np.ndarray:
    """det(C) inverse(C) of symmetric tensors (n, d, d); it stays finite where C is singular."""
    values, vectors = np.linalg.eigh(tensors)
    others = [np.prod(np.delete(values, k, axis=1), axis=1) for k in range(values.shape[1])]
    return np.einsum("nak,kn,nbk->nab", vectors, others, vectors)


class CoherentSets(Diagnostic):
    """Eigenpairs of -div(A grad f) = mu f with natural conditions, for volume-preserving flow.

    A is the window's mean of the inverse Cauchy-Green tensor. `compute` gives the first
    eigenfunction that is not constant; its signs split the domain into two coherent sets.
    """

    def spectrum(
        self, flow: Flow, start: float = 0.0, count: int = 6
    ) -> tuple[np.ndarray, list[Function]]:
        """The lowest eigenvalues, from 0 up, and their L2-normalised eigenfunctions."""
        flow._check(times := self._frame_times(checks.finite("start", start)))
        seeds = self._seeds(flow._tracker)
        values, modes = self._eigenpairs(
            flow._tracker, flow._frames(times), seeds.release(), checks.count("count", count)
        )
        return values, [as_function(seeds.space, mode, f"set_{k}") for k, mode in enumerate(modes)]

    def _evaluate(self, tracker: Tracker, frames: np.ndarray, particles: Particles) -> np.ndarray:
        return self._eigenpairs(tracker, frames, particles, 2)[1][1]

    def _eigenpairs(
        self, tracker: Tracker, frames: np.ndarray, particles: Particles, count: int
    ) -> tuple[np.ndarray, np.ndarray]:
        seeds = self._seeds(tracker)
        space, mesh = seeds.space, seeds.space.mesh()
        mean = np.zeros((len(seeds.points), tracker.dimension, tracker.dimension))
        for _, weight in self._path(tracker, frames, particles):
            gradient = seeds.flow_map_gradient(particles)
            mean += weight * _adjugate(np.einsum("ian,ibn->nab", gradient, gradient))
        diffusion = as_function(fd.TensorFunctionSpace(mesh, scalar_element(space)), mean.ravel())
        f, g = fd.TrialFunction(space), fd.TestFunction(space)
        low, high = bounding_box(mesh)
        values, modes = lowest_eigenpairs(
            assemble_matrix(fd.inner(diffusion * fd.grad(f), fd.grad(g)) * fd.dx),
            assemble_matrix(f * g * fd.dx),
            count,
            shift=-1 / np.sum((high - low) ** 2),
        )
        # Any fixed, lopsided function gives signs that do not depend on the partition.
        lopsided = np.exp(((seeds.points - low) / (high - low)) @ np.sqrt([2, 3, 5])[: len(low)])
        return values, modes * np.where(summed(mesh.comm, modes @ lopsided) < 0, -1, 1)[:, None]
