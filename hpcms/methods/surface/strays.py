"""Stray points: those that belong to no surface. The functions are collective."""

import numpy as np

from ...arrays import Mask
from ...parallel import reduce_max
from .neighbourhoods import Neighbourhoods
from .noise import DEVIATIONS, SMOOTH_SUPPORT, WIDEST_FIT, LocalFits
from .resolving import PATCH

# Among random points on a surface, hardly one in 10⁴ is missing from all lists of this length.
_NEIGHBOURS = 12
_DENSITY_STEP = 2.0  # in radii: a point with a ball this much wider than its neighbours' is apart
_SLOPE = 0.25  # at which a sheet may bend away from a tangent plane
_FIRM_SUPPORT = 10  # points on a quadric, which has six terms


def are_detached(near: Neighbourhoods, is_flat: Mask) -> Mask:
    """Mark the points that no chain of nearest neighbours reaches from a flat patch.

    A stray point has neighbours on the surface, but is not among theirs. The same goes for a clump
    or a haze of them, whereas edges and thin parts are reached from the patches beside them.
    """
    radii = near.distances[:, min(_NEIGHBOURS, near.members.shape[1] - 1)]
    is_alike = radii[:, None] < _DENSITY_STEP * near.of_nearest(radii, _NEIGHBOURS)
    agreeing = (is_alike & near.of_nearest(is_flat, _NEIGHBOURS)).mean(axis=1)
    # In a haze, a few neighbourhoods are flat by chance, but not all around them.
    around = near.of_nearest(agreeing, _NEIGHBOURS).mean(axis=1)
    is_seed = is_flat & (np.minimum(agreeing, around) > 0.75)
    radii_around = near.of_nearest(radii, _NEIGHBOURS).mean(axis=1)
    limits = _DENSITY_STEP * radii_around * is_seed  # the widest ball that passes a chain on
    is_reached, front = is_seed.copy(), is_seed
    while reduce_max(near.scan.comm, front.any()):
        members, offered = near.members[front, : _NEIGHBOURS + 1], np.zeros(len(near.points))
        np.maximum.at(offered, members.ravel(), limits[front].repeat(members.shape[1]))
        owned, of_ghosts = np.split(offered, [len(front)])
        near.halo.scatter_reverse(np.maximum, owned, of_ghosts)
        is_reached |= owned > 0
        front = (limits == 0) & (radii < owned)
        limits[front] = owned[front]
    return ~is_reached


def are_off_sheets(near: Neighbourhoods, fits: LocalFits) -> Mask:
    """Mark the points whose neighbours mostly lie on smooth sheets that all miss them."""
    supports = near.of_nearest(fits.supports, PATCH)
    is_firm, is_resolved = (
        supports >= _FIRM_SUPPORT,
        (supports >= SMOOTH_SUPPORT).mean(axis=1) >= 0.5,
    )
    rows = np.flatnonzero((fits.supports < WIDEST_FIT) & is_resolved)
    members = near.members[rows, 1 : PATCH + 1]
    offsets = near.points[rows, None] - near.halo.extend(fits.points)[members]
    normals = near.halo.extend(fits.normals)[members] * is_firm[rows, :, None]
    heights = (offsets * normals).sum(axis=2)
    along = np.sqrt(np.maximum((offsets**2).sum(axis=2) - heights**2, 0))
    passes_by = abs(heights) < np.hypot(DEVIATIONS * fits.tolerances[rows, None], _SLOPE * along)
    # The rim of a thin part is too narrow to have a sheet, and lies between two.
    lifts = heights[:, :, None] * normals
    is_between = np.einsum("ika,ia->ik", lifts, lifts.sum(axis=1)) < 0
    is_off = np.zeros(len(fits.points), bool)
    is_off[rows] = ~((passes_by | is_between) & is_firm[rows]).any(axis=1)
    return is_off
