"""Lagrangian reduced order models of transport, from one UFL form.

Equation -> FullOrderModel -> Snapshots -> InnerProduct -> Basis -> ReducedModel -> study
"""

from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from fem_lagrom.automatic import Reduction, reduce
    from fem_lagrom.bases import (
        POD,
        AlphaProduct,
        Basis,
        EnergyProduct,
        H1Product,
        InnerProduct,
        L2Product,
        LambdaProduct,
        RandomMixtures,
    )
    from fem_lagrom.closures import (
        Calibration,
        Closure,
        DataDrivenCorrection,
        EddyViscosity,
        Regression,
        Stochastic,
    )
    from fem_lagrom.core import DivergenceError, InputError, SlowPathWarning, TransportWarning
    from fem_lagrom.equation import Equation, Table
    from fem_lagrom.fem import bounding_box, plot, read_mesh
    from fem_lagrom.full import FullOrderModel, Snapshots
    from fem_lagrom.inference import infer
    from fem_lagrom.lagrangian import FTLE, ILE, LAVD, Flow, gridded_ftle, trajectories
    from fem_lagrom.online import LimitWarning, ReducedModel, Trajectory
    from fem_lagrom.opening import open_flow
    from fem_lagrom.reduction import (
        Coarsening,
        ReducedFlow,
        choose_alpha,
        coarsen,
        galerkin,
        verify_operators,
    )
    from fem_lagrom.report import Study, run_study
    from fem_lagrom.structures import Curves, ridge_probability, ridges, vortex_boundaries
    from fem_lagrom.transport import CoherentSets, PrescribedFlow, SampledFlow

__version__ = "0.3.0"
__all__ = [
    "FTLE",
    "ILE",
    "LAVD",
    "POD",
    "AlphaProduct",
    "Basis",
    "Calibration",
    "Closure",
    "Coarsening",
    "CoherentSets",
    "Curves",
    "DataDrivenCorrection",
    "DivergenceError",
    "EddyViscosity",
    "EnergyProduct",
    "Equation",
    "Flow",
    "FullOrderModel",
    "H1Product",
    "InnerProduct",
    "InputError",
    "L2Product",
    "LambdaProduct",
    "LimitWarning",
    "PrescribedFlow",
    "RandomMixtures",
    "ReducedFlow",
    "ReducedModel",
    "Reduction",
    "Regression",
    "SampledFlow",
    "SlowPathWarning",
    "Snapshots",
    "Stochastic",
    "Study",
    "Table",
    "Trajectory",
    "TransportWarning",
    "bounding_box",
    "choose_alpha",
    "coarsen",
    "galerkin",
    "gridded_ftle",
    "infer",
    "open_flow",
    "plot",
    "read_mesh",
    "reduce",
    "ridge_probability",
    "ridges",
    "run_study",
    "trajectories",
    "verify_operators",
    "vortex_boundaries",
]

# Imported on first use and in this order, so that the first six never load Firedrake.
_STAGES = (
    "core", "online", "lagrangian", "opening", "structures", "inference",
    "fem", "equation", "transport", "full", "bases",
    "reduction", "closures", "automatic", "report",
)  # fmt: skip

# In a checkout, forms/ and meshes/ lie beside this package; a wheel puts them inside it.
if not Path(__file__).with_name("forms").is_dir():
    __path__.append(str(Path(__file__).parent.parent))


def __getattr__(name: str) -> Any:
    if name in __all__:
        for stage in _STAGES:
            module = import_module(f"{__name__}.{stage}")
            if name in module.__all__:
                return getattr(module, name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
