"""A consistent, outward orientation of a scan's normals. The functions are collective.

Neighbours on one sheet vote for parallel normals. Neighbours that lie off each other's tangent
planes, as across a thin part or around a sharp edge, vote for normals that both point into the
space between them, or both out of it.
"""

from dataclasses import dataclass

import numpy as np

from ..._native import sheets
from ...arrays import Floats, Indices, Mask, group_by, offsets_of, sum_by
from ...parallel import Comm, allgather_rows, reduce_max, reduce_min, reduce_sum
from .neighbourhoods import Neighbourhoods
from .noise import LocalFits
from .signed_graph import signed_components

VOTERS = 12  # neighbours, which surround a point even among random ones

_VOTE_STEPS = 2**10  # votes are rounded to integers
_MAJORITY = 0.5  # the balance at three votes to one
_OPEN, _FLAT = 0.2, 0.8  # lengths of the mean normal: a closed surface has 0, a hemisphere 0.5


@dataclass(frozen=True, eq=False)
class Orientation:
    """The outward normals of the owned points.

    Attributes
    ----------
    normals : ndarray of shape (n, 3)
        The unit normals, or zeros for points that are not used.
    is_sure : ndarray of bool
        Whether a clear majority of a point's neighbours votes for its normal.
    components : ndarray of int
        Each point's connected component of the scan, numbered from 0.
    count : int
        The number of components.
    """

    normals: Floats
    is_sure: Mask
    components: Indices
    count: int


def _votes_for(near: Neighbourhoods, fits: LocalFits, normals: Floats) -> Floats:
    """Return the (n, k) votes of the nearest points, from -1 to 1, for the normals as they are."""
    members = np.ascontiguousarray(near.members[:, 1 : VOTERS + 1])
    points, normals = near.halo.extend(fits.points), near.halo.extend(normals)
    overlaps = near.halo.extend(sheets.overlaps(points, normals, near.members, fits.tolerances))
    return sheets.votes(points, normals, members, fits.tolerances, overlaps)


def orient(near: Neighbourhoods, fits: LocalFits, is_used: Mask) -> Orientation:
    """Orient the normals of the local fits. Points that are not used get a zero normal."""
    scan, normals = near.scan, fits.normals * is_used[:, None]
    votes = _votes_for(near, fits, normals)
    ends = scan.numbers.repeat(votes.shape[1]), near.of_nearest(scan.numbers, VOTERS).ravel()
    edges = np.column_stack([*ends, np.rint(_VOTE_STEPS * votes.ravel()).astype(np.intp)])
    roots, signs = signed_components(scan.comm, len(normals), edges)
    balances = signs * (votes * near.of_nearest(signs, VOTERS)).sum(axis=1)
    is_sure = balances > _MAJORITY * abs(votes).sum(axis=1)
    normals *= signs[:, None]

    is_root = is_used & (roots == scan.numbers)
    components = np.searchsorted(allgather_rows(scan.comm, roots[is_root]), roots) * is_used
    probes = allgather_rows(scan.comm, np.c_[fits.points, normals][is_root])
    used = fits.points[is_used], normals[is_used] * near.areas[is_used, None], components[is_used]
    outward = _outward_signs(scan.comm, *used, probes)
    return Orientation(normals * outward[components, None], is_sure, components, len(probes))


def _outward_signs(
    comm: Comm, points: Floats, elements: Floats, components: Indices, probes: Floats
) -> Floats:
    """Return the sign that turns each component's normals outward.

    `elements` are the normals times their areas, and `probes` has a point and its normal for each
    component. By the divergence theorem, the flux of x through outward normals is positive.
    """
    count, areas = len(probes), np.linalg.norm(elements, axis=1, keepdims=True)
    offsets = points - probes[components, :3]
    terms = np.c_[areas, areas * offsets, elements, (offsets * elements).sum(axis=1)]
    sums = reduce_sum(comm, sum_by(components, terms, count))
    area, (centres, means, fluxes) = sums[:, 0], np.hsplit(sums[:, 1:] / sums[:, :1], [3, 6])
    signs = np.where(fluxes[:, 0] < (centres * means).sum(axis=1), -1.0, 1.0)
    # A terrain has no inside but what lies below it.
    openness = np.linalg.norm(means, axis=1)
    upward = np.sign(means[np.arange(count), abs(means).argmax(axis=1)])
    signs = np.where(openness > _FLAT, upward, signs)
    if count == 1:
        return signs

    # The winding number of the larger components is 1 around a cavity's wall. At a patch in one of
    # their holes it is about a half, and falls outward.
    order, sizes = group_by(components, count)
    rows_of = np.split(order, offsets_of(sizes)[1:-1])
    lows = reduce_min(comm, [points[rows].min(axis=0, initial=np.inf) for rows in rows_of])
    highs = reduce_max(comm, [points[rows].max(axis=0, initial=-np.inf) for rows in rows_of])
    windings = np.zeros((count, 2))
    for source in np.argsort(-area, kind="stable"):
        winding, slope = windings[source]
        if openness[source] > _OPEN and 0.2 < winding < 0.8:
            signs[source] = -1 if slope > 0 else 1
        elif winding >= 0.8:
            signs[source] = -1 if fluxes[source, 0] >= centres[source] @ means[source] else 1
        margin = (highs[source] - lows[source]).max() / 4
        is_near = (probes[:, :3] > lows[source] - margin) & (probes[:, :3] < highs[source] + margin)
        targets = np.flatnonzero(is_near.all(axis=1) & (area < area[source]))
        if len(targets):
            rows = rows_of[source]
            found = [_winding(points[rows], elements[rows], probes[each]) for each in targets]
            windings[targets] += signs[source] * reduce_sum(comm, found)
    return signs


def _winding(points: Floats, elements: Floats, probe: Floats) -> Floats:
    """Return the elements' winding number at a probe, and its derivative along the normal."""
    offsets = points - probe[:3]
    squares = np.maximum((offsets**2).sum(axis=1), np.linalg.norm(elements, axis=1))
    fluxes = (offsets * elements).sum(axis=1)
    slopes = 3 * fluxes * (offsets @ probe[3:]) / squares - elements @ probe[3:]
    return np.array([fluxes, slopes]) @ squares**-1.5 / (4 * np.pi)
