"""Where data differ from what their neighbours suggest."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ...arrays import Floats
from ...geometry import BoxTree
from ...parallel import Comm
from ..layout import Layout
from .function import Refinement

_ROUNDING = 1e-12  # of the values' size
_FLOOR = 1e-3  # of the root-mean-square residual, for data that are exact at most sites


@dataclass(frozen=True, eq=False)
class Anomalies:
    """This rank's rows.

    Attributes:
        points: (n, d).
        residuals: (n, levels), the distance from each value to the model after each level.
        scores: (n,), the residual after level `level`, over its median at the model's sites.
        level: counted from 1; the last whose neighbourhoods are still well filled.
    """

    points: Floats
    residuals: Floats
    scores: Floats
    level: int
    _layout: Layout
    _comm: Comm


def residuals_at(function: Refinement, targets: BoxTree, points: Floats) -> Floats:
    """Of the targets' points on the manifold. Does not communicate."""
    residuals = np.empty((len(targets), len(function.levels)))
    for column, stage in enumerate(function.stages(targets) if len(targets) else ()):
        residuals[:, column] = function.manifold.distance(stage, points)
    return residuals


def scored(residuals: Floats, levels: list[dict[str, Any]], size: float) -> tuple[Floats, int]:
    """Levels with few neighbours come near to interpolating, which would hide what we look for."""
    rows = [level["entries_per_row"] for level in levels]
    level = [level for level in levels if 2 * level["entries_per_row"] >= np.median(rows)][-1]
    typical = max(level["median_residual"], _FLOOR * level["residual"], _ROUNDING * size)
    return residuals[:, level["level"] - 1] / (typical or 1.0), level["level"]
