"""Runs a saved model, without Firedrake.

A `ReducedModel` holds a system of `modal` or `coarse` equations behind the one `interface.py`, and
`stepping` integrates it.
"""
