"""Compiling with Numba, the loops that several stages share, and all our hand-written LLVM.

`vectors.py` and `particle_vectors.py` hold the LLVM. Each routine of theirs is tested against the
same formula in plain NumPy.
"""
