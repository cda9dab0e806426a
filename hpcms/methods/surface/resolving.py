"""The scale at which a cloud shows a surface, if it does at any. The functions are collective."""

from dataclasses import dataclass

import numpy as np

from ..._native import sheets
from ...arrays import Floats, Mask, scramble
from ...geometry import ClusterTree, nest
from .neighbourhoods import Neighbourhoods, median
from .noise import WIDEST_FIT, LocalFits, estimate_noise

PATCH = 20  # points, which judge whether a neighbourhood is a piece of a surface

# In radii of a patch. A ball of points has a roughness of 0.27, and a disc has a width of 0.5.
_PLAINLY_FLAT, _FLAT, _COARSE, _LEAST_WIDTH = 0.12, 0.15, 0.22, 0.2
_TWINS = 0.1  # the nearest of random points lies at 0.19 radii
_FEWEST_THINNED = 10 * PATCH  # among fewer points, most patches of a volume lie on its boundary


@dataclass(frozen=True, eq=False)
class Survey:
    """The neighbourhoods of a cloud's points, and their shapes in units of their radii.

    Attributes
    ----------
    near : Neighbourhoods
        The neighbours of each owned point.
    normals : ndarray of shape (n, 3)
        The given normals, or zeros.
    roughness, widths : ndarray of shape (n,)
        The scatter around the point's own sheet, and the spread along the second principal axis.
    """

    near: Neighbourhoods
    normals: Floats
    roughness: Floats
    widths: Floats

    @classmethod
    def of(cls, cloud: ClusterTree, normals: Floats) -> "Survey":
        near, count = Neighbourhoods.of(cloud, WIDEST_FIT), min(PATCH, cloud.size)
        return cls(near, normals, *sheets.survey(near.points, near.members, count))

    @property
    def cloud(self) -> ClusterTree:
        return self.near.scan

    def are_flat(self) -> Mask:
        """Mark the points whose neighbourhoods are pieces of a surface, as most others' are."""
        limit = np.clip(2 * median(self.cloud.comm, self.roughness), _PLAINLY_FLAT, _COARSE)
        return (self.roughness < limit) & (self.widths > _LEAST_WIDTH)

    def misfit(self) -> float:
        """Return the typical scatter around a quadric, in spacings."""
        return median(self.cloud.comm, self.roughness) * np.sqrt(PATCH / np.pi)

    def shows_lines(self) -> bool:
        return median(self.cloud.comm, self.widths) < 1.5 * _LEAST_WIDTH

    def shows_surface(self, roughness: float = _COARSE) -> bool:
        return median(self.cloud.comm, self.roughness) < roughness and not self.shows_lines()

    def subset(self, rows: Mask) -> "Survey":
        return Survey.of(self.cloud.subset(np.flatnonzero(rows)), self.normals[rows])


def evened(survey: Survey) -> Survey:
    """Thin out near duplicates, and the dense points along a scanner's distant profiles.

    The former would pass for a scan without noise, and the latter for lines.
    """
    cloud, distances = survey.cloud, survey.near.distances[:, :PATCH]
    ratios = distances[:, 1] / np.maximum(distances[:, -1], 1e-300)
    is_even = median(cloud.comm, ratios) > _TWINS and survey.shows_surface(_FLAT)
    if is_even or cloud.size < WIDEST_FIT:
        return survey
    nesting = nest(cloud)
    for level in range(nesting.last_without_twins(), -1, -1):
        is_whole = nesting.sizes[level] == cloud.size
        if not is_whole and nesting.sizes[level] < _FEWEST_THINNED:
            break
        subset = survey if is_whole else survey.subset(nesting.first_levels <= level)
        if not subset.shows_lines():
            return subset
    return survey


def thinned(whole: Survey, noise: float | None) -> tuple[Survey, float] | None:
    """Return a smoothed subset that shows a surface, and the cloud's noise.

    Neighbourhoods are balls if the noise is as large as the spacing. Then ever fewer points are
    taken, and projected onto the whole cloud. The result is None if no subset shows a surface
    better than the cloud does.
    """
    cloud, survey, stride = whole.cloud, whole, 1
    best, least = (whole, 1), median(cloud.comm, whole.roughness)
    while least > _FLAT and cloud.size >= 2 * stride * _FEWEST_THINNED:
        stride *= 2
        survey = whole.subset(scramble(cloud.numbers) % np.uint64(stride) == 0)
        if (roughness := median(cloud.comm, survey.roughness)) < least:
            best, least = (survey, stride), roughness
    survey, stride = best
    if stride == 1 or not survey.shows_surface():
        return None
    noise, noises = estimate_noise(survey.near) if noise is None else (noise, np.array(noise))
    wide = Neighbourhoods.of(cloud, stride * WIDEST_FIT, survey.cloud.points)
    points = LocalFits.of(wide, noises).points
    return Survey.of(*ClusterTree.build(cloud.comm, points, survey.normals)), noise
