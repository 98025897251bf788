"""DAPPER's side of assimilate_others.py. It runs in a folder with the truth and the readings."""

import json
import time
from pathlib import Path

import numpy as np

# DAPPER reads this file when it is imported. It then plots nothing, and computes only the error.
Path("dpr_config.yaml").write_text(
    "data_root: $cwd\nliveplotting: no\ncomps: {error_only: yes, max_spectral: 51}\n"
)

import dapper.da_methods as methods  # noqa: E402
import dapper.mods as modelling  # noqa: E402
import dapper.tools.progressbar  # noqa: E402
from dapper.mods.KS.bocquet2019 import HMM  # noqa: E402

dapper.tools.progressbar.disable_progbar = True
dapper.set_seed(1)
experiment = np.load("experiment.npz")
truth, readings, prior = (experiment[name] for name in ("truth", "readings", "prior"))
states = np.repeat(np.vstack([truth[:1], truth]), 2, axis=0)[1:]  # One for each of its steps.
climate = modelling.GaussRV(mu=prior.mean(axis=0), C=np.cov(prior.T))

# These are the settings that its authors recommend for this experiment.
filters = {
    "LETKF with 16 members": methods.LETKF(N=16, loc_rad=51 / 1.82, infl=1.02, rot=True),
    "LETKF with 6 members": methods.LETKF(N=6, loc_rad=25 / 1.82, infl=1.06, rot=True),
    "EnKF with 20 members": methods.EnKF("Sqrt", N=20, infl=1.03, rot=True),
}
results = {}
for start in ("the climate", "the truth"):
    HMM.X0 = climate if start == "the climate" else modelling.GaussRV(mu=truth[0], C=0.001)
    for name, method in filters.items():
        skipped = int(start == "the truth")
        HMM.tseq = modelling.Chronology(0.5, dko=2, Ko=len(readings) - 1 - skipped, BurnIn=0)
        clock = time.process_time()
        method.assimilate(HMM, states[2 * skipped :], readings[skipped:])
        seconds = time.process_time() - clock
        results[f"{name}, from {start}"] = seconds, method.stats.err.rms.a.tolist()
Path("results.json").write_text(json.dumps(results))
