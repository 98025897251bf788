"""Estimates a model's state from drifters and sensors, by an ensemble filter. Start at `api.py`."""
