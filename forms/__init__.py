"""Equations written with the public API alone, just as your own would be."""

from .boussinesq import HeatedCavity
from .burgers import Burgers
from .navier_stokes import CylinderFlow, NavierStokes
from .quasi_geostrophic import QuasiGeostrophic

__all__ = ["Burgers", "CylinderFlow", "HeatedCavity", "NavierStokes", "QuasiGeostrophic"]
