"""The full-order model: time stepping of the finite element equations, and its snapshots."""

from fem_lagrom.full.model import FullOrderModel
from fem_lagrom.full.snapshots import Snapshots

__all__ = ["FullOrderModel", "Snapshots"]
