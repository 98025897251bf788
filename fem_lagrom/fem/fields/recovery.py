"""Recover a continuous velocity from one that is constant in each cell, for `SampledFlow`."""

from collections.abc import Sequence

import firedrake as fd
import numpy as np
from scipy.sparse import csr_array

from fem_lagrom.fem.arrays import (
    Expression,
    Function,
    cell_rows,
    cell_values,
    degree_of,
    from_whole,
)
from fem_lagrom.fem.fields.elements import node_points
from fem_lagrom.fem.meshes.geometry import domain_of
from fem_lagrom.particles.meshes.recovery import nodal_fit


def is_constant_in_cells(velocity: Expression) -> bool:
    """Tell whether the velocity is a Function of degree 0, as that of a finite volume solver is."""
    if not isinstance(velocity, fd.Function) or velocity.ufl_element().family() == "Real":
        return False
    return degree_of(velocity.function_space()) == 0


def continuous_velocities(velocities: Sequence[Function]) -> list[Function]:
    """Fit continuous, piecewise linear fields, which are exact if the true velocity is linear.

    Every rank computes the whole fields, and keeps its own part.
    """
    mesh = velocities[0].function_space().mesh()
    scalars = fd.FunctionSpace(mesh, "Lagrange", 1)
    vectors = fd.VectorFunctionSpace(mesh, "Lagrange", 1, dim=velocities[0].ufl_shape[0])

    def gathered(owned: np.ndarray) -> np.ndarray:
        return np.concatenate(mesh.comm.allgather(owned))

    centroids = fd.Function(velocities[0].function_space()).project(
        fd.SpatialCoordinate(mesh), solver_parameters={"ksp_type": "preonly", "pc_type": "jacobi"}
    )
    corners, points = gathered(cell_rows(scalars)), gathered(node_points(scalars))
    cells = np.repeat(np.arange(len(corners)), corners.shape[1])
    incidence = csr_array((np.ones(corners.size), (corners.ravel(), cells)))
    centres = gathered(cell_values(centroids)[:, 0])
    fit = nodal_fit(incidence, points, centres, mesh.topological_dimension, domain_of(mesh))
    at_vertices = (fit @ gathered(cell_values(velocity)[:, 0]) for velocity in velocities)
    return [from_whole(vectors, values.ravel()) for values in at_vertices]
