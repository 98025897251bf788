"""Moves points through cells and grids, and differentiates the flow map.

It imports no Firedrake, so it serves finite element flows and ocean models' files alike.
"""
