import firedrake as fd
import numpy as np
import pytest
from firedrake import as_vector, pi
from helpers import nodes

import fem_lagrom as fl


def box(cells, half):
    return fd.RectangleMesh(cells, cells, half, half, originX=-half, originY=-half)


def test_ile_is_the_extreme_rate_of_strain_and_the_ftles_limit():
    x, y = fd.SpatialCoordinate(box(4, 1))
    flow, inner = fl.PrescribedFlow(as_vector([x + 3 * y, x - 2 * y])), box(2, 0.5)
    forward, backward = (fl.ILE(backward=b, mesh=inner).compute(flow).dat.data_ro for b in (0, 1))
    assert forward == pytest.approx(2.0)  # [[1, 2], [2, -2]] has the eigenvalues 2 and -3.
    assert backward == pytest.approx(3.0)
    assert fl.FTLE(1e-4, mesh=inner).compute(flow).dat.data_ro == pytest.approx(forward, rel=1e-3)


def test_lavd_of_a_vortex():
    """Angular velocity 1 + r^2 has vorticity 2 + 4 r^2, whose mean on the box is 2 + 8/3."""
    x, y = fd.SpatialCoordinate(box(4, 1))
    flow = fl.PrescribedFlow((1 + x * x + y * y) * as_vector([-y, x]))
    field = fl.LAVD(1.5, steps=60, mesh=box(2, 0.6)).compute(flow)
    exact = 1.5 * np.abs(4 * np.sum(nodes(field) ** 2, axis=1) - 8 / 3)
    assert field.dat.data_ro == pytest.approx(exact, abs=1e-5)


def test_dynamic_laplacian_of_a_rigid_motion_has_the_neumann_spectrum():
    x, y = fd.SpatialCoordinate(box(4, 3))
    flow, body = fl.PrescribedFlow(as_vector([0.2 - y, x])), fd.RectangleMesh(12, 8, 1.5, 1)
    values, modes = fl.CoherentSets(2.0, resolution=4, mesh=body).spectrum(flow, count=5)
    exact = sorted(pi**2 * (m**2 / 1.5**2 + n**2) for m in range(3) for n in range(3))[:5]
    assert values == pytest.approx(exact, rel=3e-3, abs=1e-8)
    cosine = np.cos(pi * nodes(modes[1])[:, 0] / 1.5) * np.sqrt(2 / 1.5)
    assert modes[1].dat.data_ro == pytest.approx(-cosine, abs=3e-3)


def test_dynamic_laplacian_of_a_saddle():
    """The mean inverse Cauchy-Green tensor is diag(mean of exp(-2t), mean of exp(2t))."""
    x, y = fd.SpatialCoordinate(box(4, 3))
    sets = fl.CoherentSets(1.0, resolution=4, mesh=fd.UnitSquareMesh(8, 8))
    values, _ = sets.spectrum(fl.PrescribedFlow(as_vector([x, -y])), count=2)
    assert values[1] == pytest.approx(pi**2 * (1 - np.exp(-2)) / 2, rel=3e-3)


@pytest.mark.parametrize(
    "diagnostic", [fl.ILE(), fl.LAVD(0.05, steps=4), fl.CoherentSets(0.05, steps=4)], ids=repr
)
def test_any_scalar_takes_the_ftles_place(ocean, diagnostic):
    equation = ocean[0]
    snapshots = fl.FullOrderModel(equation, tolerance=1e-8).run([0.2, 0.3, 0.4], ftle=diagnostic)
    plain, augmented = (fl.POD(fl.AlphaProduct(a)).fit(snapshots) for a in (0, 2))
    extra = 2 * np.mean([fd.norm(field) ** 2 for field in snapshots.ftle])
    assert augmented.eigenvalues.sum() - plain.eigenvalues.sum() == pytest.approx(extra)
    model = fl.galerkin(equation, plain)
    flow = fl.ReducedFlow(equation, plain, model.solve(model.initial, snapshots.times))
    full, reduced = snapshots.ftle[0].dat.data_ro, diagnostic.compute(flow, 0.2).dat.data_ro
    assert np.linalg.norm(reduced - full) < 0.2 * np.linalg.norm(full)
