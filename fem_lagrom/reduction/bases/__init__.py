"""Fits a basis to snapshots, by proper orthogonal decomposition (POD) in any inner product.

`products.py` defines the inner products, `pod.py` fits the modes, and `basis.py` holds the result.
"""
