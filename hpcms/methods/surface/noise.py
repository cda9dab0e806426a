"""The noise of a scan, and the projection of its points onto local quadrics that removes it."""

from dataclasses import dataclass
from math import sqrt

import numpy as np

from ..._native import sheets
from ...arrays import Floats
from .neighbourhoods import Neighbourhoods, median

WIDEST_FIT = 40  # points: a quadric through them keeps a third of the noise
SMOOTH_SUPPORT = 16  # points on a quadric, which is then more than a chance slice of the cloud
DEVIATIONS = 4.0  # noise moves one point in 16,000 further than this

_SAMPLE = 2000  # neighbourhoods, whose median scatter is right to a per cent
# Noise leaves the same scatter around a quadric at any radius. Shape leaves 2.8 times as much in
# a neighbourhood of twice the points.
_SHAPE_GROWTH, _MOST_NOISE_GROWTH = 2**1.5, 1.5
_LEAST_TOLERANCE = 0.02  # in spacings: a misfit below it does not turn a normal by much


@dataclass(frozen=True, eq=False)
class LocalFits:
    """The quadric of each target's own sheet of the surface.

    Attributes
    ----------
    points : ndarray of shape (n, 3)
        The targets, projected onto their quadrics if there is noise.
    normals : ndarray of shape (n, 3)
        The unit normals there, with arbitrary signs.
    supports : ndarray of shape (n,)
        The number of neighbours on each quadric. It is small at edges and fine details.
    tolerances : ndarray of shape (n,)
        The deviation from the quadric that passed for noise.
    """

    points: Floats
    normals: Floats
    supports: Floats
    tolerances: Floats

    @classmethod
    def of(cls, near: Neighbourhoods, noise: float) -> "LocalFits":
        """Fit the widest neighbourhoods whose residuals are no larger than the noise."""
        tolerances = np.maximum(noise, _LEAST_TOLERANCE * np.sqrt(near.areas))
        normals, heights, supports = sheets.project(near.points, near.members, tolerances)
        is_on_sheet = abs(heights) < DEVIATIONS * tolerances
        supports *= is_on_sheet
        heights = np.clip(heights, -DEVIATIONS * noise, DEVIATIONS * noise) * is_on_sheet
        points = near.points[near.members[:, 0]] - heights[:, None] * normals
        return cls(points, normals, supports, tolerances)


def estimate_noise(near: Neighbourhoods) -> float:
    """Return the standard deviation of the points across the surface. Collective.

    It is 0 if the scatter around local quadrics grows with their radius, as that of a shape does.
    """
    scan = near.scan
    if scan.size < 5 * WIDEST_FIT:  # no quadric fits so large a part of an object
        return 0.0
    scatters = sheets.scatters(near.points, near.members[scan.sample(_SAMPLE)])
    wide, narrow = (median(scan.comm, row) for row in scatters)
    rounding = 1e-6 * median(scan.comm, near.distances[:, -1])
    if wide > _MOST_NOISE_GROWTH * narrow or wide < rounding:
        return 0.0
    return sqrt(min(wide**2, narrow**2 - (wide**2 - narrow**2) / (_SHAPE_GROWTH**2 - 1)))
