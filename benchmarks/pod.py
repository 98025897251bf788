"""POD of 701 snapshots against the fastest of pyMOR's methods that is as orthogonal as ours."""

import sys
from functools import partial

import firedrake as fd
import numpy as np
from harness import best_of, race, report, timed
from pymor.algorithms.pod import pod
from pymor.algorithms.svd_va import SVD_VA_METHODS
from pymor.core.logger import set_log_levels
from pymor.operators.numpy import NumpyMatrixOperator
from scipy.sparse import csr_matrix

import fem_lagrom as fl
from fem_lagrom.fem.fields.series import FieldSeries
from fem_lagrom.meshes import basin

set_log_levels({"pymor": "ERROR"})
space, generator = fd.FunctionSpace(basin(16, 32), "Lagrange", 4), np.random.default_rng(0)
# Eigenvalues that fall like 1 / k, about as slowly as the four-gyre ocean's.
values = (
    generator.normal(size=(701, 701))
    / np.sqrt(np.arange(1, 702))
    @ generator.normal(size=(701, space.dim()))
)
snapshots = fl.Snapshots([fd.Function(space, val=row) for row in values], np.arange(701))
form = fd.TrialFunction(space) * fd.TestFunction(space) * fd.dx
mass = csr_matrix(fd.assemble(form).petscmat.getValuesCSR()[::-1])
product = NumpyMatrixOperator(mass)
vectors = product.source.from_numpy(values.T)


def ours() -> np.ndarray:
    return fl.POD().fit(snapshots, 50).span.modes


def peer(method: str) -> np.ndarray:
    return pod(vectors, product=product, modes=50, method=method, orth_tol=1e-12)[0].to_numpy().T


def gap(mine: np.ndarray, theirs: np.ndarray) -> float:
    """How far each set is from orthonormal, and the two from each other but for signs."""
    pairs = ((mine, mine), (theirs, theirs), (mine, theirs))
    return max(np.abs(np.abs(a @ (mass @ b.T)) - np.eye(50)).max() for a, b in pairs)


seconds, reference = {}, ours()
# Its qr_svd takes minutes here, so only --all tries more than the default.
for method in SVD_VA_METHODS if "--all" in sys.argv else ["method_of_snapshots"]:
    try:
        modes, seconds[method] = timed(partial(peer, method))
    except (NotImplementedError, TypeError, AssertionError) as error:
        print(f"pyMOR's {method} does not take this problem: {error!r}")
        continue
    print(f"pyMOR's {method}: {seconds[method]:.3g} s, gap {gap(reference, modes):.1e}")
    if gap(reference, modes) > 1e-10:
        del seconds[method]
fastest = min(seconds, key=seconds.get)
title = f"POD, 701 x {space.dim():,}, 50 modes, against pyMOR's {fastest}"
race(title, ours, partial(peer, fastest), 1e-10, rounds=9, gap=gap)

many = generator.normal(size=(7010, 701)) @ values / np.sqrt(701)
many += 0.02 * values.std() * generator.normal(size=many.shape)  # So that its rank is full.
longer = fl.Snapshots(FieldSeries(space, many, "state"), np.arange(7010))
ratio = best_of(lambda: fl.POD().fit(longer, 50), 2) / best_of(ours, 5)
report("POD of 7,010 snapshots, over that of 701", f"{ratio:.1f} times as long")
