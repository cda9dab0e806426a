"""Geometric anisotropy: the principal directions of the variogram, and its range along each."""

from .dependence import idle_axes
from .search import learned_metric, rescaling_gain
from .windows import Window, windows_of
