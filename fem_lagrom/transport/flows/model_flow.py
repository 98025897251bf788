"""The flow of a run whose model keeps its own mesh and modes. It needs no Firedrake."""

import copy
import warnings
from collections.abc import Sequence
from functools import cached_property
from pathlib import Path
from typing import Self
from weakref import WeakKeyDictionary

import numpy as np

from fem_lagrom.core.formulas.formula import TIME, is_unsteady
from fem_lagrom.core.formulas.table import symbol_values
from fem_lagrom.core.storage.files import open_hdf5
from fem_lagrom.core.times import require_inside
from fem_lagrom.models.fields.model_fields import ModelFields, fields_of
from fem_lagrom.models.model import ReducedModel
from fem_lagrom.models.trajectory import Trajectory
from fem_lagrom.models.validity import LimitWarning
from fem_lagrom.particles.swarm import Particles
from fem_lagrom.readers.solvers.seed_lattice import SeedLattice, seed_lattice
from fem_lagrom.transport.flows.mesh_flow import MeshFlow
from fem_lagrom.transport.flows.modal_frames import ModeFrames, ReducedFrames
from fem_lagrom.transport.flows.tracker import Tracker
from fem_lagrom.transport.seeds import Placement, Seeds
from fem_lagrom.transport.windows import Window, extent_of

_STORED_STATES = 201
_FEW_MODES = 100
_MOST_BYTES = 2**28


class _ModelTracker(Tracker):
    """It places its seeds as the tracker of a Firedrake space does, so that both give one field."""

    @cached_property
    def _seeds(self) -> dict[int | None, Seeds]:
        return {}

    def seeds(self, placement: Placement) -> Seeds:
        """Return the seeds. They are kept, since making them takes longer than a window does."""
        if placement.mesh is not None or placement.region is not None:
            return super().seeds(placement)
        if placement.resolution not in self._seeds:
            self._seeds[placement.resolution] = super().seeds(placement)
        return self._seeds[placement.resolution]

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


def mode_frames(model: ReducedModel) -> ModeFrames:
    """Return the map to frames. For few modes, one product with a frame of each is the fastest."""
    frames = _FieldFrames(model)
    r = model.rank
    is_small = r <= _FEW_MODES and r * tracker_of(model).frame_bytes <= _MOST_BYTES
    if not is_small or any(is_unsteady(term.formula) for term in fields_of(model).velocity.terms):
        return frames
    size = model.system.scale or 1.0  # Modes of this size are not lost beside the offset.
    rows = frames(size * np.eye(1 + r, r, k=-1), np.zeros(1 + r))
    rows[1:] = (rows[1:] - rows[0]) / size
    return ModeFrames(rows)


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
        super().__init__(tracker_of(run.model), ReducedFrames(mode_frames(run.model), run))
        self._ends = float(run.times[0]), float(run.times[-1])

    def default_start(self, is_backward: bool) -> float:
        return self._ends[is_backward]

    @property
    def default_span(self) -> tuple[float, float]:
        return self.span[0], min(self.span[1], self._ends[1])


class SavedModelFlow(ModelFlow):
    """The velocity of a model from its own start. It is run once the windows are known.

    Args:
        model: The model. By default, windows lie within the times that it was trained on.
        end: The time up to which its inputs are known.
    """

    def __init__(self, model: ReducedModel, end: float = np.inf) -> None:
        super().__init__(_quiet_run(model, np.array([model.start])))
        self._model = model
        self._end = end
        trained_until = model.limits.span[1] if model.limits.span else model.start
        self._ends = model.start, end if np.isfinite(end) else trained_until

    @property
    def span(self) -> tuple[float, float]:
        return self.frames.span[0], min(self.frames.span[1], self._end)

    def during(self, windows: Sequence[Window]) -> Self:
        first, last = extent = extent_of(windows)
        require_inside(self.span, extent)
        # Every window then goes on from a nearby state of one and the same run.
        stored = np.linspace(first, last, _STORED_STATES).clip(min=self._model.start)
        run = _quiet_run(self._model, np.union1d(self._model.start, stored))
        ready = copy.copy(self)
        ready.frames = ReducedFrames(mode_frames(self._model), run)
        return ModelFlow.during(ready, windows)


def _quiet_run(model: ReducedModel, times: np.ndarray) -> Trajectory:
    """Run the model with no warning, since the results of its flow hold the run's doubts."""
    with warnings.catch_warnings(action="ignore", category=LimitWarning):
        return model.run(None if model.steady else times)


def is_model_file(path: Path) -> bool:
    """Tell whether the file says that it is a saved model."""
    try:
        with open_hdf5(path) as file:
            return str(file.attrs.get("format")) == "fem-lagrom model"
    except OSError:
        return False
