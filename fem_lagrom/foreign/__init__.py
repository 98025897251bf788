"""Snapshots that other programs computed, as finite element fields."""

from fem_lagrom.foreign.importing import Imported, Paths, import_arrays, import_files, mesh_in

__all__ = ["Imported", "Paths", "import_arrays", "import_files", "mesh_in"]
