"""Exports a discretised equation as operations on one vector, which need no Firedrake."""
