"""Samples of the signed distance to a scanned surface.

The off-surface points along the normals follow Carr et al., "Reconstruction and representation of
3D objects with radial basis functions".
"""
import os
import numpy as np

from ...arrays import Floats
from ...geometry import nest
from ...parallel import reduce_max
from .neighbourhoods import Neighbourhoods
from .scan import Scan

_LONGEST = 0.15  # in diameters: the sign is needed only as far from the scan as the grid reaches
# An offset's length is its distance from the surface only if no point of the scan is much nearer.
_CLEARANCE = 0.9
_SHORTEST = 0.1  # in spacings
from .tune import P

def signed_distances(scan: Scan, is_exact: bool, cell: float) -> tuple[Floats, Floats]:
    """Return points on and off the surface, and their signed distances. Collective."""
    tree, nesting = scan.tree, nest(scan.tree)
    gaps = np.array(nesting.spacings)[nesting.first_levels]
    fit_radii = scan.spacings * np.sqrt(scan.supports / np.pi)
    is_on = is_exact | (gaps >= P("ON", 0.2) * fit_radii)
    has_normal = scan.normals.any(axis=1)
    is_on &= has_normal | is_exact | bool(P("UNS", 0))
    pads = np.maximum(P("PAD", 0.45) * cell - np.where(scan.is_fin, 0, scan.half_widths[:, 1]), 0)
    is_thin = scan.is_fin
    is_thin = is_thin | (scan.medial_radii.min(axis=1) < P('THIN', 1) * scan.spacings)
    firm, reaches = np.flatnonzero(scan.is_firm), np.zeros(len(gaps))
    if reduce_max(tree.comm, len(firm)):
        coarse = nest(tree.subset(firm))
        reaches[firm] = np.array(coarse.spacings)[coarse.first_levels]
    gaps = np.where(scan.is_firm, reaches, gaps)
    rows = np.flatnonzero(((gaps >= P("OFF", 0.4) * fit_radii) | is_thin) & scan.normals.any(axis=1))
    is_on[rows] = True

    spacings = np.tile(scan.spacings[rows], 2)
    longest = np.minimum(np.tile(reaches[rows], 2) * P("LEN", 0.5), _LONGEST * tree.partition.diameter)
    lengths = np.minimum(np.maximum(longest, spacings / 2), scan.medial_radii[rows].T.ravel())
    lengths = np.where(np.tile(scan.is_fin[rows], 2), np.maximum(longest, spacings), lengths)
    signs = np.repeat([1.0, -1.0], len(rows))
    origins = np.tile(tree.points[rows], (2, 1))
    directions = signs[:, None] * np.tile(scan.normals[rows], (2, 1))
    points, distances = [tree.points[is_on]], [-pads[is_on]]
    signs[np.tile(scan.is_fin[rows], 2)] = 1
    pending = np.flatnonzero(lengths >= _SHORTEST * spacings)
    while reduce_max(tree.comm, len(pending)):
        ends = origins[pending] + lengths[pending, None] * directions[pending]
        is_clear = Neighbourhoods.of(tree, 1, ends).distances[:, 0] >= _CLEARANCE * lengths[pending]
        points.append(ends[is_clear])
        distances.append((signs * lengths - np.tile(pads[rows], 2))[pending[is_clear]])
        lengths /= 2
        pending = pending[~is_clear & (lengths >= _SHORTEST * spacings)[pending]]
    return np.concatenate(points), np.concatenate(distances)
