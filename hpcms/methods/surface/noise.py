"""The noise of a scan, and the projection of its points onto local quadrics that removes it."""

from dataclasses import dataclass

import numpy as np

from ..._native import sheets
from ...arrays import Floats, scramble
from .neighbourhoods import Neighbourhoods, median

WIDEST_FIT = 40  # points: a quadric through them keeps a third of the noise
SMOOTH_SUPPORT = 16  # points on a quadric, which is then more than a chance slice of the cloud
DEVIATIONS = 4.0  # noise moves one point in 16,000 further than this

_LEAST_SAMPLE, _STRIDE = 1000, 8  # neighbourhoods: those of adjacent points would say the same
_REGION, _OTHER_NOISE = 200, 1.5  # so many points show a noise that differs by this factor
# Noise leaves the same scatter around a quadric at any radius. Shape leaves 2.8 times as much in
# a neighbourhood of twice the points.
_SHAPE_GROWTH, _MOST_NOISE_GROWTH, _PLAIN_NOISE_GROWTH = 2**1.5, 1.5, 1.2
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
    def of(cls, near: Neighbourhoods, noise: float | Floats, misfit: float = 0.0) -> "LocalFits":
        """Fit the widest neighbourhoods whose residuals are no larger than the noise.

        Without noise, the bound is the `misfit` that the shape leaves, in spacings.
        """
        tolerances = np.maximum(noise, _LEAST_TOLERANCE * np.sqrt(near.areas))
        tolerances = np.where(
            noise, tolerances, np.maximum(tolerances, misfit * np.sqrt(near.areas))
        )
        normals, heights, supports = sheets.project(near.points, near.members, tolerances)
        is_on_sheet = abs(heights) < DEVIATIONS * tolerances
        supports *= is_on_sheet
        heights = np.clip(heights, -DEVIATIONS * noise, DEVIATIONS * noise) * is_on_sheet
        points = near.points[near.members[:, 0]] - heights[:, None] * normals
        return cls(points, normals, supports, tolerances)


def estimate_noise(near: Neighbourhoods) -> tuple[float, Floats]:
    """Return the points' standard deviation across the surface, overall and near each. Collective.

    It is 0 if the scatter around local quadrics grows with their radius, as that of a shape does.
    """
    scan = near.scan
    if scan.size < 5 * WIDEST_FIT:  # no quadric fits so large a part of an object
        return 0.0, np.zeros(len(scan.local))
    stride = np.uint64(_STRIDE if scan.size > _STRIDE * _LEAST_SAMPLE else 1)
    rows = np.flatnonzero(scramble(scan.numbers) % stride == 0)
    scatters = sheets.scatters(near.points, near.members[rows]).T
    wide, narrow = (np.array(median(scan.comm, column)) for column in scatters.T)
    rounding = 1e-6 * median(scan.comm, near.distances[:, -1])
    overall = float(_noise_of(wide, narrow)) if wide > rounding else 0.0

    is_sparse = scramble(scan.numbers[rows]) % np.uint64(_STRIDE) == 0
    scatters = scatters[is_sparse]
    around = Neighbourhoods.of(scan.subset(rows[is_sparse]), _REGION // _STRIDE, scan.points)
    wide, narrow = (np.median(around.halo.extend(c)[around.members], axis=1) for c in scatters.T)
    local = _noise_of(wide, narrow)
    is_noisier = (local > _OTHER_NOISE * overall) & (wide < _PLAIN_NOISE_GROWTH * narrow)
    is_quieter = _OTHER_NOISE * wide < overall
    return overall, np.where(is_noisier & (overall > 0), local, np.where(is_quieter, wide, overall))


def _noise_of(wide: Floats, narrow: Floats) -> Floats:
    """Extrapolate the scatters of two neighbourhoods to one without extent."""
    variances = np.clip(narrow**2 - (wide**2 - narrow**2) / (_SHAPE_GROWTH**2 - 1), 0, wide**2)
    return np.sqrt(variances) * (wide < _MOST_NOISE_GROWTH * narrow)
