"""From an equation and a basis to a reduced model and its velocity."""

from fem_lagrom.reduction.alpha import choose_alpha
from fem_lagrom.reduction.coarsening import Coarsening, coarsen
from fem_lagrom.reduction.flow import ReducedFlow
from fem_lagrom.reduction.projection import galerkin
from fem_lagrom.reduction.verify import verify_operators

__all__ = ["Coarsening", "ReducedFlow", "choose_alpha", "coarsen", "galerkin", "verify_operators"]
