"""Particles in finite element velocities, and the structures that they reveal."""

from fem_lagrom.transport.coherent_sets import CoherentSets
from fem_lagrom.transport.diagnostics import FTLE, ILE, LAVD
from fem_lagrom.transport.flows import PrescribedFlow, SampledFlow

__all__ = ["FTLE", "ILE", "LAVD", "CoherentSets", "PrescribedFlow", "SampledFlow"]
