"""Formulas in the time and the parameters, which are kept as text and never run as code."""
