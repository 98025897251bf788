"""Readers for velocity as ocean, weather and PIV files hold it. They import no Firedrake.

`reader.read_velocity` is the entry point. The package `lagrangian` turns its result into a flow.
"""
