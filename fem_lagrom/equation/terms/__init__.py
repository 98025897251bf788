"""Splits a form into constant, linear, quadratic and general pieces."""
