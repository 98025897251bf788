"""Computes fields, paths, curves and their scores from a flow.

Only the folder `finite_element` needs Firedrake.
"""
