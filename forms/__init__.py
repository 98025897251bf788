"""The shipped equations. A case names one of them, or a script passes one to `FullOrderModel`.

They use only the public API, so each is also an example of how to write your own `Equation`.
"""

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
