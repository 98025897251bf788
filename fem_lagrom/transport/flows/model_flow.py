"""The flow of a run whose model keeps its own mesh and modes. It needs no Firedrake."""

from weakref import WeakKeyDictionary

import numpy as np

from fem_lagrom.core.formulas.formula import TIME
from fem_lagrom.core.formulas.table import symbol_values
from fem_lagrom.models.fields.model_fields import ModelFields, fields_of
from fem_lagrom.models.model import ReducedModel
from fem_lagrom.models.trajectory import Trajectory
from fem_lagrom.particles.swarm import Particles
from fem_lagrom.readers.solvers.seed_lattice import SeedLattice, seed_lattice
from fem_lagrom.transport.flows.mesh_flow import MeshFlow
from fem_lagrom.transport.flows.modal_frames import ModeFrames, ReducedFrames
from fem_lagrom.transport.flows.tracker import Tracker


class _ModelTracker(Tracker):
    """It places its seeds as the tracker of a Firedrake space does, so that both give one field."""

    def _seeds_on(self, resolution: int | None) -> tuple[SeedLattice, Particles]:
        nodes = seed_lattice(self.cells, resolution or self.degree + 1)
        nodes = nodes._replace(points=self.domain.onto(nodes.points))
        return nodes, self.release(nodes.points)


class _FieldFrames(ModeFrames):
    """The frames of a model's own velocity, whose factors may follow the time."""

    def __init__(self, model: ReducedModel) -> None:
        self._velocity = fields_of(model).velocity_at(model.parameters)
        self._parameters = symbol_values(model)

    def __call__(self, coefficients: np.ndarray, times: np.ndarray) -> np.ndarray:
        return self._velocity.polynomials(coefficients, {**self._parameters, TIME: times})

    def rounded(self, r: int) -> ModeFrames:
        return self


_TRACKERS: WeakKeyDictionary[ModelFields, Tracker] = WeakKeyDictionary()


def tracker_of(model: ReducedModel) -> Tracker:
    """Return the cells of the model's velocity. They are kept, since all its runs need them."""
    fields = fields_of(model)
    velocity = fields.velocity_at(model.parameters)
    if fields not in _TRACKERS:
        _TRACKERS[fields] = _ModelTracker(fields.mesh.cells, velocity.degree)
    return _TRACKERS[fields]


class ModelFlow(MeshFlow):
    """The velocity of a `run`, on its model's own mesh. `Trajectory.flow` returns it."""

    def __init__(self, run: Trajectory) -> None:
        super().__init__(tracker_of(run.model), ReducedFrames(_FieldFrames(run.model), run))

    def default_start(self, is_backward: bool) -> float:
        return float(self.span[0])
