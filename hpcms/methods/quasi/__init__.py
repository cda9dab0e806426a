"""Multiscale quasi-interpolation by Shepard's method or moving least squares (MLS)."""

from .interpolator import QuasiInterpolator
