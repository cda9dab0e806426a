"""The functions of the example jobs. Each maps (n, d) points to n values."""

import numpy as np


def wave(points):
    return np.cos(points @ (1 / np.arange(1, points.shape[1] + 1)))


def cooling(points):
    """The heat of a point source, some time after it was lit."""
    t, x, y = points.T
    return np.exp(-((x - 0.3) ** 2 + (y - 0.6) ** 2) / (0.2 + t)) / (0.2 + t)
