"""Inner products, and the bases that they give."""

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
