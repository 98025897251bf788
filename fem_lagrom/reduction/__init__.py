"""Makes a model, which the package `models` then runs.

`bases` fits modes to snapshots. `galerkin` projects an equation onto them, and `inference` learns
one from data alone. `coarsening.py` needs no modes. `closures` improves a model, and `search` makes
all these choices for a given tolerance.
"""
