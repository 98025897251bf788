"""The full-order model: time stepping of the finite element equations, and its snapshots.

`model.py` runs an equation. A `Stepper` chooses the steps, one of three `Scheme`s takes them, and a
`Recorder` collects the `Snapshots`, to which the `bases` package then fits a basis.
"""

from fem_lagrom.full.model import FullOrderModel
from fem_lagrom.full.snapshots import Snapshots

__all__ = ["FullOrderModel", "Snapshots"]
