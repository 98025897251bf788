"""Builds a study's models, and measures them against the full model."""
