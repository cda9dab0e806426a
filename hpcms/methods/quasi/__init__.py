"""Multiscale quasi-interpolation: local averages, with no linear system."""

from .interpolator import QuasiInterpolator

__all__ = ["QuasiInterpolator"]
