"""L2-orthonormal modes, nested so that the first r are a basis of their own."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fem_lagrom.bases.products import l2_matrix
from fem_lagrom.core.checks import InputError, leading
from fem_lagrom.core.files import PathLike, reading
from fem_lagrom.core.plots import axes_or_new
from fem_lagrom.equation.equation import Equation
from fem_lagrom.fem.algebra import apply
from fem_lagrom.fem.arrays import Function, Space, as_function, summed, values_of
from fem_lagrom.fem.series import FieldSeries, require_space
from fem_lagrom.fem.storage import read_fields, writing_fields
from fem_lagrom.full.snapshots import Snapshots


@dataclass(frozen=True, eq=False, repr=False)
class Basis:
    """state = offset + sum of a_i mode_i. `basis[i]` is a mode, and `basis[:r]` a smaller basis.

    `eigenvalues` are all those of the snapshot eigenproblem above round-off. `coefficients`
    (snapshots, r) are the L2 projections of the training snapshots, taken at `times`.
    """

    space: Space
    _modes: np.ndarray
    _offset: np.ndarray
    _mass: Any
    eigenvalues: np.ndarray
    coefficients: np.ndarray
    times: np.ndarray

    def __len__(self) -> int:
        return len(self._modes)

    def __iter__(self) -> Iterator[Function]:
        return (self[k] for k in range(len(self)))

    def __getitem__(self, index: int | slice) -> Any:
        if not isinstance(index, slice):
            return as_function(self.space, self._modes[index], f"mode_{index + 1}")
        r = leading(index, len(self))
        return replace(self, _modes=self._modes[:r], coefficients=self.coefficients[:, :r])

    def __repr__(self) -> str:
        share = self.eigenvalues[: len(self)].sum() / self.eigenvalues.sum()
        return f"Basis({len(self)} modes of {self.space.dim():,} unknowns, {share:.2%} captured)"

    @property
    def offset(self) -> Function:
        """The training mean if it was subtracted, and otherwise zero."""
        return as_function(self.space, self._offset, "offset")

    def project(self, states: Function | Snapshots) -> np.ndarray:
        """L2 projection: coefficients (r,) of a Function, or (snapshots, r) of Snapshots."""
        if isinstance(states, Snapshots):
            require_space(states.space, self.space, "snapshots", "the basis")
            return self._project(states._states._values)
        require_space(states.function_space(), self.space, "state", "the basis")
        return self._project(values_of(states))

    def _project(self, values: np.ndarray) -> np.ndarray:
        duals = apply(self._mass, self._modes)
        return summed(self.space.comm, values @ duals.T - duals @ self._offset)

    def reconstruct(self, coefficients: ArrayLike) -> Function:
        """The state with these coefficients of the leading modes."""
        return as_function(self.space, self._state(np.asarray(coefficients)), "state")

    def _state(self, a: np.ndarray) -> np.ndarray:
        if a.ndim != 1 or len(a) > len(self):
            raise InputError(f"Give one row of at most {len(self)} coefficients, not {a.shape}.")
        return self._offset + a @ self._modes[: len(a)]

    def plot(self, axes: Any = None, **style: Any) -> Any:
        """Draw each eigenvalue's share of their sum, and return the axes."""
        axes = axes_or_new(axes)
        shares = self.eigenvalues / self.eigenvalues.sum()
        axes.semilogy(np.arange(1, len(shares) + 1), shares, **style)
        axes.set(xlabel="mode", ylabel="share of the eigenvalues' sum")
        return axes

    def save(self, path: PathLike, *, case: str = "") -> None:
        fields = {"modes": self._modes, "offset": self._offset[None]}
        series = {name: FieldSeries(self.space, values, name) for name, values in fields.items()}
        with writing_fields(path, "basis", series, case) as file:
            file.update(eigenvalues=self.eigenvalues, coefficients=self.coefficients, t=self.times)

    @classmethod
    def load(cls, path: PathLike, onto: Equation | Space) -> "Basis":
        """Read onto an equation or a function space, on any number of ranks."""
        equation, space = (onto, onto.space) if isinstance(onto, Equation) else (None, onto)
        with reading(path, "basis") as file:
            modes, offset = (read_fields(file[n], space, n)._values for n in ("modes", "offset"))
            arrays = (file[name][()] for name in ("eigenvalues", "coefficients", "t"))
            return cls(space, modes, offset[0], l2_matrix(space, equation), *arrays)
