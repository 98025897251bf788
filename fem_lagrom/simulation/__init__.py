"""Runs the full model.

`model.py` holds the public class, and `run.py` the main loop. A `Stepper` chooses the steps, one of
the `schemes` takes them, and a `Recorder` collects the `snapshots`, to which `reduction` then fits
a basis.
"""
