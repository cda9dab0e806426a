"""One kernel at one length scale: kriging and ridge regression."""

from .interpolator import KernelInterpolator
