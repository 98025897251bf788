"""Closures, which model the effect of the discarded modes on a Galerkin model.

A closure takes a model and training snapshots, and returns a `ReducedModel` with more terms.
`closure.py` has the base class, and `training.py` the data that all closures share.
"""
