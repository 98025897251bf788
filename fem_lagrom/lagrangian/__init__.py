"""The `Flow` protocol, and everything that is computed from a flow: FTLE, LAVD, ILE and paths.

The flows of files are here too. Those of finite element runs and reduced models implement the same
protocol in `transport` and `reduction`. This package imports no Firedrake.
"""

from fem_lagrom.lagrangian.diagnostics import FTLE, ILE, LAVD
from fem_lagrom.lagrangian.flow import Flow
from fem_lagrom.lagrangian.paths import trajectories
from fem_lagrom.lagrangian.shortcut import gridded_ftle

__all__ = ["FTLE", "ILE", "LAVD", "Flow", "gridded_ftle", "trajectories"]
