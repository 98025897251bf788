"""Turns other programs' files into arrays, without Firedrake.

`netcdf` reads ocean, weather and PIV files, and `solvers` the output of other solvers. The modules
beside them serve both, or read a user's table of points.
"""
