"""Other solvers' output, read without Firedrake.

The data flow through this package in three steps:

1. A reader (`vtk_files`, `xdmf` or `arrays`) lists the `Step`s of a file, and loads their `Piece`s.
2. `series` puts the steps of all the files in order, and joins the pieces of each into a `Field`.
3. `tessellation` turns the field's cells, which may be of any kind, into cells of one kind.

From there, `velocity` serves the particle engine, and `full.importing` makes snapshots.
"""

from fem_lagrom.foreign.description import describe
from fem_lagrom.foreign.formats import is_solver_output
from fem_lagrom.foreign.paths import Paths
from fem_lagrom.foreign.velocity import VelocitySeries, read_velocity

__all__ = ["Paths", "VelocitySeries", "describe", "is_solver_output", "read_velocity"]
