"""Euclidean space, in which a mean is a weighted sum and a residual is a difference."""

from typing import Any

import numpy as np

from ..arrays import Floats, Mask
from .base import Averaging, Manifold, norms
from .stencils import Stencils


class Euclidean(Manifold):
    _POINTS_IN_RESIDUAL = 1

    def exp(self, bases: Floats, tangents: Floats) -> Floats:
        return bases + tangents

    def log(self, bases: Floats, points: Floats) -> Floats:
        return points - bases

    def distance(self, a: Floats, b: Floats) -> Floats:
        differences = np.abs(a - b)
        if differences.shape[1] == 1:
            return differences[:, 0]
        unit = differences.max(initial=0.0) or 1.0  # scaling keeps the squares from overflowing
        return unit * norms(differences / unit)

    def transport(self, starts: Floats, ends: Floats, tangents: Floats) -> Floats:
        return tangents

    def _encode(self, values: Floats) -> tuple[Floats, Mask]:
        return values, np.ones(len(values), bool)

    def _means(self, stencils: Stencils, points: Floats, averaging: Averaging) -> Floats:
        return stencils.sums(points)

    def _residuals(self, states: Floats, points: Floats) -> Floats:
        return points - states

    def _prepare_residuals(self, residuals: Floats) -> Floats:
        return residuals

    def _corrected(
        self,
        states: Floats,
        stencils: Stencils,
        fades: Floats,
        residuals: Any,
        averaging: Averaging,
    ) -> Floats:
        return states + fades[:, None] * stencils.sums(residuals)
