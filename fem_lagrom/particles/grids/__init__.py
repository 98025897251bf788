"""Moves particles through a rectilinear grid. `grid.py` is the entry point."""
