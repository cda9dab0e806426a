"""Where data differ from what their neighbours suggest."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...arrays import Floats
from ...geometry import BoxTree
from ...manifolds.base import norms
from ...manifolds.euclidean import Euclidean
from ...parallel import Comm, collectively, gather_everywhere, reduce_max
from ..layout import Layout
from ..samples import Samples
from .function import Refinement

_SAMPLE, _FEWEST = 32768, 8  # sites in all, and at the edge
_WELL_FILLED = 0.4  # of the most entries in a row
_EDGE_WIDTH = 3.5  # supports, over which an edge raises the residuals
_LOPSIDED = (0.04, 0.12)  # from a point to its neighbours' weighted mean, in supports
_ROUNDING = 1e-12  # of the values' size
_FLOOR = 1e-3  # of the root-mean-square residual, for data that are exact at most sites


@dataclass(frozen=True, eq=False)
class Anomalies:
    """This rank's rows.

    Attributes:
        points: (n, d).
        residuals: (n, levels), the distance from each value to the model after each level.
        scores: (n,), the residual after level `level`, over the typical one at the model's sites.
        level: counted from 1; the largest whose neighbourhoods are well filled.
    """

    points: Floats
    residuals: Floats
    scores: Floats
    level: int
    _layout: Layout
    _comm: Comm


def joined(tables: list[Floats]) -> tuple[Floats, Floats]:
    """The scores and residuals of all columns, from each group's `Scoring.rows` or NaN.

    A row's score is the highest of any group. Its residuals are distances over all groups.
    """
    if len(tables) == 1:
        return tables[0][:, 0], tables[0][:, 1:]
    width = max(table.shape[1] for table in tables)
    # A group with fewer levels keeps its last residual.
    rows = np.array([t[:, np.minimum(np.arange(width), t.shape[1] - 1)] for t in tables])
    scores = np.fmax.reduce(rows[:, :, 0])
    residuals = np.hypot.reduce(np.nan_to_num(rows[:, :, 1:]))
    return scores, np.where(np.isnan(scores)[:, None], np.nan, residuals)


def residuals_at(function: Refinement, targets: BoxTree, points: Floats) -> Floats:
    """Of the targets' points on the manifold. Does not communicate."""
    residuals = np.empty((len(targets), len(function.levels)))
    for column, stage in enumerate(function.stages(targets) if len(targets) else ()):
        residuals[:, column] = function.manifold.distance(stage, points)
    return residuals


@dataclass(frozen=True, eq=False)
class Scoring:
    """The typical residuals after one level: inside the data, and at their edge."""

    function: Refinement
    level: int
    inside: float
    at_edge: float

    @classmethod
    def of(cls, function: Refinement, data: Samples, reports: list[dict[str, Any]]) -> "Scoring":
        """From a sample of the model's own data. Collective."""
        comm, rows, manifold = data.comm, data.sites.sample(_SAMPLE), function.manifold
        level, sample = _scoring_level(reports), data.sites.local.subset(rows)
        with collectively(comm):
            points, _ = manifold._encode(data.values[rows])
            residuals = residuals_at(function.coarsest(level), sample, points)[:, -1]
        size = reduce_max(comm, np.abs(points).max(initial=0.0))
        rounding = _ROUNDING * (size if isinstance(manifold, Euclidean) else 1.0)
        residuals = gather_everywhere(comm, residuals)
        is_at_edge = gather_everywhere(comm, _edge_marks(function, level, sample)) == 1
        inside = max(np.median(residuals), _FLOOR * reports[level - 1]["residual"], rounding) or 1.0
        at_edge = np.median(residuals[is_at_edge]) if is_at_edge.sum() >= _FEWEST else 0.0
        return cls(function, level, float(inside), float(at_edge))

    def rows(self, targets: BoxTree, points: Floats) -> Floats:
        """Each target's score, and then its residuals. Does not communicate."""
        residuals = residuals_at(self.function, targets, points)
        near_edge = self.at_edge * _edge_marks(self.function, self.level, targets)
        scores = residuals[:, self.level - 1] / np.maximum(self.inside, near_edge)
        return np.column_stack([scores, residuals])


def _scoring_level(reports: list[dict[str, Any]]) -> int:
    """Levels with few neighbours come near to interpolating, which would hide what we look for."""
    fullest = max(level["entries_per_row"] for level in reports[len(reports) > 1 :])
    filled = [level for level in reports if level["entries_per_row"] >= _WELL_FILLED * fullest]
    return max(reversed(filled), key=lambda level: level["points"])["level"]


def _edge_marks(function: Refinement, level: int, targets: BoxTree) -> Floats:
    """From 0 amid the centres of a coarser level, to 1 where they all lie to one side."""
    earlier = [stage.terms for stage in function.levels[:level]]
    wide = [terms for terms in earlier if terms.radius >= _EDGE_WIDTH * earlier[-1].radius]
    terms = wide[-1] if wide else earlier[0]
    one_and_place = np.column_stack([np.ones(len(terms.centres)), terms.centres.points])
    sums = np.zeros((len(targets), targets.dim + 1))
    replace(terms, coefficients=one_and_place).add_values(targets, sums)
    weights, moments = np.hsplit(sums, [1])
    pulls = norms((moments - weights * targets.points) / terms.radius)
    return np.interp(pulls / np.maximum(weights[:, 0], 1e-300), _LOPSIDED, [0, 1])
