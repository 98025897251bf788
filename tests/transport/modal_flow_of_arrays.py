"""Computes fields and paths of a reduced run from arrays alone. `test_mesh_flow.py` runs it."""

import sys
from dataclasses import replace

import numpy as np
import pytest

import fem_lagrom as fl
from fem_lagrom.core.shapes import Shape
from fem_lagrom.models.modal.system import ModalSystem
from fem_lagrom.models.modal.term import Term
from fem_lagrom.models.validity import Limits
from fem_lagrom.particles.domain import Domain
from fem_lagrom.particles.meshes.cells import CellMesh, Lattice, side_keys
from fem_lagrom.transport.flows.mesh_flow import MeshFlow
from fem_lagrom.transport.flows.modal_frames import ModeFrames, ReducedFrames
from fem_lagrom.transport.flows.tracker import Tracker

TRIANGLE = Lattice(Shape(2, 2), 1, np.array([[0.0, 0], [1, 0], [0, 1]]))

# The square [-1, 1] x [-1, 1] is cut into 72 triangles.
points = np.stack(np.meshgrid(*[np.linspace(-1, 1, 7)] * 2), axis=-1).reshape(-1, 2)
firsts = np.arange(49).reshape(7, 7)[:-1, :-1].reshape(-1, 1)
corners = np.vstack([firsts + np.array([0, 1, 8]), firsts + np.array([0, 8, 7])])
cells = CellMesh(TRIANGLE, points[corners], side_keys(TRIANGLE, corners), Domain())

# The one mode is the saddle (x, -y), and its coefficient is exp(-t).
modes = TRIANGLE.coefficients(np.array([0 * points, points * [1, -1]])[:, corners])
decay = Term("1", np.zeros(1), -np.eye(1), np.zeros((1, 1, 1)))
system = ModalSystem(terms=(decay,), mass=np.eye(1), energy=np.eye(2), scale=1.0)
model = replace(fl.ReducedModel(system, {}, 0.01, np.ones(1), 0.0), limits=Limits(span=(0, 1)))
run = model.solve(model.initial, [0, 0.5])
flow = MeshFlow(Tracker(cells, 1), ReducedFrames(ModeFrames(modes), run))

stretch = 1 - np.exp(-1)
with pytest.warns(fl.TransportWarning, match="left the domain"):
    field = fl.FTLE(1.0, resolution=2).compute(flow)
trusted = field.ftle.values[field.escaped.values == 0]
assert len(trusted) > 30
assert trusted == pytest.approx(stretch, rel=1e-7)
assert "doubts" not in field.attrs

with pytest.warns(fl.LimitWarning, match="outside the span"):
    path = fl.trajectories(flow, [0.1, 0.5], 2.0)
assert path.x.values[0, -1] == pytest.approx(0.1 * np.exp(1 - np.exp(-2)), rel=1e-7)
assert "outside the span" in path.attrs["doubts"]

assert not {"firedrake", "petsc4py", "ufl", "mpi4py"} & set(sys.modules)
