"""Turns a case into an equation and its full model, and checks them before any long work."""

import inspect
from pathlib import Path
from typing import Any

import firedrake as fd
import numpy as np
from mpi4py import MPI

from fem_lagrom.core.checks import InputError, require_memory, unknown
from fem_lagrom.core.limits import require_within_limit
from fem_lagrom.core.parallel.threads import thread_count
from fem_lagrom.core.parameters import changed_parameters
from fem_lagrom.equation.equation import Equation, discretise
from fem_lagrom.fem.arrays import Mesh
from fem_lagrom.fem.meshes.gmsh import read_mesh
from fem_lagrom.reduction.alpha import FITTED_SHARE
from fem_lagrom.reduction.coarsening import Coarsening, coarsen
from fem_lagrom.reduction.galerkin.projection import require_reducible
from fem_lagrom.reduction.galerkin.projection_spaces import require_projection
from fem_lagrom.reduction.galerkin.quantities import observers_of
from fem_lagrom.simulation.model import FullOrderModel
from fem_lagrom.simulation.snapshots.importing import mesh_in
from fem_lagrom.simulation.snapshots.snapshots import Snapshots, required_equation
from fem_lagrom.study.case import (
    Case,
    CoarseSection,
    EquationSection,
    FtleSection,
    MeshSection,
    require_few_enough_steps,
)
from fem_lagrom.study.data import data_files, snapshots_without_equation
from fem_lagrom.study.loading import blaming, forget_user_files, loaded_files, resolve, source_file
from fem_lagrom.transport.diagnostics import FTLE, ILE, LAVD, Diagnostic
from fem_lagrom.transport.finite_element.diagnostics import Windows
from fem_lagrom.transport.finite_element.flows import velocity_of
from fem_lagrom.transport.flows.opening import files_read

_BYTES_AN_UNKNOWN = 8_000  # This allows for matrices and their factors, in two dimensions.


def _diagnostic(section: FtleSection) -> Diagnostic:
    if section.kind == "ile":
        return ILE(backward=section.horizon < 0, resolution=section.resolution)
    kind = FTLE if section.kind == "ftle" else LAVD
    steps = section.steps if "steps" in section.model_fields_set else None
    return kind(section.horizon, steps=steps, resolution=section.resolution)


class Problem:
    """A case's `equation`, its full `model`, and its snapshots' `times` and `diagnostic`.

    If the case has [data], the snapshots are `given`. Unless it is `for_study`, the checks that
    concern [models] are left out.
    """

    def __init__(self, case: Case, *, for_study: bool = True) -> None:
        """Build each part of the problem, and refuse bad input as early as possible."""
        forget_user_files()
        self.case = case
        settings = case.snapshots
        self.times = np.linspace(settings.start, settings.stop, settings.count)
        self.diagnostic = _diagnostic(case.ftle) if case.ftle else None
        self.given: Snapshots | None = None
        self.source = source_file(case, case.equation.name) if case.equation else None
        """The user's Python file, if the equation is in one."""
        if case.equation:
            self.equation = self._equation(case.equation)
        elif for_study and case.data:
            self.given = snapshots_without_equation(case, case.data)
            self.equation = required_equation(self.given)
        else:
            raise InputError("This needs an [equation]. For data alone, use `fem-lagrom study`.")
        if for_study and self.equation.steady:
            raise InputError("A study follows a flow in time. For a steady equation, use `reduce`.")
        self.comm = self.equation.mesh.comm
        with blaming(self.source):
            if case.data and case.data.state and case.equation:
                self.given = Snapshots.from_files(
                    data_files(case, case.data),
                    case.data.state,
                    ftle=case.data.ftle,
                    times=case.data.times,
                    equation=self.equation,
                )
            self.times = self.given.times if self.given else self.times
            if for_study:
                self._check_models()
            self._check_horizon()
            self._check_equation()
            self.notes: list[str] = []
            self.coarse = self._coarse_models() if for_study else []
            self.model = FullOrderModel(
                self.equation,
                scheme=settings.scheme,
                tolerance=settings.tolerance,
                absolute_tolerance=settings.absolute_tolerance,
                step=settings.step,
                solver_parameters=settings.solver_parameters,
                perturbation=settings.perturbation,
                seed=case.seed,
            )

    def _equation(self, section: EquationSection) -> Equation:
        kind = resolve(self.case, section.name, "fem_lagrom.forms", "equation")
        if not (inspect.isclass(kind) and issubclass(kind, Equation)) or inspect.isabstract(kind):
            raise InputError(
                f"'{section.name}' must be a subclass of fem_lagrom.Equation that defines "
                "function_space and rhs."
            )
        for name in set(self.case.parameters) - set(kind.parameters):
            raise unknown("parameter", name, kind.parameters)
        degree = section.degree or kind.degree
        mesh = self._mesh(self.case.mesh, kind, degree)
        self._require_memory(mesh.comm.allreduce(mesh.cell_set.size), degree, kind)
        arguments: dict[str, Any] = {"degree": degree} if section.degree else {}
        arguments |= self.case.parameters
        with blaming(self.source):
            return kind(mesh, **arguments)

    def files_read(self) -> set[Path]:
        """Return the resolved paths of the case, and of its forms, meshes and data."""
        case = self.case
        meshes = [case.mesh.file, *(section.file for section in case.models.coarse)]
        paths = [case.file, *loaded_files(), *map(case.path, filter(None, meshes))]
        data = files_read(data_files(case, case.data)) if case.data else set()
        return data | {path.resolve() for path in paths}

    @property
    def forecast_regime(self) -> str:
        """The regime of the extra models and of the forecasts."""
        return "predictive" if "predictive" in self.case.models.regimes else "reconstructive"

    def training_end(self, regime: str) -> float:
        if regime == "reconstructive":
            return self.times[-1]
        until = self.case.models.train_until
        return (self.times[0] + self.times[-1]) / 2 if until is None else until

    def _coarse_models(self) -> list[tuple[CoarseSection, int, Coarsening]]:
        """Return each entry of models.coarse, with its degree and its model."""
        # The shipped mesh builders cannot give every rank a whole mesh, which `coarsen` needs.
        if self.case.models.coarse and self.comm.size > 1:
            self.notes.append("The coarse meshes are left out, since they need one rank.")
            return []
        models = []
        for number, section in enumerate(self.case.models.coarse, start=1):
            try:
                models.append((section, *self._coarsened(section)))
            except InputError as error:
                if not self.case.is_built_in:
                    raise
                # The user has changed the mesh or the degree, but did not choose this entry.
                self.notes.append(f"Entry {number} of models.coarse is left out. {error}")
        return models

    def _coarsened(self, section: CoarseSection) -> tuple[int, Coarsening]:
        """Return the degree and the model of one entry of models.coarse."""
        source = self.case.mesh
        equation = self.equation
        if section.file:
            source = MeshSection(file=section.file, width=source.width)
        elif section.arguments and not source.builder:
            raise InputError("models.coarse has arguments, but no mesh.builder. Give it a file.")
        source = source.model_copy(update={"arguments": source.arguments | section.arguments})
        degree = section.degree or equation.degree
        mesh = self._mesh(source, type(equation), degree)
        return degree, coarsen(equation, mesh, degree=degree, tolerance=section.tolerance)

    def _mesh(self, section: MeshSection, kind: type[Equation], degree: int) -> Mesh:
        """Read or build the mesh that the case names."""
        case = self.case
        if case.data and case.data.state and section.builder is None and section.file is None:
            return mesh_in(data_files(case, case.data), case.data.state)
        if section.builder is None:
            return read_mesh(case.path(str(section.file)), width=section.width)
        builder = resolve(case, section.builder, "fem_lagrom.meshes", "mesh builder")
        arguments = {
            name: int(value) if isinstance(value, float) and value.is_integer() else value
            for name, value in section.arguments.items()
        }
        for name in set(arguments) - set(accepted := inspect.signature(builder).parameters):
            raise unknown("mesh argument", name, accepted)
        if section.builder in ("basin", "cavity", "torus"):
            # These meshes can be too large even to build.
            sides = [arguments.get(name, accepted[name].default) for name in accepted]
            if all(isinstance(side, int) and side > 0 for side in sides):
                self._require_memory(2 * sides[0] * sides[-1], degree, kind)
        with blaming(source_file(case, section.builder)):
            mesh = builder(**arguments)
        if not isinstance(mesh, fd.MeshGeometry):
            raise InputError(f"The mesh builder '{section.builder}' must return a Firedrake mesh.")
        return mesh

    def _require_memory(self, cells: int, degree: int, kind: type[Equation]) -> None:
        """Estimate the memory for operators, modes and open windows. Snapshots can go to disk."""
        require_within_limit("cells", cells, "Use a coarser mesh.")
        count = len(self.times)
        ftle = self.case.ftle
        unknowns = cells * degree**2 / 2 * len(kind.state)
        size = unknowns * (_BYTES_AN_UNKNOWN + 48 * max(self.case.models.r))
        if ftle:
            overlap = min(count, 1 + abs(ftle.horizon) / (self.times[1] - self.times[0]))
            frames = 8 * (2 * ftle.steps + 1) * cells * (degree + 1) * (degree + 2)
            size += (overlap + 2 + thread_count()) * frames
        size += 8 * self.case.models.ensemble * count * max(self.case.models.r)
        world = fd.COMM_WORLD
        share = world.Split_type(MPI.COMM_TYPE_SHARED).size / world.size
        fix = "Use a coarser mesh, fewer modes or FTLE steps, or more machines."
        require_memory(share * size, "This case", fix)

    def _check_models(self) -> None:
        """Refuse settings of [models] that the snapshots cannot support."""
        models = self.case.models
        times = self.times
        require_few_enough_steps(self.case, times[0], times[-1])
        for recipe in models.extra:
            refined = (len(times) - 1) * recipe.refine + 1
            require_within_limit("snapshots", refined, "Lower refine in models.extra.")
        if (
            "predictive" in models.regimes
            and not times[0] < self.training_end("predictive") < times[-1]
        ):
            raise InputError(f"models.train_until must lie between {times[0]:g} and {times[-1]:g}.")
        for regime in models.regimes:
            count = int(np.sum(times <= self.training_end(regime) + 1e-9 * np.ptp(times)))
            if "alpha" in models.bases and "auto" in models.alpha:
                count = int(FITTED_SHARE * count)
            if max(models.r) > count:
                raise InputError(
                    f"r = {max(models.r)} is more than the {count} snapshots that the {regime} "
                    "bases are fitted to. Lower models.r or raise snapshots.count."
                )
        discrete = discretise(self.equation)
        require_reducible(discrete, max(models.r))
        for projection in (*models.projections, *(recipe.projection for recipe in models.extra)):
            require_projection(discrete, projection)

    def _check_horizon(self) -> None:
        times = self.times
        if self.diagnostic and (horizon := self.diagnostic.horizon) < 0:
            room = min(np.inf if self.given else times[0], np.ptp(times))
            if -horizon > room:
                raise InputError(
                    f"The backward horizon {horizon:g} runs past the data. It must fit both before "
                    "the first snapshot and between the first and the last."
                )

    def _check_equation(self) -> None:
        equation = self.equation
        sweep = self.case.sweep
        discrete = discretise(equation)
        observers_of(equation)
        if sweep:
            for value in sweep.values:
                changed_parameters(equation.parameters, {sweep.parameter: value}, equation.signed)
        if self.diagnostic:
            seeds = Windows(self.diagnostic, velocity_of(discrete)[1]).space
            if self.given and self.given.ftle and self.given.ftle.space.dim() != seeds.dim():
                raise InputError(
                    "The data's FTLE has other seeds than [ftle] gives, so the two cannot be "
                    "compared. Set ftle.resolution to its degree, or remove [ftle]."
                )
