"""The equations of a coarse model: those of its mesh, and perhaps a closure."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import h5py
import numpy as np

from fem_lagrom.core.checks import InputError
from fem_lagrom.core.formulas.formula import TIME
from fem_lagrom.models import file_layout as layout
from fem_lagrom.models.checked_reading import StoredGroup
from fem_lagrom.models.coarse.file_layout import read_mesh_system, write_mesh_system
from fem_lagrom.models.coarse.mesh_system import MeshSystem
from fem_lagrom.models.interface import ModelSystem
from fem_lagrom.models.modal.term import Term


@dataclass(frozen=True, eq=False, kw_only=True)
class CoarseSystem(ModelSystem):
    """The coefficients are the unknowns of the `mesh`. Of the arrays, only the energy can vary."""

    mesh: MeshSystem

    @property
    def formulas(self) -> list[str]:
        return self.mesh.formulas

    @cached_property
    def inverse_mass(self) -> np.ndarray:
        return self.mesh.inverse_mass()

    @property
    def explicit_terms(self) -> list[Term]:
        return [] if self.correction is None else [self.correction]

    @property
    def description(self) -> str:
        return ", on a coarse mesh"

    def operators(self, values: Mapping[str, float]) -> Term:
        raise InputError("A coarse model has no tensors. Use `tendency` for its a'.")

    def truncated(self, r: int) -> Self:
        if r < self.rank:
            raise InputError("A coarse model cannot be sliced. Coarsen onto a smaller mesh.")
        return self

    def after_changes(self, parameters: Mapping[str, float], changes: Mapping[str, float]) -> Self:
        for name in changes:
            if name in self.frozen:
                raise InputError(
                    f"This model is fixed at {name} = {parameters[name]:g}, because {name} is "
                    "built into its arrays. Coarsen the equation at the new value."
                )
        if self.variation.symbols.isdisjoint(changes):
            return self
        return replace(self, energy=self.variation.at({**parameters, **changes})["energy"])

    def write(self, file: h5py.File) -> None:
        self._write_common_parts(file, is_sparse=True)
        write_mesh_system(file.create_group("mesh"), self.mesh)

    @classmethod
    def read(cls, file: StoredGroup, parameters: Collection[str]) -> Self:
        symbols = {*parameters, TIME}
        parts = cls._read_common_parts(file, symbols, is_sparse=True)
        if "variation" in file:
            shapes = {"energy": parts["energy"].shape}
            parts["variation"] = layout.read_variation(file.group("variation"), shapes, parameters)
        mesh = read_mesh_system(file.group("mesh"), len(parts["mass"]), symbols)
        return cls(mesh=mesh, **parts)
