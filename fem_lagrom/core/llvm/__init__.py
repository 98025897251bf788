"""All our hand-written LLVM. Each routine is tested against the same formula in plain NumPy.

`vectors.py` has general operations on short vectors, and `particles.py` has the innermost formulas
of the particle kernels.
"""
