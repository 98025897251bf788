"""Solves linear systems and eigenproblems. `solver.py` chooses among the linear solvers."""
