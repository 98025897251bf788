"""Integrates models in compiled code. `driver.py` chooses the method for every run."""
