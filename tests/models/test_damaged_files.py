"""A damaged model file is refused with an InputError, or else it runs. Nothing else may happen."""

import shutil
import warnings

import h5py
import numpy as np
import pytest
from helpers import SAMPLES

import fem_lagrom as fl

MODELS = [SAMPLES / version / "model.h5" for version in ("v1", "v2", "v3")]
NUMBERS = [np.nan, -1.0, 0, "1", np.ones(2)]
TEXTS = ["{k: 1", "[[1]]", '{"a": NaN}', "[" * 5000, "-" * 5000 + "t", "stranger", '["_j99"]', 7]


def entries(path):
    """The datasets, and the attributes as (owner, name)."""
    with h5py.File(path) as file:
        names = ["/"]
        file.visit(names.append)
        datasets = [name for name in names if isinstance(file[name], h5py.Dataset)]
        return datasets, [(name, key) for name in names for key in file[name].attrs]


def result(source, target, edit):
    """The message of the refusal, or None if the edited model runs."""
    shutil.copy(source, target)
    with h5py.File(target, "r+") as file:
        file.attrs.pop("digests", None)  # As someone who edits the file on purpose does.
        edit(file)
    try:
        with warnings.catch_warnings(action="ignore", category=fl.LimitWarning):
            model = fl.ReducedModel.load(target)
            free = sorted(set(model.parameters) - set(model.system.frozen))
            model = model.with_parameters(**{n: 1.01 * model.parameters[n] for n in free[:1]})
            model.solve(model.initial, model.start + np.array([0, 1e-3]))
    except fl.InputError as error:
        assert len(str(error)) < 500
        return str(error)
    return None


def replacing(name, change):
    def edit(file):
        values = change(file[name][()])
        del file[name]
        file[name] = values

    return edit


@pytest.mark.parametrize("source", MODELS, ids=["1", "2", "3"])
def test_every_array_is_checked(source, tmp_path):
    target = tmp_path / "m.h5"
    assert result(source, target, lambda _: None) is None
    for name in entries(source)[0]:
        for change in (lambda x: np.full(np.shape(x) or 1, np.nan), lambda x: np.ones((2,) * 5)):
            with h5py.File(source) as file:
                is_empty = not file[name].size
            message = result(source, target, replacing(name, change))
            assert is_empty or name.split("/")[-1] in message
        longer = replacing(name, lambda x: np.ones((*np.shape(x)[:-1], 300)))
        assert result(source, target, longer) or name == "inputs/times"


def test_no_attribute_can_crash_the_model(tmp_path):
    source, refused = MODELS[-1], {}
    for owner, key in entries(source)[1]:
        with h5py.File(source) as file:
            is_text = isinstance(file[owner].attrs[key], str)
        if key in ("digests", "libraries", "case") or owner.split("/")[-1] in map(
            str, range(1, 99)
        ):
            continue
        for value in TEXTS if is_text else NUMBERS:

            def edit(file, owner=owner, key=key, value=value):
                file[owner].attrs[key] = value

            refused.setdefault(key, []).append(bool(result(source, tmp_path / "m.h5", edit)))
    for key in ("parameters", "formula", "formulas", "step", "closure", "path", "ranges", "doubt"):
        assert all(refused[key]), key


def test_a_singular_mass_is_refused(tmp_path):
    assert "singular" in result(MODELS[0], tmp_path / "m.h5", replacing("mass", np.zeros_like))
