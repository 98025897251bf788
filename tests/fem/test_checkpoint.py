"""Opening a file runs none of its contents. The planted code would only make an empty folder."""

import os
import pickle
import shutil

import firedrake as fd
import h5py
import numpy as np
import pytest
from helpers import SAMPLES

import fem_lagrom as fl
from fem_lagrom.fem.fields.checkpoint import _is_element


class MakesMarker:
    def __reduce__(self):
        return os.mkdir, ("marker",)


PICKLE = pickle.dumps(MakesMarker())
PLANTED = {
    "_name_map": np.void(PICKLE),
    "topology_name_map": np.frombuffer(PICKLE, np.uint8),
    "ufl_element_repr": "__import__('os').mkdir('marker')",
    "coordinate_element_repr": "FiniteElement(__import__('os').mkdir('marker'))",
}


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def plant(path, ending, value):
    with h5py.File(path, "r+") as file:
        places = []
        file.visit(places.append)
        for attributes in (file[place].attrs for place in places):
            attributes.update({key: value for key in attributes if key.endswith(ending)})


@pytest.mark.parametrize("ending", PLANTED)
def test_a_checkpoint_that_holds_code_is_refused(ending):
    space = fd.VectorFunctionSpace(fd.UnitSquareMesh(2, 2), "Lagrange", 1)
    with fd.CheckpointFile("flow.h5", "w") as file:
        file.save_function(fd.Function(space, name="u"))
    assert len(fl.Snapshots.from_files("flow.h5", "u")) == 1
    plant("flow.h5", ending, PLANTED[ending])
    with pytest.raises(fl.InputError, match="holds code"):
        fl.open_flow("flow.h5")
    with pytest.raises(fl.InputError, match="holds code"):
        fl.Snapshots.from_files("flow.h5", "u")
    assert not os.path.exists("marker")


def test_the_elements_that_firedrake_writes_pass():
    flat = fd.FiniteElement("RT", fd.triangle, 1, variant="integral")
    product = fd.TensorProductElement(flat, fd.FiniteElement("DG", fd.interval, 0))
    linear = fd.FiniteElement("CG", fd.tetrahedron, 1)
    elements = [
        fd.HDiv(product),
        fd.BrokenElement(flat),
        fd.TensorElement(linear, symmetry=True),
        fd.VectorElement(linear + fd.FiniteElement("B", fd.tetrahedron, 4)),
        fd.RestrictedElement(fd.FiniteElement("Q", fd.quadrilateral, 2), "facet"),
    ]
    assert all(_is_element(repr(element)) for element in elements)


def test_pickled_arrays_are_not_loaded():
    objects = np.array([MakesMarker()])
    np.savez("flow.npz", points=objects, cells=objects, u=objects)
    with pytest.raises(fl.InputError):
        fl.open_flow("flow.npz")
    shutil.copytree(SAMPLES / "v1/study", "study")
    np.savez("study/means.npz", header=objects)
    with pytest.raises(fl.InputError, match=r"means\.npz"):
        fl.run_study(SAMPLES / "v1/case.toml", "study")
    assert not os.path.exists("marker")
