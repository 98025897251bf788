"""Finite-time coherent sets, from the dynamic Laplacian of Froyland and Junge."""

import firedrake as fd
import numpy as np

from fem_lagrom.core import checks
from fem_lagrom.core.times import Progress
from fem_lagrom.fem.algebra import assemble_matrix
from fem_lagrom.fem.arrays import Function, as_function, bounding_box, summed
from fem_lagrom.fem.fields.elements import scalar_element
from fem_lagrom.fem.meshes.geometry import domain_of
from fem_lagrom.fem.solvers.eigen import lowest_eigenpairs
from fem_lagrom.particles.swarm import Particles
from fem_lagrom.transport.diagnostics import Diagnostic, prepare
from fem_lagrom.transport.finite_element.seeds import MeshSeeds
from fem_lagrom.transport.flows.flow import Flow, warn_of_doubts
from fem_lagrom.transport.seeds import Field, Seeds
from fem_lagrom.transport.windows import Window


def _adjugate(tensors: np.ndarray) -> np.ndarray:
    """Return det(C) inverse(C) of symmetric tensors (n, d, d), which is finite for singular C."""
    values, vectors = np.linalg.eigh(tensors)
    others = [np.prod(np.delete(values, k, axis=1), axis=1) for k in range(values.shape[1])]
    return np.einsum("nak,kn,nbk->nab", vectors, others, vectors)


def _on_a_mesh(seeds: Seeds) -> MeshSeeds:
    if not isinstance(seeds, MeshSeeds):
        raise checks.InputError(
            "Coherent sets need a finite element flow. For files, use "
            "Snapshots.from_flow(flow).flow()."
        )
    return seeds


class CoherentSets(Diagnostic):
    """Eigenpairs of -div(A grad f) = mu f with natural conditions, for volume-preserving flow.

    A is the window's mean of the inverse Cauchy-Green tensor. `compute` gives the first
    eigenfunction that is not constant; its signs split the domain into two coherent sets. It
    takes the `horizon`, `steps`, `resolution` and `mesh` of an `FTLE`.
    """

    def spectrum(
        self, flow: Flow, start: float = 0.0, count: int = 6
    ) -> tuple[np.ndarray, list[Function]]:
        """Return the `count` lowest eigenvalues, from 0 up, and their L2-normalised eigenfunctions.

        They are those of the `flow` for the window from `start`.
        """
        count = checks.count("count", count)
        flow, seeds, (window,) = prepare(self, flow, [checks.finite("start", start)])
        seeds = _on_a_mesh(seeds)
        warn_of_doubts(flow)
        values, modes = self._eigenpairs(flow, seeds, window, seeds.release(), count)
        return values, [as_function(seeds.space, mode, f"set_{k}") for k, mode in enumerate(modes)]

    def _evaluate(
        self, flow: Flow, seeds: Seeds, window: Window, particles: Particles, progress: Progress
    ) -> Field:
        modes = self._eigenpairs(flow, _on_a_mesh(seeds), window, particles, 2)[1]
        return seeds.from_gradient(modes[1], particles)

    def _eigenpairs(
        self, flow: Flow, seeds: MeshSeeds, window: Window, particles: Particles, count: int
    ) -> tuple[np.ndarray, np.ndarray]:
        space = seeds.space
        mesh = seeds.space.mesh()
        tangents = seeds.stencil.tangents
        mean = np.zeros((len(seeds.points), *(mesh.topological_dimension,) * 2))
        for _, weight in flow.follow(particles, window):
            gradient = seeds.flow_map_gradient(flow.points(particles))
            mean += weight * _adjugate(gradient.transpose(0, 2, 1) @ gradient)
        mean = tangents.transpose(0, 2, 1) @ mean @ tangents
        diffusion = as_function(fd.TensorFunctionSpace(mesh, scalar_element(space)), mean.ravel())
        f = fd.TrialFunction(space)
        g = fd.TestFunction(space)
        low, high = bounding_box(mesh)
        values, modes = lowest_eigenpairs(
            assemble_matrix(fd.inner(diffusion * fd.grad(f), fd.grad(g)) * fd.dx),
            assemble_matrix(f * g * fd.dx),
            count,
            shift=-1 / np.sum((high - low) ** 2),
        )
        # Any fixed, lopsided function gives signs that do not depend on the partition.
        places = (seeds.points - low) / np.where(high > low, high - low, 1.0)
        lopsided = np.exp(places @ np.sqrt([2, 3, 5])[: len(low)])
        if domain_of(mesh).is_periodic:  # It must agree with itself across the seam.
            lopsided = np.exp(np.sin(2 * np.pi * places + 1) @ np.sqrt([2, 3, 5])[: len(low)])
        return values, modes * np.where(summed(mesh.comm, modes @ lopsided) < 0, -1, 1)[:, None]
