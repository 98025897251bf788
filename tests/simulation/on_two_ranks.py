"""Run by test_ranks.py under mpiexec. A hang ends the process through faulthandler."""

import faulthandler
import os
import resource
import signal

import firedrake as fd
import pytest
from helpers import rod

import fem_lagrom as fl

rank = fd.COMM_WORLD.rank
equation = rod(
    lambda e, u: -(u**3),
    fd.UnitIntervalMesh(4000),
    boundary_conditions=lambda e: fd.DirichletBC(e.space, 2 + fd.sin(e.t), 1),
)
faulthandler.dump_traceback_later(400, exit=True)

for options in ({"scheme": "imex", "step": 1e-3}, {"scheme": "implicit", "step": 1e-3}):
    megabytes = []
    fl.FullOrderModel(equation, **options).run(
        [0.15],
        progress=lambda _, seen=megabytes: seen.append(
            resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3
        ),
    )
    assert megabytes[-1] - megabytes[30] < 3, (options, megabytes[30], megabytes[-1])

model = fl.FullOrderModel(equation, step=1e-3)
with pytest.raises(ZeroDivisionError):
    model.run([1], progress=lambda _: 1 / rank)
with pytest.raises(KeyboardInterrupt):
    model.run([1], progress=lambda _: rank and os.kill(os.getpid(), signal.SIGINT))

late_failure = rod(lambda e, u: [1.0][rank * (0.5 < float(e.t) < 0.7)])
with pytest.raises(IndexError), pytest.warns(fl.SlowPathWarning):
    fl.FullOrderModel(late_failure, step=0.1).run([1])
assert fd.assemble(model.run([1e-3])[0] * fd.ds(1)) == pytest.approx(2.001)
