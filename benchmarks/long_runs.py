"""Run saved four-gyre models for ten times the training window. Usage: long_runs.py MODEL..."""

import sys

import numpy as np

import fem_lagrom as fl

for path in sys.argv[1:]:
    model = fl.ReducedModel.load(path)
    runs = model.ensemble(model.initial, model.start + np.linspace(0, 350, 3501), 8)
    failed = sum(run.blow_up_time is not None for run in runs)
    energy = np.nanmedian([run.energy[-700:].mean() for run in runs])
    print(f"{path}: {failed} of 8 blew up; mean energy in the last fifth {energy:.0f}")
