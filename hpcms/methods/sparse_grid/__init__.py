"""Kernel interpolation on sparse grids over products of point sets."""

from .factor import Factor
from .interpolator import SparseGridInterpolator

__all__ = ["Factor", "SparseGridInterpolator"]
