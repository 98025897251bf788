"""`RunOnNodes`: the fields of a run at the corners of straight cells, as viewers need them."""

from dataclasses import replace

import numpy as np

from fem_lagrom.core.checks import InputError
from fem_lagrom.core.formulas.formula import TIME
from fem_lagrom.core.formulas.table import symbol_values
from fem_lagrom.models.fields.cell_field import CellField
from fem_lagrom.models.fields.mesh import CellPoints
from fem_lagrom.models.fields.model_fields import fields_of
from fem_lagrom.models.model import ReducedModel
from fem_lagrom.models.trajectory import Trajectory
from fem_lagrom.readers.meshes import first_coincident
from fem_lagrom.readers.solvers.mesh_data import lattice

_ROUND_OFF = 1e-9


def available_fields(model: ReducedModel) -> tuple[dict[str, CellField], list[str]]:
    """Return the fields that the model gives at its parameters, and why it gives no others."""
    fields = fields_of(model)
    available = {}
    reasons = []
    for name in fields.named:
        try:
            field = fields.field_at(name, model.parameters)
        except InputError as error:
            reasons.append(str(error))
            continue
        if field.terms:
            available[name] = field
        else:
            reasons.append(f"The model has no modes for {name}.")
    return available, reasons


class RunOnNodes:
    """The `fields` of a run on a mesh whose cells are cut as finely as those fields' degree.

    Attributes:
        points: (nodes, axes). If a field jumps between cells, each cell has nodes of its own.
        cells: (cells, corners), in VTK's order of the corners.
        rows: The numbers of the run's times, up to any at which it stopped.
    """

    def __init__(self, run: Trajectory, fields: dict[str, CellField], refinement: int = 1) -> None:
        self.run = run
        self.fields = fields
        self.mesh = mesh = fields_of(run.model).mesh
        self.rows = np.flatnonzero(np.isfinite(run.coefficients).all(axis=1))
        degree = max([mesh.geometry.degree, *(field.degree for field in fields.values())])
        nodes = lattice(mesh.geometry.shape, refinement * degree)
        self._places = mesh.in_every_cell(nodes.nodes)
        points = mesh.cells.points_at(nodes.nodes).reshape(-1, mesh.cells.axes)
        firsts, numbers = np.unique(self._stand_ins(points), return_inverse=True)
        self._places = CellPoints(*(array[firsts] for array in self._places))
        self.points = points[firsts]
        corners = nodes.sub_cells()
        self.cells = numbers.reshape(len(mesh.points), -1)[:, corners].reshape(-1, corners.shape[1])

    def values(self, name: str, rows: np.ndarray) -> np.ndarray:
        """Return a field (rows, nodes, *its shape) at these of the run's times."""
        symbols = {**symbol_values(self.run.model), TIME: self.run.times[rows]}
        return self.fields[name].at(self.mesh, self._places, self.run.coefficients[rows], symbols)

    def _stand_ins(self, points: np.ndarray) -> np.ndarray:
        """Return the first point at each point's place, or each itself if any field jumps."""
        near = _ROUND_OFF * self.mesh.cells.sizes.min() + 1e-13 * np.abs(points).max()
        firsts = first_coincident(points, near)
        # A jump in any mode shows in a random mixture of them, if no factor is zero.
        mixture = np.random.default_rng(0).normal(size=(1, self.run.model.rank))
        for field in self.fields.values():
            for term in field.terms:
                alone = replace(field, terms=(term._replace(formula="1"),))
                (values,) = alone.at(self.mesh, self._places, mixture, {})
                if np.abs(values - values[firsts]).max() > _ROUND_OFF * np.abs(values).max():
                    return np.arange(len(points))
        return firsts
