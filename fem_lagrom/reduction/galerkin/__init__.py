"""Projects an equation onto a basis. `projection.py` holds `galerkin`, and names the steps."""
