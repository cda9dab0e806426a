"""Directions."""

from dataclasses import dataclass, replace
from math import pi
from typing import Any

import numpy as np

from .._native import averages
from ..arrays import Floats
from .base import TOLERANCE, Averaging, Manifold, dots, norms, paired
from .stencils import Stencils


@dataclass(frozen=True)
class Sphere(Manifold):
    """Unit vectors of two or more entries. The distance is their angle."""

    injectivity_radius = pi

    def exp(self, bases: Floats, tangents: Floats) -> Floats:
        bases, tangents = paired(bases, tangents)
        angles = norms(tangents)[:, None]
        return self.project(np.cos(angles) * bases + np.sinc(angles / pi) * tangents)

    def log(self, bases: Floats, points: Floats) -> Floats:
        bases, points = paired(bases, points)
        across = points - dots(bases, points)[:, None] * bases
        # All directions lead to the opposite point.
        opposite = np.flatnonzero(norms(bases + points) < 1e-12)
        across[opposite] = np.eye(bases.shape[1])[np.abs(bases[opposite]).argmin(axis=1)]
        across -= dots(bases, across)[:, None] * bases
        return across * (self.distance(bases, points) / np.maximum(norms(across), 1e-300))[:, None]

    def distance(self, a: Floats, b: Floats) -> Floats:
        a, b = paired(a, b)
        return 2 * np.arctan2(norms(a - b), norms(a + b))

    def transport(self, starts: Floats, ends: Floats, tangents: Floats) -> Floats:
        starts, ends, tangents = paired(starts, ends, tangents)
        middles = starts + ends
        factors = 2 * dots(middles, tangents) / np.maximum(dots(middles, middles), 1e-300)
        return tangents - factors[:, None] * middles

    def project(self, values: Floats) -> Floats:
        return values / norms(values)[:, None]

    def _for_values(self, shape: tuple[int, ...]) -> "Sphere":
        if len(shape) != 1 or shape[0] < 2:
            raise ValueError(
                f"a direction is a vector of two or more entries, not of shape {shape}"
            )
        return self

    def _expected(self) -> str:
        return "a unit vector"

    def _means(self, stencils: Stencils, points: Floats, how: Averaging) -> Floats:
        return means_of_unit_vectors(stencils, points, how, is_projective=False)

    def _prepared(self, residuals: Floats) -> Floats:
        return residuals

    def _corrected(
        self, states: Floats, stencils: Stencils, shares: Floats, residuals: Any, how: Averaging
    ) -> Floats:
        carried = averages.carried_on_sphere(stencils, states, residuals)
        listed = replace(stencils, columns=np.arange(len(carried)))
        return self._part_way(states, self._means(listed, carried, how), shares)


def means_of_unit_vectors(
    stencils: Stencils, points: Floats, how: Averaging, is_projective: bool
) -> Floats:
    means, steps, unconverged = averages.means_on_sphere(
        stencils, points, is_projective, how.most_steps, TOLERANCE
    )
    how.count(steps, unconverged)
    return means
