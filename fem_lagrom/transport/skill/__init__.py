"""Scores forecasts of FTLE fields and ridges, and calibrates their probabilities."""
