"""Reduced models that are learned from data alone, and forecasts of the ridges from them."""

from fem_lagrom.inference.api import infer

__all__ = ["infer"]
