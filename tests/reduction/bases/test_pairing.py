"""A model and a basis that were saved apart recognise each other, on any number of ranks."""

import os
import subprocess
import sys
from dataclasses import replace

import firedrake as fd
import numpy as np
import pytest
from helpers import SAMPLES, TWO_RANKS, gentle_ocean

import fem_lagrom as fl
from fem_lagrom.forms import Burgers
from fem_lagrom.meshes import basin, interval
from fem_lagrom.reduction.bases.pairing import fingerprint, require_pair


@pytest.fixture(scope="module")
def saved(ocean, tmp_path_factory):
    equation, snapshots = ocean
    basis, folder = fl.POD().fit(snapshots, 5), tmp_path_factory.mktemp("saved")
    basis.save(folder / "basis.h5")
    fl.galerkin(equation, basis[:3]).save(folder / "model.h5")
    return fl.ReducedModel.load(folder / "model.h5"), fl.Basis.load(folder / "basis.h5", equation)


def test_a_model_takes_any_basis_that_starts_with_its_own(ocean, saved):
    model, basis = saved
    for own in (basis, basis[:3], fl.POD().fit(ocean[1], 4)):
        require_pair(model, own)
    require_pair(model[:2], basis[:2])


def other_bases(snapshots, basis):
    span = basis.span
    signs = np.array([1, 1, -1, 1, 1])[:, None]
    yield replace(basis, span=span._replace(modes=signs * span.modes)), "mode 3"
    yield replace(basis, span=span._replace(offset=snapshots.states.values[3])), "offset"
    yield fl.POD().fit(snapshots[:-1], 5), "mode 1"
    yield fl.POD(fl.AlphaProduct(1.0)).fit(snapshots, 5), "mode"


def test_another_basis_is_refused_wherever_both_are_taken(ocean, saved):
    (equation, snapshots), (model, basis) = ocean, saved
    trajectory = model.solve(model.initial, snapshots.times[:3])
    for other, cause in other_bases(snapshots, basis):
        with pytest.raises(fl.InputError, match=f"not reduced on this basis: its {cause}"):
            fl.ReducedFlow(equation, other, trajectory)
        with pytest.raises(fl.InputError, match="not reduced on this basis"):
            fl.EddyViscosity().fit(model, other, snapshots)


def test_a_released_model_warns_of_another_basis(saved, recwarn):
    model = fl.ReducedModel.load(SAMPLES / "v1/model.h5")
    require_pair(model, fl.Basis.load(SAMPLES / "v1/basis.h5", gentle_ocean(basin(3, 6))))
    assert not [w for w in recwarn if "basis" in str(w.message)]
    with pytest.warns(UserWarning, match="does not seem"):
        require_pair(model, saved[1])


def test_a_fingerprint_does_not_depend_on_the_numbering(tmp_path):
    first, second = (
        fd.FunctionSpace(fd.UnitSquareMesh(3, 3, reorder=flag), "RT", 2) for flag in (True, False)
    )
    x, y = fd.SpatialCoordinate(first.mesh())
    fields = [fd.Function(first).interpolate(fd.as_vector([x**k, x * y])) for k in (1, 2, 3)]
    (basis := fl.POD().fit(fl.Snapshots(fields, [0, 1, 2]), 2)).save(tmp_path / "basis.h5")
    assert fingerprint(basis)[1:, 0] == pytest.approx(1)
    loaded = fl.Basis.load(tmp_path / "basis.h5", second)
    assert fingerprint(loaded) == pytest.approx(fingerprint(basis), abs=1e-7)


ON_TWO_RANKS = """
import sys
import numpy as np
import fem_lagrom as fl
from fem_lagrom.forms import Burgers
from fem_lagrom.meshes import interval

equation = Burgers(interval(8))
snapshots = fl.FullOrderModel(equation, step=0.01).run(np.linspace(0, 0.2, 5))
basis = fl.POD().fit(snapshots, 3)
basis.save("basis.h5")
model = fl.galerkin(equation, basis)
for _ in range(20):
    model.save("model.h5")
    assert fl.ReducedModel.load("model.h5").rank == 3
try:
    basis.save("basis.h5/under a file.h5")
except OSError:
    equation.mesh.comm.barrier()
else:
    sys.exit("The error did not reach this rank.")
"""


def test_two_ranks_save_one_model_which_matches_its_basis_on_one(tmp_path, environment):
    line = [*TWO_RANKS, sys.executable, "-c", ON_TWO_RANKS]
    subprocess.run(line, cwd=tmp_path, env=environment, check=True, timeout=600)
    assert sorted(os.listdir(tmp_path)) == ["basis.h5", "model.h5"]
    basis = fl.Basis.load(tmp_path / "basis.h5", Burgers(interval(8)))
    model = fl.ReducedModel.load(tmp_path / "model.h5")
    assert model.basis_fingerprint == pytest.approx(fingerprint(basis), abs=1e-12)
