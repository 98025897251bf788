"""The time schemes of the full model. Each implements the interface of `scheme.py`."""
