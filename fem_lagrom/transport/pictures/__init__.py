"""Draws fields, curves and paths on maps."""
