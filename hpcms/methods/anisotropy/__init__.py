"""Geometric anisotropy: the lengths and directions along which the values vary alike."""

from .search import learned_metric, rescaling_gain
from .windows import Window, windows_of

__all__ = ["Window", "learned_metric", "rescaling_gain", "windows_of"]
