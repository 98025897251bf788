"""Evaluates a linear form, in one of two ways.

The *tuned path* evaluates each piece in the fastest way (`tuned_form.py`). The *plain path* lets
Firedrake assemble the form as the user wrote it (`plain_form.py`). `checked_form.py` compares the
two before every run.
"""
