"""Reads the output of other solvers, such as OpenFOAM and FEniCS.

The data pass through this package in three stages:

1. A reader (`vtk_files`, `openfoam`, `xdmf` or `numpy_files`) lists a file's `FileStep`s.
   `formats` chooses the reader, and `mesh_data` defines what it returns.
2. `series` sorts the steps of all the files by time, and joins the pieces of each step's mesh.
3. `tessellation` converts the cells, which may be of any types, to cells of a single type.

After that, `velocity` prepares the data for the particles, and `simulation` makes snapshots.
"""
