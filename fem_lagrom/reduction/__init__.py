"""From an equation and a basis to a reduced model, by Galerkin projection.

`projection.py` holds `galerkin`, and names the steps. The result is a model of the `online`
package. `flow.py` turns a run of that model into a velocity that carries particles.
"""

from fem_lagrom.reduction.alpha import choose_alpha
from fem_lagrom.reduction.coarsening import Coarsening, coarsen
from fem_lagrom.reduction.flow import ReducedFlow
from fem_lagrom.reduction.projection import galerkin
from fem_lagrom.reduction.verify import verify_operators

__all__ = ["Coarsening", "ReducedFlow", "choose_alpha", "coarsen", "galerkin", "verify_operators"]
