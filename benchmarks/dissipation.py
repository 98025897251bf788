"""Is the alpha-ROM's gain due to the FTLE or to dissipation? Usage: dissipation.py STUDY."""

import sys

import numpy as np
from stored import Study, print_row

import fem_lagrom as fl

RANKS = (10, 15, 20)
study = Study(sys.argv[1])
equation, training = study.equation, study.training
reynolds, alpha = equation.parameters["reynolds"], fl.POD(fl.AlphaProduct(1e4))


def shuffled(seed: int) -> fl.Snapshots:
    """The same FTLE fields, each given to the wrong snapshot."""
    order = np.random.default_rng(seed).permutation(len(training))
    ftle = [training.ftle[k] for k in order]
    return fl.Snapshots(list(training), training.times, ftle=ftle, equation=equation)


def friction(model: fl.ReducedModel) -> float:
    """The modes' summed viscous damping rate."""
    doubled = model.with_parameters(reynolds=reynolds / 2)
    return np.trace(model.operators()[1] - doubled.operators()[1])


bases = {"l2": fl.POD().fit(training, 20), "alpha": alpha.fit(training, 20)}
bases |= {"h1": fl.POD(fl.H1Product()).fit(training, 20)}
bases |= {"energy": fl.POD(fl.EnergyProduct()).fit(training, 20)}
bases |= {f"alpha, FTLE shuffled ({k})": alpha.fit(shuffled(k), 20) for k in range(3)}
bases |= {f"random ({k})": fl.RandomMixtures(k).fit(training, 20) for k in range(3)}
models = {name: fl.galerkin(equation, basis, step=1e-3) for name, basis in bases.items()}

print(f"Mean-psi error at r = {RANKS}, and the geometric mean")
for name, model in models.items():
    print_row(name, [study.median_error(bases[name], model[:r]) for r in RANKS])
for name, other in (("l2", "alpha"), ("alpha", "l2")):
    errors = []
    for r in RANKS:
        ratio = friction(models[name][:r]) / friction(models[other][:r])
        matched = models[name][:r].with_parameters(reynolds=reynolds * ratio)
        errors.append(study.median_error(bases[name], matched))
    print_row(f"{name} with the friction of {other}", errors)
print("Friction over that of l2")
for name, model in models.items():
    print_row(name, [friction(model[:r]) / friction(models["l2"][:r]) for r in RANKS])
