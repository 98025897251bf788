import firedrake as fd
import numpy as np
import pytest
from helpers import distance, field, gentle_ocean

import fem_lagrom as fl
from fem_lagrom.meshes import basin


def test_uneven_times_are_weighted_by_quadrature():
    space, times = fd.FunctionSpace(basin(1, 1), "CG", 1), np.linspace(0, 1, 200) ** 3
    snapshots = fl.Snapshots([fd.Function(space).assign(t * t) for t in times], times)
    assert snapshots.mean().dat.data_ro == pytest.approx(1 / 3, rel=0.02)  # Unweighted: 1/7.


def test_saved_fields_load_under_another_numbering(tmp_path):
    def fields(reorder):
        mesh = fd.RectangleMesh(3, 4, 1, 2, reorder=reorder)
        space = fd.VectorFunctionSpace(mesh, "CG", 2) * fd.FunctionSpace(mesh, "DG", 1)
        state, (x, y) = fd.Function(space), fd.SpatialCoordinate(mesh)
        state.sub(0).interpolate(fd.as_vector([x * y, x - y]))
        state.sub(1).interpolate(y + field(fd.FunctionSpace(mesh, "DG", 0), x))
        return state

    saved, other = fields(True), fields(False)
    assert not np.allclose(saved.dat.data_ro[0], other.dat.data_ro[0])
    fl.Snapshots([saved], [0.0]).save(tmp_path / "s.h5")
    loaded = fl.Snapshots.load(tmp_path / "s.h5", other.function_space())[0]
    for ours, theirs in zip(loaded.dat.data_ro, other.dat.data_ro, strict=True):
        assert ours == pytest.approx(theirs, abs=1e-14)


def test_a_run_survives_saving_but_not_another_mesh(ocean, tmp_path):
    equation, snapshots = ocean
    snapshots.save(tmp_path / "s.h5")
    loaded = fl.Snapshots.load(tmp_path / "s.h5", equation)
    assert np.array_equal(loaded.states.values, snapshots.states.values)
    assert np.array_equal(loaded.ftle[3].dat.data_ro, snapshots.ftle[3].dat.data_ro)
    assert repr(loaded) == "Snapshots(41 times on [0.1, 1.1], 91 unknowns, 91 seeds)"
    for mesh in (basin(6, 3), basin(2, 2)):
        with pytest.raises(fl.InputError, match="another mesh"):
            fl.Snapshots.load(tmp_path / "s.h5", gentle_ocean(mesh))


def test_snapshots_from_a_checkpoint_file(ocean, tmp_path):
    path, some = tmp_path / "own.h5", ocean[1][:4]
    with fd.CheckpointFile(str(path), "w") as file:
        for k, time in enumerate(some.times):
            file.save_function(some[k], idx=k, name="omega", timestepping_info={"time": time})
            file.save_function(field(some.space, some[k] ** 2), idx=k, name="mine")
    loaded = fl.Snapshots.from_checkpoint(path, "omega", ftle="mine")
    assert np.array_equal(loaded.times, some.times)
    assert fd.norm(loaded[2]) == pytest.approx(fd.norm(some[2]), rel=1e-12)
    assert distance(loaded.ftle[1], field(loaded.space, loaded[1] ** 2)) < 1e-10
    with pytest.raises(fl.InputError, match="Did you mean 'omega'"):
        fl.Snapshots.from_checkpoint(path, "omga")
    with pytest.raises(fl.InputError, match="no times"):
        fl.Snapshots.from_checkpoint(path, "mine")
    spaced = fl.Snapshots.from_files(path, "mine", times=0.1, parameters={"k": 2})
    assert spaced.times == pytest.approx([0, 0.1, 0.2, 0.3])
    assert spaced.stated_parameters == {"k": 2}


def test_stated_parameters_stay_apart_from_assumed_ones(ocean, tmp_path):
    equation, run = ocean
    assert run[:2].stated_parameters == dict(equation.parameters)
    own = fl.Snapshots(list(run[:2]), [0, 1], equation=equation, parameters={"reynolds": 7})
    own.save(tmp_path / "own.h5")
    for onto in (equation, equation.space):
        loaded = fl.Snapshots.load(tmp_path / "own.h5", onto)
        assert loaded.parameters == equation.parameters | {"reynolds": 7}
        assert loaded[:1].stated_parameters == {"reynolds": 7}
    with pytest.raises(fl.InputError, match="Did you mean 'reynolds'"):
        fl.Snapshots(list(own), [0, 1], equation=equation, parameters={"reynold": 7})


def test_bad_snapshots():
    good, foreign = (fd.Function(fd.FunctionSpace(basin(1, 1), "CG", 1)) for _ in range(2))
    broken = good.copy(deepcopy=True)
    broken.dat.data[1] = np.nan
    for states, times, options, message in [
        ([good, good], [1, 0], {}, "must increase"),
        ([good, good], [1, 1], {}, "must increase"),
        ([good, good], [0], {}, "2 snapshot fields for 1 times"),
        ([good, broken], [0, 1], {}, "field 1 holds NaN"),
        ([good, foreign], [0, 1], {}, "different meshes"),
        ([good, good], [0, 1], {"ftle": foreign}, "different meshes"),
    ]:
        with pytest.raises(fl.InputError, match=message):
            fl.Snapshots(states, times, **options)
