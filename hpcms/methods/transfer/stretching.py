"""The shape of stretched cells, found from the points alone.

In a boundary layer, the nearest neighbours of a site all lie on one line or one sheet. The search
is then drawn out across that sheet, until it meets the next one. The metric in which that is as
near as the sheet's own sites makes the cells about square.
"""

import numpy as np

from ...arrays import Floats, Indices, Mask
from ...geometry import ClusterTree
from ...geometry.footprints import nearest_to
from ...parallel import reduce_max

_THIN = 0.25  # the neighbours' extent across a sheet, over that along it, is below this
_LONG = 1.2  # the least length of a cell, over its width, for which a metric is worth a search
_UNEVEN = 0.75  # on a line, the nearest site is within this share of the farthest, unlike in a clump
_STEP = 4  # longer steps would often pass the next sheet, and measure the distance to a later one
_STEPS = 9  # they reach cells of about 500,000 : 1, as in the boundary layer of a ship
_STEEP = 0.5  # the sine of the angle under which another sheet is seen, and a curved one is not
_ACROSS = 4  # spreads; a stencil that has all axes of the mesh has met the next sheet within them
_BETWEEN = 0.05  # the share of the way to the next sheet from which on a target needs both
_THIRD_SHEET = 0.3  # its least distance from either of two sheets, over theirs
# The third line along an arc lies 6 times as far from the first chord as the second does. With twice
# that room, a stencil is still thin in the metric.
_BEND_ROOM = 12


class CellShapes:
    """The metrics at some sites, each of which is the nearest to one target.

    `tangents` is the number of axes along which most of the mesh spreads.

    Attributes
    ----------
    metrics : ndarray, shape (n, d, d)
        For each site, the matrix M with which the distance between x and y is |M (y - x)|.
    """

    def __init__(self, tree: ClusterTree, sites: Floats, targets: Floats, tangents: int) -> None:
        self._mesh_tangents = tangents
        self._tree, self._sites, self._targets = tree, sites.copy(), targets
        self._dim = sites.shape[1]
        self._count = 2 * self._dim + 1  # in a grid of cubes, a site and one on each side
        self.metrics = np.tile(np.eye(self._dim), (len(sites), 1, 1))
        self._refused = np.zeros_like(self.metrics)  # projects on directions that lead nowhere

    def stretch(self, rows: Indices, spreads: Floats, is_adrift: Mask) -> Indices:
        """Find one more long axis of the cells, and return the rows that have one. Collective.

        The other arguments describe all targets' present stencils. The next sheet counts if there is
        a third, or if the target lies between the two. Otherwise it is the far side of a body, whose
        values have nothing to do with those on this side.
        """
        rows, across, spacings, tangents = self._sheets(rows)
        offsets = self._mapped(rows, self._targets[rows, None])
        reaches = np.maximum(_ACROSS * spreads[rows], _lengths(offsets @ across)[:, 0] / _BETWEEN)
        reaches[is_adrift[rows] & (tangents < self._mesh_tangents)] = np.inf
        steps = self._steps_to_next_sheet(rows, across, reaches / spacings)
        lengths = np.linalg.norm(steps, axis=1)
        is_found = (lengths > _LONG * spacings) & (lengths < reaches)
        rows, across, spacings = rows[is_found], across[is_found], spacings[is_found]
        steps, lengths = steps[is_found], lengths[is_found]
        shrinkage = spacings / lengths
        along = steps[:, :, None] * steps[:, None, :] / lengths[:, None, None] ** 2

        def progress(offsets: Floats) -> Floats:
            return np.einsum("nkd,nd->nk", offsets, steps / lengths[:, None] ** 2)

        # At a corner of the mesh, a few sites do not reach a third sheet.
        beyond = self._neighbours(rows, _squeezing(across, shrinkage / _STEP), 3) @ across
        heights = progress(beyond)
        is_third = np.minimum(np.abs(heights), np.abs(heights - 1)) > _THIRD_SHEET
        is_stack = is_third.any(axis=1)
        own = progress(offsets[is_found])[:, 0]
        counts = is_stack | (own > _BETWEEN)
        self._refused[rows[~counts]] += along[~counts]

        # Lines that wrap round a body are not in one plane, so the search must widen sideways too.
        third = np.where(is_third, _lengths(beyond), np.inf).argmin(axis=1)
        bends = _lengths(beyond @ (across - along))[np.arange(len(rows)), third] * is_stack
        sideways = np.maximum(shrinkage, spacings / np.maximum(spacings, _BEND_ROOM * bends))
        squeezing = _squeezing(along, shrinkage) @ _squeezing(across - along, sideways)
        rows = rows[counts]
        self.metrics[rows] = squeezing[counts] @ self.metrics[rows]
        return rows

    def _sheets(self, rows: Indices) -> tuple[Indices, Floats, Floats, Floats]:
        """Return the rows on sheets, with the projection across each, its spacing and its axes."""
        offsets = self._neighbours(rows)
        moments = offsets.transpose(0, 2, 1) @ offsets
        moments += self._refused[rows] * np.einsum("nkk->n", moments)[:, None, None] / self._dim
        variances, axes = np.linalg.eigh(moments)
        is_thin = variances < _THIN**2 * variances[:, -1:]
        across = (axes * is_thin[:, None, :]) @ axes.transpose(0, 2, 1)
        refused = np.einsum("nkk->n", self._refused[rows]).round()
        tangents = np.maximum(1, self._dim - is_thin.sum(axis=1) - refused)
        distances = _lengths(offsets)
        radii, nearest = distances.max(axis=1), np.where(distances > 0, distances, np.inf).min(axis=1)
        spacings = 2 * radii / self._count ** (1 / tangents)
        is_sheet: Mask = is_thin.any(axis=1) & ((tangents > 1) | (nearest < _UNEVEN * radii))
        return rows[is_sheet], across[is_sheet], spacings[is_sheet], tangents[is_sheet]

    def _steps_to_next_sheet(self, rows: Indices, across: Floats, aspects: Floats) -> Floats:
        """Return the vector across each sheet to the next, or zeros if none is within the aspect."""
        steps, left = np.zeros((len(rows), self._dim)), np.arange(len(rows))
        for power in range(1, _STEPS + 1):
            if not reduce_max(self._tree.comm, len(left)):
                break
            squeezing = _squeezing(across[left], np.full(len(left), float(_STEP) ** -power))
            offsets = self._neighbours(rows[left], squeezing)
            normal = offsets @ across[left]
            distances = _lengths(offsets)
            distances[_lengths(normal) <= _STEEP * distances] = np.inf
            is_met = np.isfinite(distances).any(axis=1)
            steps[left[is_met]] = normal[is_met, distances[is_met].argmin(axis=1)]
            left = left[~is_met & (aspects[left] > _STEP**power)]
        return steps

    def _neighbours(self, rows: Indices, squeezing: Floats | None = None, times: int = 1) -> Floats:
        """Return the offsets, in the present metric, of the nearest sites after a `squeezing`."""
        metrics = self.metrics[rows] if squeezing is None else squeezing @ self.metrics[rows]
        count = min(times * self._count, self._tree.size)
        near = nearest_to(self._tree, self._sites[rows], count, metrics)
        members = near.members.reshape(len(rows), count)
        # The order of the sites decides ties, so it must not depend on the ranks.
        order = near.halo.extend(self._tree.numbers)[members].argsort(axis=1)
        return self._mapped(rows, near.halo.points.points[np.take_along_axis(members, order, 1)])

    def _mapped(self, rows: Indices, points: Floats) -> Floats:
        return (points - self._sites[rows, None]) @ self.metrics[rows].transpose(0, 2, 1)


def _squeezing(projections: Floats, factors: Floats) -> Floats:
    """Return the matrices that multiply the ranges of the projections by the factors."""
    return np.eye(projections.shape[1]) - (1 - factors[:, None, None]) * projections


def _lengths(vectors: Floats) -> Floats:
    return np.sqrt(np.einsum("nkd,nkd->nk", vectors, vectors))
