"""Flows on Firedrake meshes: the `Flow` protocol of `lagrangian`, for finite element velocities."""

from fem_lagrom.transport.coherent_sets import CoherentSets
from fem_lagrom.transport.flows import PrescribedFlow, SampledFlow

__all__ = ["CoherentSets", "PrescribedFlow", "SampledFlow"]
