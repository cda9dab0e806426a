"""The shape of stretched cells, found from the points alone.

In a boundary layer, the nearest neighbours of a site all lie on one line or one sheet. The search
is then drawn out across that sheet, until it meets the next one. The metric in which that is as
near as the sheet's own sites makes the cells about square.
"""

from dataclasses import dataclass

import numpy as np

from ...arrays import Floats, Indices, Mask
from ...geometry import ClusterTree
from ...geometry.footprints import nearest_to
from ...parallel import reduce_max

_THIN = 0.25  # the neighbours' extent across a sheet, over that along it, is below this
_UNEVEN = 0.75  # on a line the nearest site is within this share of the farthest, unlike in a clump
_LONG = 1.2  # the least length of a cell, over its width, for which a metric is worth a search
_STEP = 4  # longer steps would often pass the next sheet, and measure the distance to a later one
_STEPS = 9  # they reach cells of about 500,000 : 1, as in the boundary layer of a ship
_MOST_ASPECT = 1e8  # of all steps together; sites closer than that are one, and no sheet
_FINE_STEPS = 5  # after them the search is thicker, or it could slip between a bent wall's layers
_STEEP = 0.5  # the sine of the angle under which another sheet is seen, and a curved one is not
_ACROSS = 4  # spreads; a stencil that has all axes of the mesh has met the next sheet within them
_BETWEEN = 0.05  # the share of the way to the next sheet from which on a target needs both
_THIRD_SHEET = 0.3  # its least distance from either of two sheets, over theirs
# Three times the usual neighbours reach a third sheet even at a corner, and are not thin by chance.
_MANY = 3


@dataclass(frozen=True, eq=False)
class _Sheets:
    """The sites `rows`, each with the projection across its sheet and its spacing along it.

    `tangents` counts the axes along which its wider surroundings spread.
    """

    rows: Indices
    across: Floats
    spacings: Floats
    tangents: Indices

    def __getitem__(self, some: Indices | Mask) -> "_Sheets":
        return _Sheets(self.rows[some], self.across[some], self.spacings[some], self.tangents[some])


class CellShapes:
    """The metrics at some sites, each of which is the nearest to one target.

    `tangents` is the number of axes along which most of the mesh spreads.

    Attributes
    ----------
    metrics : ndarray, shape (n, d, d)
        For each site, the matrix M with which the distance between x and y is |M (y - x)|.
    lengths : ndarray
        The longest side of its cells that has been found, or 0.
    is_open : ndarray of bool
        Whether a further call of `stretch` could change it.
    """

    def __init__(self, tree: ClusterTree, sites: Floats, targets: Floats, tangents: int) -> None:
        self._tree, self._sites, self._to_targets = tree, sites.copy(), targets - sites
        self._dim, self._mesh_tangents = sites.shape[1], tangents
        self._count = 2 * self._dim + 1  # in a grid of cubes, a site and one on each side
        self.metrics = np.tile(np.eye(self._dim), (len(sites), 1, 1))
        self.lengths, self.is_open = np.zeros(len(sites)), np.ones(len(sites), bool)
        self._aspects = np.ones(len(sites))  # bounds on the metrics' condition numbers
        self._refused = np.zeros_like(self.metrics)  # projects on directions that lead nowhere

    def stretch(self, rows: Indices, spreads: Floats, is_adrift: Mask) -> Indices:
        """Find one more long axis of the cells, and return the rows that have one. Collective.

        The other arguments describe all targets' present stencils. The next sheet counts if there
        is a third, or if the target lies between the two. Otherwise it is the far side of a body,
        whose values have nothing to do with those on this side.
        """
        self.is_open[rows] = False
        sheets = self._sheets(rows)
        offsets = self._mapped(sheets.rows, self._to_targets[sheets.rows, None])
        gaps = _lengths(offsets @ sheets.across)[:, 0]
        reaches = np.maximum(_ACROSS * spreads[sheets.rows], gaps / _BETWEEN)
        reaches[is_adrift[sheets.rows] & (sheets.tangents < self._mesh_tangents)] = np.inf
        reaches = np.minimum(reaches, sheets.spacings * _MOST_ASPECT / self._aspects[sheets.rows])
        steps = self._steps_to_next(sheets, reaches)
        is_met = steps.any(axis=1) & (np.linalg.norm(steps, axis=1) < reaches)
        sheets, steps, offsets = sheets[is_met], steps[is_met], offsets[is_met]
        self.is_open[sheets.rows] = True

        lengths = np.linalg.norm(steps, axis=1)
        along = steps[:, :, None] * steps[:, None, :] / lengths[:, None, None] ** 2
        squeezing = _squeezing(sheets.across, sheets.spacings / lengths / _STEP)
        beyond = self._neighbours(sheets.rows, squeezing, _MANY) @ sheets.across
        is_stack = _has_third_sheet(beyond, steps)
        is_between = _progress(offsets, steps)[:, 0] > _BETWEEN
        counts = (is_stack | is_between) & (lengths > _LONG * sheets.spacings)
        self._refused[sheets.rows[~counts]] += along[~counts]

        # Across a line, the other axes are taken to be as long, unless they too lead to a far side.
        sideways = beyond @ (sheets.across - along)
        widest = sideways[np.arange(len(steps)), _lengths(sideways).argmax(axis=1)]
        is_two_sided = np.linalg.norm(widest, axis=1) > sheets.spacings
        is_two_sided[is_two_sided] = ~_has_third_sheet(sideways[is_two_sided], widest[is_two_sided])
        long_axes = np.where(is_two_sided[:, None, None], along, sheets.across)
        squeezing = _squeezing(long_axes, sheets.spacings / lengths)
        rows = sheets.rows[counts]
        self.lengths[rows] = np.maximum(self.lengths[rows], lengths[counts])
        self._aspects[rows] *= (lengths / sheets.spacings)[counts]
        self.metrics[rows] = squeezing[counts] @ self.metrics[rows]
        return rows

    def _sheets(self, rows: Indices) -> _Sheets:
        """Return those of the sites whose neighbours lie on a line or a sheet."""
        many, refused = self._neighbours(rows, times=_MANY), self._refused[rows]
        nearest = _lengths(many).argsort(axis=1, kind="stable")[:, : self._count]
        offsets = np.take_along_axis(many, nearest[:, :, None], axis=1)
        moments = offsets.transpose(0, 2, 1) @ offsets
        moments += refused * np.einsum("nkk->n", moments)[:, None, None] / self._dim
        variances, axes = np.linalg.eigh(moments)
        is_thin = variances < _THIN**2 * variances[:, -1:]
        across = (axes * is_thin[:, None, :]) @ axes.transpose(0, 2, 1)
        tangents = self._dim - is_thin.sum(axis=1) - np.einsum("nkk->n", refused).round()

        distances = _lengths(offsets)
        radii = distances.max(axis=1)
        is_even = np.where(distances > 0, distances, np.inf).min(axis=1) < _UNEVEN * radii
        spacings = 2 * radii / self._count ** (1 / np.maximum(1, tangents))
        is_sheet = is_thin.any(axis=1) & ((tangents > 1) | is_even)
        wider = np.linalg.eigvalsh(many.transpose(0, 2, 1) @ many)
        wider_tangents = (wider >= _THIN**2 * wider[:, -1:]).sum(axis=1)
        return _Sheets(rows, across, spacings, wider_tangents)[is_sheet]

    def _steps_to_next(self, sheets: _Sheets, reaches: Floats) -> Floats:
        """Return the vector across each sheet to the next, or zeros if none is within reach."""
        steps, left = np.zeros((len(reaches), self._dim)), np.arange(len(reaches))
        for power in range(1, _STEPS + 1):
            if not reduce_max(self._tree.comm, len(left)):
                break
            some, aspect = sheets[left], np.full(len(left), float(_STEP**power))
            times = 1 if power < _FINE_STEPS else _MANY
            offsets = self._neighbours(some.rows, _squeezing(some.across, 1 / aspect), times)
            normal, distances = offsets @ some.across, _lengths(offsets)
            distances[_lengths(normal) <= _STEEP * distances] = np.inf
            is_met = np.isfinite(distances).any(axis=1)
            steps[left[is_met]] = normal[is_met, distances[is_met].argmin(axis=1)]
            left = left[~is_met & (aspect * some.spacings < reaches[left])]
        return steps

    def _neighbours(self, rows: Indices, squeezing: Floats | None = None, times: int = 1) -> Floats:
        """Return the offsets, in the present metric, of the nearest sites after a `squeezing`."""
        metrics = self.metrics[rows] if squeezing is None else squeezing @ self.metrics[rows]
        count = min(times * self._count, self._tree.size)
        near = nearest_to(self._tree, self._sites[rows], count, metrics)
        offsets = near.offsets().reshape(len(rows), count, self._dim)
        # The order of the sites decides ties, so it must not depend on the ranks.
        order = near.of_members(self._tree.numbers).reshape(-1, count, 1).argsort(axis=1)
        return self._mapped(rows, np.take_along_axis(offsets, order, axis=1))

    def _mapped(self, rows: Indices, offsets: Floats) -> Floats:
        return offsets @ self.metrics[rows].transpose(0, 2, 1)


def _squeezing(projections: Floats, factors: Floats) -> Floats:
    """Return the matrices that multiply the ranges of the projections by the factors."""
    return np.eye(projections.shape[1]) - (1 - factors[:, None, None]) * projections


def _progress(offsets: Floats, steps: Floats) -> Floats:
    """Return how many of its row's steps each offset goes along them."""
    return np.einsum("nkd,nd->nk", offsets, steps) / (steps**2).sum(axis=1)[:, None]


def _has_third_sheet(offsets: Floats, steps: Floats) -> Mask:
    """Mark the rows that have an offset which goes neither about no step nor about one."""
    heights = _progress(offsets, steps)
    return (np.minimum(np.abs(heights), np.abs(heights - 1)) > _THIRD_SHEET).any(axis=1)


def _lengths(vectors: Floats) -> Floats:
    return np.sqrt(np.einsum("nkd,nkd->nk", vectors, vectors))
