"""Turns a PDE that is written once in UFL into the operators that all later stages use.

Equation -> Statement (its validated forms) -> Discretisation (its operators on arrays)
"""
