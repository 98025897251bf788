"""Writes numbers that must not depend on how the cells are shared out. Run it on one rank first."""

import sys
import warnings
from pathlib import Path

import firedrake as fd
import numpy as np

import fem_lagrom as fl
from fem_lagrom.forms import QuasiGeostrophic
from fem_lagrom.meshes import basin, torus

warnings.simplefilter("ignore", fl.TransportWarning)
folder, comm = Path(sys.argv[1]), fd.COMM_WORLD
equation = QuasiGeostrophic(basin(3, 6), 2, reynolds=20, rossby=0.02)
full = fl.FullOrderModel(equation, step=0.01)
snapshots = full.run([0.03, 0.06, 0.09], ftle=fl.FTLE(0.02, steps=2))
basis = fl.POD(fl.AlphaProduct(10)).fit(snapshots, 2)
numbers = {
    "eigenvalues": basis.eigenvalues[:2],
    "tensor": fl.galerkin(equation, basis, projection="energy").operators()[2],
    "frame": snapshots.flow().frames.at(snapshots.times[:1]).size,
}

for name, mesh in (("outflow", basin(4, 8)), ("seams", torus(5))):
    x, y = fd.SpatialCoordinate(mesh)
    flow = fl.PrescribedFlow(fd.as_vector([0.3 + fd.sin(y), 0.2 * fd.cos(x)]))
    ftle = fl.FTLE(0.7 if name == "outflow" else 4.0, steps=10, resolution=2)
    trusted = 1 - ftle.escaped(flow)
    fields = [trusted, trusted * ftle.compute(flow), fl.LAVD(0.5, steps=4).compute(flow)]
    numbers[name] = [fd.assemble(field * (2 + fd.sin(x)) * fd.dx(degree=4)) for field in fields]

for degree in (1, 2):
    globe = fd.UnitIcosahedralSphereMesh(2, degree=degree)
    r = fd.SpatialCoordinate(globe)
    shear = fl.PrescribedFlow((1 + r[2]) * fd.cross(fd.as_vector([0.3, 0.1, 1.0]), r))
    field = fl.FTLE(2.0, steps=10, resolution=2).compute(shear)
    numbers[f"sphere {degree}"] = fd.assemble(field * (2 + r[0]) * fd.dx(degree=4))
    numbers["frame"] += shear.frames.at(np.zeros(1)).size

periodic = fd.Function(fd.FunctionSpace(mesh, "CG", 2)).interpolate(fd.sin(x + 1) * fd.cos(y + 2))
if comm.size == 1:
    fl.Snapshots([periodic], [0]).save(folder / "torus.h5")
loaded = fl.Snapshots.load(folder / "torus.h5", periodic.function_space())[0]
assert fd.errornorm(periodic, loaded) < 1e-13
if comm.rank == 0:
    np.savez(folder / f"{comm.size}.npz", **numbers)
