"""Samples of the signed distance to a scanned surface.

The off-surface points along the normals follow Carr et al., "Reconstruction and representation of
3D objects with radial basis functions".
"""

import numpy as np

from ...arrays import Floats
from ...geometry import ClusterTree, nest
from ...geometry.spacing import is_within

_LONGEST = 0.15  # in diameters: the sign is needed only as far from the scan as the grid reaches
# An offset's length is its distance from the surface only if no point of the scan is much nearer.
_CLEARANCE = 0.9
_HALVINGS = 2  # an offset is dropped if even a quarter of the spacing is too long


def signed_distances(scan: ClusterTree, normals: Floats, spacing: float) -> tuple[Floats, Floats]:
    """Return points on and off the surface, and their signed distances. Collective.

    Each point of the scan has the distance 0, and is offset both ways along its unit normal. Most
    offsets are as long as `spacing`. The points of a coarser subset get offsets as long as that
    subset's spacing, so that the sign is also known far from the surface. An offset that ends near
    another part of the scan is halved.
    """
    nesting, longest = nest(scan), _LONGEST * scan.partition.diameter
    wanted = np.clip(np.array(nesting.spacings), spacing, max(spacing, longest))
    octaves = np.floor(np.log2(wanted / spacing) + 0.5).astype(int)
    pending = np.tile(octaves[nesting.first_levels], 2)
    origins, directions = np.tile(scan.points, (2, 1)), np.concatenate([normals, -normals])
    signs = np.repeat([1.0, -1.0], len(normals))
    points, distances = [scan.points], [np.zeros(len(normals))]
    for octave in range(octaves.max(), -_HALVINGS - 1, -1):
        rows, length = np.flatnonzero(pending == octave), spacing * 2.0**octave
        ends = origins[rows] + length * directions[rows]
        is_blocked = is_within(scan, ends, _CLEARANCE * length)
        pending[rows[is_blocked]] -= 1
        points.append(ends[~is_blocked])
        distances.append(length * signs[rows[~is_blocked]])
    return np.concatenate(points), np.concatenate(distances)
