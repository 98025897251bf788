"""Moves particles through the cells of a mesh. `cells.py` is the entry point."""
