"""Draws the result of a diagnostic on a map."""
