"""From snapshots to a basis, by proper orthogonal decomposition (POD) in any inner product.

`products.py` defines the inner products, `pod.py` fits the modes, and `basis.py` holds the result,
onto which the `reduction` package projects an equation.
"""

from fem_lagrom.bases.basis import Basis
from fem_lagrom.bases.pod import POD, RandomMixtures
from fem_lagrom.bases.products import (
    AlphaProduct,
    EnergyProduct,
    H1Product,
    InnerProduct,
    L2Product,
    LambdaProduct,
)

__all__ = [
    "POD", "AlphaProduct", "Basis", "EnergyProduct", "H1Product", "InnerProduct", "L2Product",
    "LambdaProduct", "RandomMixtures",
]  # fmt: skip
