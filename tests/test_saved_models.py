"""The samples of version 4 of a model keep opening, and give what Firedrake gave for their runs."""

import shutil

import firedrake as fd
import h5py
import numpy as np
import pytest
from helpers import SAMPLES

import fem_lagrom as fl

FOLDER = SAMPLES / "model-v4"
PULSE = fl.Table([0, 0.5, 1], [0, 2, 0])


def stored(prefix):
    with np.load(FOLDER / "expected.npz") as arrays:
        return {k.removeprefix(prefix): arrays[k][()] for k in arrays if k.startswith(prefix)}


def run_of(name):
    model = fl.ReducedModel.load(FOLDER / f"{name}.h5")
    if "k" in model.parameters:
        model = model.with_parameters(k=0.47)
    if model.inputs:
        model = model.with_inputs(flux=PULSE)
    return model.run(None if model.steady else stored(f"{name}/")["t"])


@pytest.mark.parametrize("name", ["rod", "saddle", "steady", "coarse"])
def test_a_model_gives_its_stored_fields_and_outputs(name):
    run = run_of(name)
    expected = stored(f"{name}/")
    size = np.abs(expected["coefficients"]).max()
    assert run.coefficients == pytest.approx(expected["coefficients"], abs=1e-5 * size)
    fields = stored(f"{name}/fields/")
    assert fields.keys() == run.model.fields.named.keys()
    for field, values in fields.items():
        ours = run.sample(field, expected["points"])
        assert (ours if run.model.steady else ours[-1]) == pytest.approx(values, rel=1e-4)
    last = {key: np.ravel(values)[-1] for key, values in run.outputs.items()}
    assert last == pytest.approx(stored(f"{name}/outputs/"), rel=1e-4)


@pytest.mark.parametrize("name", ["saddle", "coarse"])
def test_a_model_gives_its_stored_paths(name):
    expected = stored(f"{name}/")
    paths = fl.trajectories(run_of(name).flow(), expected["points"], 0.2, steps=100)
    ends = np.column_stack([paths.x[:, -1], paths.y[:, -1]])
    assert ends == pytest.approx(expected["ends"], abs=1e-5)


def test_the_files_beside_a_model_keep_their_signals_and_multipliers():
    model = fl.ReducedModel.load(FOLDER / "rod.h5")
    run = fl.Trajectory.load(FOLDER / "rod-trajectory.h5", model)
    assert run.model.inputs == {"flux": PULSE}
    assert run.outputs["heat"][-1] == pytest.approx(1, rel=0.01)  # The area under the pulse.
    space = fd.FunctionSpace(fd.UnitIntervalMesh(3), "Lagrange", 2)
    assert fl.Snapshots.load(FOLDER / "rod-snapshots.h5", space).inputs == {"flux": PULSE}
    basis = fl.Basis.load(FOLDER / "rod-basis.h5", space)
    assert [list(signals) for signals in basis.inputs] == [["flux"]] * len(basis.runs)

    mesh = fd.UnitSquareMesh(2, 2)
    space = fd.VectorFunctionSpace(mesh, "Lagrange", 2) * fd.FunctionSpace(mesh, "Lagrange", 1)
    expected = stored("saddle/")
    state = fl.Basis.load(FOLDER / "saddle-basis.h5", space).reconstruct(
        expected["coefficients"][-1]
    )
    assert fd.assemble(state.sub(1) * fd.ds(2)) == pytest.approx(expected["outputs/push"])


def test_every_array_of_the_fields_is_checked(tmp_path):
    names = []
    with h5py.File(FOLDER / "coarse.h5") as file:
        file["fields"].visit(names.append)
        arrays = {n: file["fields"][n][()] for n in names if hasattr(file["fields"][n], "shape")}
    damage = [(name, np.full((2,) * 5, 1.0)) for name in arrays]
    damage += [
        (name, arrays[name] + 40) for name in arrays if name.endswith(("entries", "numbers"))
    ]
    for name, values in damage:
        with h5py.File(shutil.copy(FOLDER / "coarse.h5", tmp_path), "r+") as file:
            del file.attrs["digests"], file["fields"][name]
            file["fields"][name] = values
        with pytest.raises(fl.InputError, match=f"fields/{name}"):
            fl.ReducedModel.load(tmp_path / "coarse.h5")
