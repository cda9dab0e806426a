"""Checks of the normals that come with a scan against its geometry. All are collective."""

import numpy as np

from ...arrays import Floats, Mask
from ...errors import DataWarning, warn
from ...parallel import reduce_sum
from .neighbourhoods import Neighbourhoods, median
from .noise import SMOOTH_SUPPORT, LocalFits
from .orientation import VOTERS, Orientation
from .resolving import Survey
from .winding import encloses_volume

_NEAREST = 8
_CHORD_MISFIT = 0.2  # it is 0 on a sphere, 0.3 for random normals, and 0.5 in a volume
_PARALLEL = 0.9  # the mean cosine between neighbours' estimates that can be trusted
_ACROSS = 0.5  # the cosine of 60°, beyond which half of all random directions lie
_MOST_ACROSS = 0.2  # the share of such normals above which the others are right only by chance
# Points alone may misjudge the sides of parts that are thinner than the noise. So a whole region's
# signs are overruled only if it holds this share of the scan.
_FEWEST_REVERSED = 0.05
_FEWEST_TO_WARN = 1e-3  # fewer may be right, on details that the points do not resolve


def describe_a_surface(near: Neighbourhoods, normals: Floats) -> bool:
    """Tell whether the mean of two neighbours' normals is mostly normal to their chord."""
    chords = near.points[near.members[:, 1 : _NEAREST + 1]] - near.scan.points[:, None]
    means = (normals[:, None] + near.of_nearest(normals, _NEAREST)) / 2
    lengths = np.maximum(near.distances[:, 1 : _NEAREST + 1], 1e-300)
    misfits = (chords * means).sum(axis=2) / lengths
    return median(near.scan.comm, misfits.ravel()) < _CHORD_MISFIT


def reconciled(
    survey: Survey, fits: LocalFits, estimate: Orientation
) -> tuple[Floats, Mask, int, bool]:
    """Return outward normals, which of them are sure, the count of replaced ones, and any flip.

    The given normals are kept, except where the points contradict them. That is reported.
    """
    near, given = survey.near, survey.normals
    comm, is_used = near.scan.comm, estimate.normals.any(axis=1)
    cosines = (given * estimate.normals).sum(axis=1)
    is_smooth = is_used & survey.are_flat() & (fits.supports >= SMOOTH_SUPPORT)
    is_smooth &= near.of_nearest(is_smooth, VOTERS).all(axis=1)
    beside = near.of_nearest(estimate.normals, VOTERS).mean(axis=1)
    is_smooth &= (beside * estimate.normals).sum(axis=1) > _PARALLEL
    is_across = is_smooth & (abs(cosines) < _ACROSS)
    total, smooth, across = reduce_sum(comm, [is_used.sum(), is_smooth.sum(), is_across.sum()])
    if across > _MOST_ACROSS * max(smooth, SMOOTH_SUPPORT):
        warn(
            f"the normals contradict the geometry: {across / smooth:.0%} of them lie nearly along "
            "the surface, as colours or other columns would. Normals were estimated instead",
            DataWarning,
        )
        return estimate.normals, estimate.is_sure, int(total), False

    sides, is_wrong = _wrong_signs(near, fits, estimate, given * is_used[:, None], is_smooth)
    is_wrong |= is_across
    if (wrong := reduce_sum(comm, is_wrong.sum())) > _FEWEST_TO_WARN * total:
        warn(
            f"{wrong:,} of the {total:,} normals contradict the geometry or their neighbours, and "
            "were replaced by estimates",
            DataWarning,
        )
    normals = np.where(is_wrong[:, None], sides[:, None] * estimate.normals, given)
    normals *= is_used[:, None]
    is_inward = _point_inward(near, normals)
    return -normals if is_inward else normals, ~is_wrong | estimate.is_sure, int(wrong), is_inward


def _wrong_signs(
    near: Neighbourhoods, fits: LocalFits, estimate: Orientation, given: Floats, is_smooth: Mask
) -> tuple[Floats, Mask]:
    """Return the signs that turn the estimates the given way, and mark reversed given normals.

    The estimates may be wrong too. They overrule a region only if the given normals flip along a
    seam in a smooth sheet, or if the estimates' winding numbers are those of a closed surface.
    """
    comm, cosines = near.scan.comm, (given * estimate.normals).sum(axis=1)
    leanings = reduce_sum(comm, np.bincount(estimate.components, np.sign(cosines), estimate.count))
    sides = np.where(leanings < 0, -1.0, 1.0)[estimate.components]
    is_reversed = sides * cosines < -_ACROSS
    beside = np.einsum("ika,ia->ik", near.of_nearest(given, VOTERS), given)
    if _are_back_to_back(near, given, beside < -_PARALLEL):
        return sides, np.zeros(len(given), bool)
    is_seam = is_smooth & (beside < -_PARALLEL).any(axis=1)
    counts = [given.any(axis=1).sum(), (is_smooth & is_reversed).sum(), is_seam.sum()]
    total, reversed_count, seam_count = reduce_sum(comm, counts)
    has_region = reversed_count > _FEWEST_REVERSED * total
    is_disputed = has_region or leanings.min() < 0 < leanings.max()
    if is_disputed and encloses_volume(near, fits.points, estimate.normals):
        sides[:] = -1 if leanings.sum() < 0 else 1
        return sides, sides * cosines < -_ACROSS
    if has_region and seam_count**2 > reversed_count:
        return sides, is_reversed
    return sides, is_smooth & is_reversed & (beside.mean(axis=1) < -_ACROSS)


def _are_back_to_back(near: Neighbourhoods, given: Floats, is_opposite: Mask) -> bool:
    """Tell whether many neighbours with opposite normals are the two sides of a thin part.

    Each then lies behind the other, or each before it. With wrong signs, half of them would.
    """
    chords = near.points[near.members[:, 1 : VOTERS + 1]] - near.scan.points[:, None]
    sides = np.sign(np.einsum("ika,ia->ik", chords, given))[is_opposite]
    counts = [sides.sum(), len(sides), is_opposite.any(axis=1).sum()]
    balance, pairs, points = reduce_sum(near.scan.comm, counts)
    return bool(abs(balance) > pairs / 2 and points > _FEWEST_REVERSED * near.scan.size)


def _point_inward(near: Neighbourhoods, normals: Floats) -> bool:
    """By the divergence theorem, the flux of x is positive if the normals point outward."""
    comm, points, areas = near.scan.comm, near.scan.points, near.areas * normals.any(axis=1)
    area = reduce_sum(comm, areas.sum())
    offsets = points - reduce_sum(comm, areas @ points) / area
    flux = reduce_sum(comm, areas @ (offsets * normals).sum(axis=1))
    # A sphere has 0.28 area^(3/2). The flux through a flat scan is mere noise.
    return bool(flux < -1e-3 * area**1.5)
