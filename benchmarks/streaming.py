"""50 modes of 20,000 snapshots of 50,000 unknowns, which would fill 8 GB; and pyMOR's HAPOD.

The snapshots mix 400 fields whose variances fall like 1 / k^2. So the exact POD is a small problem.
"""

from collections.abc import Iterator
from time import perf_counter

import firedrake as fd
import numpy as np
from harness import peak_megabytes, report, timed
from scipy.sparse import csr_matrix

import fem_lagrom as fl
from fem_lagrom.fem.fields.series import FieldSeries

COUNT, BLOCK, RANK = 20_000, 200, 50
space, generator = fd.FunctionSpace(fd.UnitSquareMesh(223, 223), "CG", 1), np.random.default_rng(0)
mass = csr_matrix(
    fd.assemble(fd.TrialFunction(space) * fd.TestFunction(space) * fd.dx).petscmat.getValuesCSR()[
        ::-1
    ]
)
fields = generator.normal(size=(400, space.dim()))
mixtures = generator.normal(size=(COUNT, 400)) / np.arange(1, 401)
making = 0.0


def blocks() -> Iterator[np.ndarray]:
    global making
    for first in range(0, COUNT, BLOCK):
        clock = perf_counter()
        block = mixtures[first : first + BLOCK] @ fields
        making += perf_counter() - clock
        yield block


def ours() -> fl.Basis:
    series = (FieldSeries(space, block, "u") for block in blocks())
    runs = (fl.Snapshots(each, k * BLOCK + np.arange(BLOCK)) for k, each in enumerate(series))
    return fl.POD().fit_blocks(runs, RANK)


def peer(tolerance: float) -> np.ndarray:
    from pymor.algorithms.hapod import inc_hapod
    from pymor.core.logger import set_log_levels
    from pymor.operators.numpy import NumpyMatrixOperator

    set_log_levels({"pymor": "ERROR"})
    product = NumpyMatrixOperator(mass)
    arrays = (product.source.from_numpy(block.T) for block in blocks())
    return inc_hapod(COUNT // BLOCK, arrays, tolerance, 0.9, product)[0].to_numpy().T[:RANK]


def without_making(work) -> tuple:
    before, (result, seconds) = making, timed(work)
    return result, seconds - (making - before)


gram, covariance = fields @ (mass @ fields.T), mixtures.T @ mixtures / COUNT
total = np.sum(gram * covariance)
best = np.sqrt(total - np.sort(np.linalg.eigvals(gram @ covariance).real)[-RANK:].sum())


def excess(modes: np.ndarray) -> float:
    overlaps = fields @ (mass @ modes.T)
    return np.sqrt(total - np.sum(overlaps * (covariance @ overlaps))) / best - 1


basis, my_seconds = without_making(ours)
title = f"POD in blocks, {COUNT:,} x {space.dim():,}"
report(
    title, f"{peak_megabytes() / 1e3:.1f} GB; {excess(basis.span.modes):.1e} above the exact error"
)
modes, their_seconds = without_making(lambda: peer(1.03 * best))  # The loosest with 50 modes.
print(f"  ours {my_seconds:.0f} s, with the bound {basis.error_bound:.3f}")
print(f"  pyMOR {their_seconds:.0f} s, {len(modes)} modes, {excess(modes):.1e} above the exact")
report(f"{title}, against pyMOR's HAPOD", f"{their_seconds / my_seconds:.1f}x")
