"""Geometric anisotropy: the principal directions of the variogram, and its range along each."""

from .dependence import idle_axes
from .search import learned_metric, rescaling_gain
from .windows import Window, windows_of

__all__ = ["Window", "idle_axes", "learned_metric", "rescaling_gain", "windows_of"]
