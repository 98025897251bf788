"""Lagrangian reduced order models of transport, from one UFL form.

Equation -> FullOrderModel -> Snapshots -> InnerProduct -> Basis -> ReducedModel -> study
"""

from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from fem_lagrom.core.checks import (
        DivergenceError,
        InputError,
        SlowPathWarning,
        TransportWarning,
    )
    from fem_lagrom.core.formulas.table import Table
    from fem_lagrom.equation.equation import Equation
    from fem_lagrom.equation.functionals import probe
    from fem_lagrom.fem.arrays import bounding_box
    from fem_lagrom.fem.fields.output import plot
    from fem_lagrom.fem.meshes.gmsh import read_mesh
    from fem_lagrom.models.model import ReducedModel
    from fem_lagrom.models.sweep import SweepRuns
    from fem_lagrom.models.trajectory import Trajectory
    from fem_lagrom.models.validity import LimitWarning
    from fem_lagrom.reduction.alpha import choose_alpha
    from fem_lagrom.reduction.bases.basis import Basis
    from fem_lagrom.reduction.bases.pod import POD, RandomMixtures
    from fem_lagrom.reduction.bases.products import (
        AlphaProduct,
        EnergyProduct,
        H1Product,
        InnerProduct,
        L2Product,
        LambdaProduct,
    )
    from fem_lagrom.reduction.closures.calibration import Calibration
    from fem_lagrom.reduction.closures.closure import Closure
    from fem_lagrom.reduction.closures.data_driven import DataDrivenCorrection
    from fem_lagrom.reduction.closures.eddy_viscosity import EddyViscosity
    from fem_lagrom.reduction.closures.regression import Regression
    from fem_lagrom.reduction.closures.stochastic import Stochastic
    from fem_lagrom.reduction.coarsening import Coarsening, coarsen
    from fem_lagrom.reduction.fields import with_fields
    from fem_lagrom.reduction.flow import ReducedFlow
    from fem_lagrom.reduction.galerkin.projection import galerkin
    from fem_lagrom.reduction.galerkin.verify import verify_operators
    from fem_lagrom.reduction.inference.api import infer
    from fem_lagrom.reduction.search.greedy import reduce
    from fem_lagrom.reduction.search.result import Reduction
    from fem_lagrom.simulation.model import FullOrderModel
    from fem_lagrom.simulation.snapshots.snapshots import Snapshots
    from fem_lagrom.study.run import Study, run_study
    from fem_lagrom.transport.assimilation.analysis import Analysis
    from fem_lagrom.transport.assimilation.api import assimilate
    from fem_lagrom.transport.curves.curves import Curves
    from fem_lagrom.transport.curves.finding import ridge_probability, ridges, vortex_boundaries
    from fem_lagrom.transport.diagnostics import FTLE, ILE, LAVD
    from fem_lagrom.transport.field import LagrangianField
    from fem_lagrom.transport.finite_element.coherent_sets import CoherentSets
    from fem_lagrom.transport.finite_element.flows import PrescribedFlow, SampledFlow
    from fem_lagrom.transport.flows.flow import Flow
    from fem_lagrom.transport.flows.opening import open_flow
    from fem_lagrom.transport.paths import trajectories
    from fem_lagrom.transport.shortcut import gridded_ftle

__version__ = "0.4.0"

# Each module is imported on first use, so that saved models and files never load Firedrake.
_PUBLIC_NAMES = {
    "core.checks": ["DivergenceError", "InputError", "SlowPathWarning", "TransportWarning"],
    "core.formulas.table": ["Table"],
    "equation.equation": ["Equation"],
    "equation.functionals": ["probe"],
    "fem.arrays": ["bounding_box"],
    "fem.fields.output": ["plot"],
    "fem.meshes.gmsh": ["read_mesh"],
    "models.model": ["ReducedModel"],
    "models.sweep": ["SweepRuns"],
    "models.trajectory": ["Trajectory"],
    "models.validity": ["LimitWarning"],
    "reduction.alpha": ["choose_alpha"],
    "reduction.bases.basis": ["Basis"],
    "reduction.bases.pod": ["POD", "RandomMixtures"],
    "reduction.bases.products": [
        "AlphaProduct",
        "EnergyProduct",
        "H1Product",
        "InnerProduct",
        "L2Product",
        "LambdaProduct",
    ],
    "reduction.closures.calibration": ["Calibration"],
    "reduction.closures.closure": ["Closure"],
    "reduction.closures.data_driven": ["DataDrivenCorrection"],
    "reduction.closures.eddy_viscosity": ["EddyViscosity"],
    "reduction.closures.regression": ["Regression"],
    "reduction.closures.stochastic": ["Stochastic"],
    "reduction.coarsening": ["Coarsening", "coarsen"],
    "reduction.fields": ["with_fields"],
    "reduction.flow": ["ReducedFlow"],
    "reduction.galerkin.projection": ["galerkin"],
    "reduction.galerkin.verify": ["verify_operators"],
    "reduction.inference.api": ["infer"],
    "reduction.search.greedy": ["reduce"],
    "reduction.search.result": ["Reduction"],
    "simulation.model": ["FullOrderModel"],
    "simulation.snapshots.snapshots": ["Snapshots"],
    "study.run": ["Study", "run_study"],
    "transport.assimilation.analysis": ["Analysis"],
    "transport.assimilation.api": ["assimilate"],
    "transport.curves.curves": ["Curves"],
    "transport.curves.finding": ["ridge_probability", "ridges", "vortex_boundaries"],
    "transport.diagnostics": ["FTLE", "ILE", "LAVD"],
    "transport.field": ["LagrangianField"],
    "transport.finite_element.coherent_sets": ["CoherentSets"],
    "transport.finite_element.flows": ["PrescribedFlow", "SampledFlow"],
    "transport.flows.flow": ["Flow"],
    "transport.flows.opening": ["open_flow"],
    "transport.paths": ["trajectories"],
    "transport.shortcut": ["gridded_ftle"],
}
__all__ = sorted(name for names in _PUBLIC_NAMES.values() for name in names)

# In a checkout, forms/ and meshes/ lie beside this package; a wheel puts them inside it.
if not Path(__file__).with_name("forms").is_dir():
    __path__.append(str(Path(__file__).parent.parent))


def __getattr__(name: str) -> Any:
    for module, names in _PUBLIC_NAMES.items():
        if name in names:
            return getattr(import_module(f"{__name__}.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
