"""Runs the full model.

`model.py` runs an equation. A `Stepper` chooses the steps, one of the `schemes` takes them, and a
`Recorder` collects the `snapshots`, to which `reduction` then fits a basis.
"""
