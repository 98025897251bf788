"""The online stage: reduced models and their trajectories. It imports no Firedrake."""

from fem_lagrom.online.limits import LimitWarning
from fem_lagrom.online.model import ReducedModel, Trajectory

__all__ = ["LimitWarning", "ReducedModel", "Trajectory"]
