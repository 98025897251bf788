"""Equations written with the public API alone, just as your own would be."""

from .barotropic_sphere import BarotropicSphere
from .boussinesq import HeatedCavity
from .burgers import Burgers
from .fitzhugh_nagumo import FitzHughNagumo
from .island_ocean import IslandOcean
from .navier_stokes import CylinderFlow, NavierStokes, PulsatingCylinder
from .quasi_geostrophic import QuasiGeostrophic
from .shallow_water import ShallowWater
from .two_layer import TwoLayer

__all__ = [
    "BarotropicSphere", "Burgers", "CylinderFlow", "FitzHughNagumo", "HeatedCavity", "IslandOcean",
    "NavierStokes", "PulsatingCylinder", "QuasiGeostrophic", "ShallowWater", "TwoLayer",
]  # fmt: skip
