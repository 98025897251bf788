"""A field refuses what it would otherwise lose in silence."""

import firedrake as fd
import pytest

import fem_lagrom as fl


def test_periods_and_curves_are_not_dropped(tmp_path):
    mesh = fd.PeriodicRectangleMesh(4, 4, 2 * fd.pi, 2 * fd.pi)
    x, y = fd.SpatialCoordinate(mesh)
    cells = fd.as_vector([-fd.sin(x) * fd.cos(y), fd.cos(x) * fd.sin(y)])
    velocity = fd.Function(fd.VectorFunctionSpace(mesh, "CG", 2)).interpolate(cells)
    field = fl.LagrangianField(fl.FTLE(1, resolution=3).compute(fl.PrescribedFlow(velocity), 0))
    field.save(tmp_path / "field.nc")
    with pytest.raises(fl.InputError, match="periodic"):
        fl.LagrangianField(tmp_path / "field.nc").to_function()
    curves = fl.ridges(field)
    with pytest.raises(fl.InputError, match="cannot hold curves"):
        field.save(tmp_path / "field.vtu", curves)
    with pytest.raises(fl.InputError, match="one set of Curves"):
        field.plot(curves=[curves])
