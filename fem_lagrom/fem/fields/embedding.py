"""Represent fields of any element as discontinuous Lagrange fields, for storage and transfer."""

import firedrake as fd
import numpy as np

from fem_lagrom.fem.algebra import apply, assemble_matrix
from fem_lagrom.fem.arrays import Space
from fem_lagrom.fem.fields.elements import broken_element, is_lagrange, shaped_space
from fem_lagrom.fem.internals import nodes_per_cell
from fem_lagrom.fem.solvers.solver import Solver


class Embedding:
    """The map between a `space` and a discontinuous Lagrange space, `nodal`, that contains it.

    The degrees of freedom of H(div), H(curl) and C1 elements depend on how the cells are oriented,
    so they cannot be stored. Their L2 projection onto `nodal` does not depend on that, and gives
    the field back to round-off. A Lagrange space is its own `nodal` space.
    """

    def __init__(self, space: Space) -> None:
        self.space = self.nodal = space
        if is_lagrange(space):
            return
        mesh = space.mesh()
        degree = int(np.max(space.ufl_element().embedded_superdegree))
        # A macro element has more functions in a cell than one polynomial of its degree.
        while True:
            self.nodal = shaped_space(mesh, broken_element(mesh, degree), space.value_shape)
            if nodes_per_cell(self.nodal) >= nodes_per_cell(space):
                break
            degree += 1
        dx = fd.dx(degree=2 * degree + 2)
        test = fd.TestFunction(self.nodal)
        self._load = assemble_matrix(fd.inner(fd.TrialFunction(space), test) * dx)
        mass = fd.inner(fd.TrialFunction(self.nodal), test) * dx
        self._projection = assemble_matrix(fd.Tensor(mass).inv).matMult(self._load)

    def to_nodal(self, values: np.ndarray) -> np.ndarray:
        """Convert rows (count, owned) of the space to rows of `nodal`."""
        return values if self.nodal is self.space else apply(self._projection, values)

    def from_nodal(self, values: np.ndarray) -> np.ndarray:
        """Invert `to_nodal`, by least squares."""
        if self.nodal is self.space:
            return values
        transposed = self._load.copy().transpose()
        normal = transposed.matMult(self._projection)
        solver = Solver(normal, f"The storage of {self.space.ufl_element()}")
        solver.require_regular()
        loads = apply(transposed, values)
        return np.array([solver.solution_of(load) for load in loads]).reshape(loads.shape)
