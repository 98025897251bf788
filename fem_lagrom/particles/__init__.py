"""The particle engine: motion through cells and grids, flow-map gradients, and curves.

It imports no Firedrake, so it serves finite element flows and ocean models' files alike.
"""
