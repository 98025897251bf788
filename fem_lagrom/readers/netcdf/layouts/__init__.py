"""The families of grids and meshes. Each implements the interface of `layout.py`."""
