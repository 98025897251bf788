"""Reads the snapshots of a case's [data], and stands in for the equation if the case has none."""

from pathlib import Path
from typing import Any

import firedrake as fd

from fem_lagrom.core.checks import InputError
from fem_lagrom.equation.equation import Equation
from fem_lagrom.fem.arrays import Expression, Form, Space, mesh_of
from fem_lagrom.simulation.snapshots.snapshots import Snapshots
from fem_lagrom.study.case import Case, DataSection
from fem_lagrom.transport.finite_element.flows import with_gradients
from fem_lagrom.transport.flows.opening import open_flow, sources_of


def data_files(case: Case, data: DataSection) -> list[Path]:
    return list(map(case.path, [data.file] if isinstance(data.file, str) else data.file))


class Data(Equation):
    """States for which no equation is known. It is never integrated.

    It tells a study the names of the fields and which of them is the velocity: the first vector.
    """

    def __init__(self, space: Space, names: tuple[str, ...]) -> None:
        self._space = space
        self.state = names
        super().__init__(mesh_of(space), degree=1)

    def __repr__(self) -> str:
        return f"Data with no equation ({self.space.dim():,} unknowns)"

    def function_space(self) -> Space:
        return self._space

    def rhs(self, fields: Any, tests: Any) -> Form:
        products = (fd.inner(getattr(fields, name), getattr(tests, name)) for name in self.state)
        return fd.Constant(0.0) * sum(products) * fd.dx

    def velocity(self, fields: Any) -> Expression:
        for name in self.state:
            if getattr(fields, name).ufl_shape == (self.mesh.geometric_dimension,):
                return getattr(fields, name)
        raise InputError("No field of the data is a velocity, so they have no FTLE. Remove [ftle].")


def snapshots_without_equation(case: Case, data: DataSection) -> Snapshots:
    """Read the snapshots from another solver's files, or from gridded ones.

    Their equation is a `Data`.
    """
    files = data_files(case, data)
    sources = sources_of(files)
    if sources.kind == "gridded" and sources.items[0].exists():
        if data.ftle or isinstance(data.state, dict):
            raise InputError("Gridded files give only a velocity. Name it as in state = 'u,v'.")
        flow = open_flow(files, velocity=data.state, times=data.times)
        snapshots = Snapshots.from_flow(flow)
    elif data.state is None:
        raise InputError("The case has no 'data.state'. Name the field that the files hold.")
    else:
        snapshots = Snapshots.from_files(files, data.state, ftle=data.ftle, times=data.times)

    states: Any = snapshots.states
    if not isinstance(data.state, dict) and snapshots.space.value_shape and case.ftle:
        states = with_gradients(states)
    names = tuple(data.state) if isinstance(data.state, dict) else ("u",)
    equation = Data(states[0].function_space(), names)
    return Snapshots(states, snapshots.times, ftle=snapshots.ftle, equation=equation)
