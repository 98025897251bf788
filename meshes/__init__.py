"""Meshes for the shipped equations. None of them needs Gmsh."""

from .builders import basin, bay, cavity, channel, interval, sphere, torus

__all__ = ["basin", "bay", "cavity", "channel", "interval", "sphere", "torus"]
