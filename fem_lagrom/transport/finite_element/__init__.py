"""Flows, seeds and coherent sets on Firedrake meshes."""
