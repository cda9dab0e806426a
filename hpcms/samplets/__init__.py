"""Samplets: an orthonormal multiscale basis on scattered points, and kernel matrices in it."""

from .basis import SampletBasis
from .compression import Compression
from .matrix import SampletMatrix

__all__ = ["Compression", "SampletBasis", "SampletMatrix"]
