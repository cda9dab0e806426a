"""Anomaly detection from the residuals that the levels leave.

Sharon, Sherbu Cohen and Wendland, "On multiscale quasi-interpolation of scattered scalar- and
manifold-valued functions", Section 6.4, show that these residuals outline an anomaly. The scores
here divide them by a typical residual, with an allowance for the boundary of the data.
"""

from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from ...arrays import Floats
from ...geometry import BoxTree
from ...manifolds.base import TINY, norms
from ...manifolds.euclidean import Euclidean
from ...parallel import Comm, allgather_rows, collectively, reduce_max
from ..fitted import Group
from ..layout import Layout
from ..records import LevelReport
from .interpolant import QuasiInterpolant

_SAMPLE = 32768  # sites for the median residuals; large, since few of them lie at the boundary
_FEWEST = 8  # sampled sites at the boundary; fewer give no reliable median
_WELL_FILLED = 0.4  # of the fullest level's entries per row; see `_scoring_level`
_BOUNDARY_WIDTH = 3.5  # the width, in support radii, over which a boundary raises the residuals
# The offsets of the neighbours' centroid, in support radii, that count as inside and as boundary.
_OFFSETS = (0.04, 0.12)
_ROUNDING = 1e-12  # of the values' size; smaller residuals are rounding errors
_FLOOR = 1e-3  # of the RMS residual; keeps scores finite if the fit is exact at most sites


@dataclass(frozen=True, eq=False)
class Anomalies:
    """The anomaly scores and residuals of this rank's rows, from `QuasiInterpolator.anomalies`.

    Attributes
    ----------
    points : ndarray, shape (n, d)
        The coordinates of the rows.
    residuals : ndarray, shape (n, levels)
        The distance from each value to the model after each level.
    scores : ndarray, shape (n,)
        The residual after level `level`, divided by the median one at the model's sites.
    level : int
        The level that is scored, counted from 1. It has the most centres among the levels whose
        neighbourhoods are well filled.
    """

    points: Floats
    residuals: Floats
    scores: Floats
    level: int
    _layout: Layout
    _comm: Comm


def comm_and_layout(anomalies: Anomalies) -> tuple[Comm, Layout]:
    """Return the communicator and the column layout of the model that gave the anomalies."""
    return anomalies._comm, anomalies._layout


def join_groups(tables: list[Floats]) -> tuple[Floats, Floats]:
    """Return the scores and residuals of all columns, given each group's `AnomalyScorer.rows`.

    A row's score is the highest of any group, and its residuals are Euclidean norms over the
    groups. A group has NaN in the rows that it lacks.
    """
    if len(tables) == 1:
        return tables[0][:, 0], tables[0][:, 1:]
    width = max(table.shape[1] for table in tables)
    # A group with fewer levels keeps its last residual.
    rows = np.array([t[:, np.minimum(np.arange(width), t.shape[1] - 1)] for t in tables])
    scores = np.fmax.reduce(rows[:, :, 0])
    residuals = np.hypot.reduce(np.nan_to_num(rows[:, :, 1:]))
    return scores, np.where(np.isnan(scores)[:, None], np.nan, residuals)


def residuals_at(function: QuasiInterpolant, targets: BoxTree, points: Floats) -> Floats:
    """Return each target's distance from its point of the manifold after each level. Local."""
    residuals = np.empty((len(targets), len(function.levels)))
    for column, stage in enumerate(function.points_by_level(targets) if len(targets) else ()):
        residuals[:, column] = function.manifold.distance(stage, points)
    return residuals


@dataclass(frozen=True, eq=False)
class AnomalyScorer:
    """Scores residuals after `level` against their medians in the interior and at the boundary."""

    function: QuasiInterpolant
    level: int
    interior: float
    boundary: float

    @classmethod
    def of(cls, group: Group) -> "AnomalyScorer":
        """Measure the median residuals at a sample of a group's own data. Collective."""
        function = cast(QuasiInterpolant, group.function)
        data, reports = group.samples, group.report["levels"]
        comm, rows, manifold = data.comm, data.sites.sample(_SAMPLE), function.manifold
        level, sample = _scoring_level(reports), data.sites.local.subset(rows)
        with collectively(comm):
            points, _ = manifold._encode(data.values[rows])
            residuals = residuals_at(function.coarsest(level), sample, points)[:, -1]
        size = reduce_max(comm, np.abs(points).max(initial=0.0))
        rounding = _ROUNDING * (size if isinstance(manifold, Euclidean) else 1.0)
        residuals = allgather_rows(comm, residuals)
        is_outer = allgather_rows(comm, _boundary_marks(function, level, sample)) == 1
        floor = max(_FLOOR * reports[level - 1]["residual"], rounding)
        interior = max(float(np.median(residuals)), floor) or 1.0
        boundary = np.median(residuals[is_outer]) if is_outer.sum() >= _FEWEST else 0.0
        return cls(function, level, float(interior), float(boundary))

    def rows(self, targets: BoxTree, points: Floats) -> Floats:
        """Return a row for each target, with its score followed by its residuals. Local."""
        residuals = residuals_at(self.function, targets, points)
        allowance = self.boundary * _boundary_marks(self.function, self.level, targets)
        scores = residuals[:, self.level - 1] / np.maximum(self.interior, allowance)
        return np.column_stack([scores, residuals])


def _scoring_level(reports: list[LevelReport]) -> int:
    """Return the number of the level with the most centres among the well-filled ones.

    A level with few neighbours nearly interpolates, which would hide the anomalies.
    """
    rows = [level["entries_per_row"] or 0.0 for level in reports]
    least = _WELL_FILLED * max(rows[len(reports) > 1 :])
    filled = [level for level, row in zip(reports, rows, strict=True) if row >= least]
    return max(reversed(filled), key=lambda level: level["points"])["level"]


def _boundary_marks(function: QuasiInterpolant, level: int, targets: BoxTree) -> Floats:
    """Return 0 for a target amid a coarser level's centres, rising to 1 if they lie to one side."""
    earlier = [stage.terms for stage in function.levels[:level]]
    wide = [terms for terms in earlier if terms.radius >= _BOUNDARY_WIDTH * earlier[-1].radius]
    terms = wide[-1] if wide else earlier[0]
    monomials = np.column_stack([np.ones(len(terms.centres)), terms.centres.points])
    sums = np.zeros((len(targets), targets.dim + 1))
    replace(terms, coefficients=monomials).add_values(targets, sums)
    weights, moments = np.hsplit(sums, [1])
    offsets = norms((moments - weights * targets.points) / terms.radius)
    return np.interp(offsets / np.maximum(weights[:, 0], TINY), _OFFSETS, [0, 1])
