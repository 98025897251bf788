"""One flow on a mesh, with modal, recorded and stored frames."""

import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import firedrake as fd
import numpy as np
import pytest
from helpers import field, gentle_ocean, nodes, rod

import fem_lagrom as fl
from fem_lagrom.meshes import basin
from fem_lagrom.models.validity import Limits
from fem_lagrom.transport.finite_element.diagnostics import Windows

pytestmark = pytest.mark.filterwarnings("ignore::fem_lagrom.TransportWarning")


def test_modal_frames_need_no_firedrake():
    subprocess.run(
        [sys.executable, Path(__file__).with_name("modal_flow_of_arrays.py")], check=True
    )


def test_a_reduced_flow_beyond_the_span_of_its_model_marks_the_field():
    equation = gentle_ocean(basin(2, 4))
    snapshots = fl.FullOrderModel(equation).run(np.linspace(0, 0.4, 5))
    basis = fl.POD().fit(snapshots, 2)
    model = replace(fl.galerkin(equation, basis), limits=Limits(span=(0, 0.4)))
    flow = fl.ReducedFlow(equation, basis, model.solve(model.initial, [0, 0.1]))
    assert not fl.FTLE(0.1, steps=4).compute(flow, 0.3).doubts
    with pytest.warns(fl.LimitWarning, match="outside the span"):
        (doubt,) = fl.FTLE(0.1, steps=4).compute(flow, 0.35).doubts
    assert "span of this model, 0 to 0.4" in doubt


@pytest.fixture(scope="module")
def turn():
    """A rigid rotation at a rate of 1, whose FTLE is zero at any speed."""
    mesh = fd.UnitSquareMesh(6, 6)
    x, y = fd.SpatialCoordinate(mesh)
    return field(fd.VectorFunctionSpace(mesh, "CG", 1), fd.as_vector([0.5 - y, x - 0.5]))


def recorded_field(turn, diagnostic, rate):
    """Return the values and the flags near the centre, from frames that are recorded at a rate."""
    flow = fl.PrescribedFlow(turn)
    windows = Windows(diagnostic, flow.tracker)
    times = windows.frame_times(0.0)
    values, flags = windows.evaluate(rate(times)[:, None, None, None] * flow.frames.at(times))
    is_inner = np.linalg.norm(windows.seeds.points - 0.5, axis=1) < 0.2
    return values[is_inner], flags[is_inner]


@pytest.mark.parametrize("horizon", [1.0, -1.0])
def test_a_recorded_field_takes_the_steps_that_the_turning_needs(turn, horizon):
    def rate(times):
        return 60 + 20 * np.sin(3 * times)

    values, flags = recorded_field(turn, fl.FTLE(horizon), rate)
    assert np.abs(values).max() < 0.01
    assert not flags.any()
    assert np.abs(recorded_field(turn, fl.FTLE(horizon, steps=40), rate)[0]).min() > 0.5


@pytest.mark.parametrize("rate", [lambda t: np.sin(150 * t), lambda t: 2000 + t])
def test_a_recorded_field_is_flagged_if_no_steps_will_do(turn, rate):
    assert recorded_field(turn, fl.FTLE(1.0), rate)[1].all()


def test_a_run_records_the_field_of_a_fast_rotation(turn):
    mesh = turn.function_space().mesh()
    equation = rod(lambda e, u: 0 * u + 1, mesh, velocity=lambda e, fields: 70 * turn)
    (ftle,) = fl.FullOrderModel(equation).run([0.0], ftle=fl.FTLE(1.0)).ftle
    is_inner = np.linalg.norm(nodes(ftle) - 0.5, axis=1) < 0.2
    assert np.abs(ftle.dat.data_ro[is_inner]).max() < 0.01


def test_the_steps_of_a_series_suit_its_later_windows(turn):
    times = np.linspace(0, 4, 41)
    flow = fl.SampledFlow([turn * fd.Constant(t**3) for t in times], times)
    last = fl.FTLE(1.0).compute(flow, every=1.0)[-1]
    is_inner = np.linalg.norm(nodes(last) - 0.5, axis=1) < 0.2
    assert np.abs(last.dat.data_ro[is_inner]).max() < 0.01


def write_run(path, turn, times, factor):
    with fd.CheckpointFile(str(path), "w") as file:
        for k, time in enumerate(times):
            velocity = turn.copy(deepcopy=True)
            velocity.dat.data[:] *= factor
            file.save_function(velocity, idx=k, name="u", timestepping_info={"time": float(time)})
    return path


def test_checkpoints_that_overlap_are_joined_as_other_series_are(turn, tmp_path):
    early = write_run(tmp_path / "early.h5", turn, [0.0, 1, 2], 1)
    same = write_run(tmp_path / "same.h5", turn, [1.0, 2, 3], 1)
    other = write_run(tmp_path / "other.h5", turn, [1.0, 2, 3], 2)
    assert fl.open_flow([same, early]).span == (0, 3)
    with pytest.raises(fl.InputError, match="different values of 'u' at the time 2"):
        fl.open_flow([early, other])
    for overlap, factors in (("first", [1, 1, 1, 2]), ("last", [1, 2, 2, 2])):
        snapshots = fl.Snapshots.from_files([other, early], "u", overlap=overlap)
        assert snapshots.times.tolist() == [0, 1, 2, 3]
        assert 2 * snapshots.states.values.max(axis=1) == pytest.approx(factors)


def test_missing_checkpoints_are_flagged_bridged_or_refused(turn, tmp_path):
    path = write_run(tmp_path / "run.h5", turn, [0.0, 0.1, 0.2, 0.5, 0.6, 0.7], 1)
    assert fl.trajectories(fl.open_flow(path), [0.7, 0.5], 0.7).reason.values[0, -1] == 4
    bridged = fl.trajectories(fl.open_flow(path, gaps="bridge"), [0.7, 0.5], 0.7)
    assert not bridged.reason.values.any()
    assert bridged.y.values[0, -1] == pytest.approx(0.5 + 0.2 * np.sin(0.7))
    with pytest.raises(fl.InputError, match=r"missing between 0\.2 and 0\.5"):
        fl.open_flow(path, gaps="refuse")
