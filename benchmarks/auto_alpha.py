"""The alpha that validation picks, beside the paper's five. Usage: auto_alpha.py STUDY."""

import sys

from stored import Study, print_row

import fem_lagrom as fl

RANKS = (10, 15, 20, 25, 30)
study = Study(sys.argv[1])
choice = fl.choose_alpha(study.training, RANKS, step=1e-3)
print(f"{choice}\nMean-psi error at r = {RANKS}, and the geometric mean")
for alpha in sorted({1, 10, 100, 1e3, 1e4, choice.alpha or 1}):
    basis = fl.POD(fl.AlphaProduct(alpha)).fit(study.training, max(RANKS))
    model = fl.galerkin(study.equation, basis, step=1e-3)
    label = f"{alpha:g}{' (chosen)' * (alpha == choice.alpha)}"
    print_row(label, [study.median_error(basis, model[:r]) for r in RANKS])
