"""Multiscale interpolation: each level fits what the coarser ones have left."""

from .interpolator import MultiscaleInterpolator
