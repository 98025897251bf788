import firedrake as fd
import numpy as np
import pytest

import fem_lagrom as fl
from fem_lagrom.transport.flows import file_flow
from fem_lagrom.transport.windows import Window


@pytest.mark.filterwarnings("ignore::fem_lagrom.TransportWarning")
@pytest.mark.parametrize("horizon", [1.0, -1.0])
@pytest.mark.parametrize("steps_a_batch", [1, 3])
def test_frames_in_batches_give_the_same_field_and_flags(monkeypatch, horizon, steps_a_batch):
    mesh, times = fd.UnitSquareMesh(6, 6), np.linspace(-1, 1, 25)
    x, y = fd.SpatialCoordinate(mesh)
    space = fd.VectorFunctionSpace(mesh, "CG", 2)
    drift = fd.Function(space).interpolate(fd.as_vector([0.1 + y * y / 4, x * y * (1 - y)]))
    flow = fl.SampledFlow([(1 + float(t) / 2) * drift for t in times], times)
    ftle = fl.FTLE(horizon, steps=20)
    whole, flags = ftle.compute(flow).dat.data_ro, ftle.escaped(flow).dat.data_ro
    assert 0 < flags.mean() < 1
    monkeypatch.setattr(file_flow, "_BATCH_BYTES", steps_a_batch * flow.tracker.frame_bytes)
    assert len(next(flow.batches(Window(0, 1, 20))).frames) == 2 * steps_a_batch + 1
    assert np.array_equal(ftle.escaped(flow).dat.data_ro, flags)
    assert ftle.compute(flow).dat.data_ro[flags == 0] == pytest.approx(whole[flags == 0], abs=1e-10)
