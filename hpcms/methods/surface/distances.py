"""Samples of the signed distance to a scanned surface. The functions are collective.

The off-surface points along the normals follow Carr et al., "Reconstruction and representation of
3D objects with radial basis functions".
"""

from itertools import product

import numpy as np

from ...arrays import Floats
from ...geometry import ClusterTree, nest
from ...parallel import reduce_max, share_of
from .neighbourhoods import Neighbourhoods
from .scan import Scan

# In radii of a point's quadric. Nearer samples would repeat what that quadric has already said.
_GAP_ON_SURFACE, _GAP_OF_OFFSETS = 0.2, 0.4
_LONGEST = 0.15  # in diameters: the sign is needed only as far from the scan as the grid reaches
# An offset's length is its distance from the surface only if no point of the scan is much nearer.
_CLEARANCE = 0.9
# In spacings. A fin's offsets are long enough not to end in a thin tube that was taken for a fin.
_SHORTEST, _USUAL, _OF_FINS = 0.1, 0.5, 2.0
_FIN_DEPTH = 0.35  # half a fin's thickness, which is then about that of a cell


def signed_distances(scan: Scan, is_exact: bool) -> tuple[Floats, Floats]:
    """Return points on and off the surface, and their signed distances.

    The points of the scan have the distance 0; smoothed ones are thinned unless `is_exact`. Some
    are offset both ways along their normals, and all at thin parts. The points of coarser subsets
    get longer offsets, so that the sign is also known far from the surface.
    """
    tree, has_normal = scan.tree, scan.normals.any(axis=1)
    gaps, reaches = _gaps(tree), np.zeros(len(has_normal))
    if reduce_max(tree.comm, scan.is_firm.any()):
        reaches[scan.is_firm] = _gaps(tree.subset(np.flatnonzero(scan.is_firm)))
    radii = scan.spacings * np.sqrt(scan.supports / np.pi)
    is_thin = scan.is_fin | (scan.medial_radii.min(axis=1) < scan.spacings)
    is_apart = np.where(scan.is_firm, reaches, gaps) >= _GAP_OF_OFFSETS * radii
    is_offset = has_normal & (is_thin | is_apart)
    is_kept = is_offset | (has_normal & (is_exact | (gaps >= _GAP_ON_SURFACE * radii)))

    depths = _FIN_DEPTH * scan.spacings * scan.is_fin
    wanted = np.maximum(
        np.minimum(reaches / 2, _LONGEST * tree.partition.diameter), _USUAL * scan.spacings
    )
    shortest = np.where(scan.is_fin, _OF_FINS, _SHORTEST) * scan.spacings
    points, distances = [tree.points[is_kept]], [-depths[is_kept]]
    for side, medial_radii in zip((1, -1), scan.medial_radii.T, strict=True):
        lengths = np.where(scan.is_fin, shortest, np.minimum(wanted, medial_radii))
        pending = is_offset & (lengths >= shortest)
        while reduce_max(tree.comm, pending.any()):
            rows = np.flatnonzero(pending)
            ends = tree.points[rows] + side * lengths[rows, None] * scan.normals[rows]
            clearances = Neighbourhoods.of(tree, 1, ends).distances[:, 0]
            is_clear = clearances >= _CLEARANCE * lengths[rows]
            points.append(ends[is_clear])
            distances.append(
                np.where(scan.is_fin, lengths - depths, side * lengths)[rows[is_clear]]
            )
            lengths /= 2
            pending[rows] = ~is_clear & (lengths >= shortest)[rows]
    if scan.is_closed:
        points.append(_far_outside(tree))
        distances.append(Neighbourhoods.of(tree, 1, points[-1]).distances[:, 0])
    return np.concatenate(points), np.concatenate(distances)


def _far_outside(tree: ClusterTree) -> Floats:
    """Return this rank's share of 26 points around the scan, which hold the sign out there."""
    bounds = tree.partition.bounds
    directions = np.array([each for each in product((-1, 0, 1), repeat=3) if any(each)])
    reach = np.ptp(bounds, axis=0) / 2 + _LONGEST * tree.partition.diameter
    return (bounds.mean(axis=0) + reach * directions)[share_of(tree.comm, len(directions))]


def _gaps(tree: ClusterTree) -> Floats:
    """Return the spacing of the coarsest nested subset that has each owned point."""
    nesting = nest(tree)
    return np.array(nesting.spacings)[nesting.first_levels]
