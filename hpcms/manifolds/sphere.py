"""The unit sphere in any dimension."""

from dataclasses import dataclass, replace
from math import pi
from typing import Any

import numpy as np

from .._native import averages
from ..arrays import Floats
from .base import TINY, TOLERANCE, Averaging, Manifold, broadcast_rows, dots, norms
from .stencils import Stencils


@dataclass(frozen=True)
class Sphere(Manifold):
    """The unit sphere: directions, given as unit vectors of k ≥ 2 entries.

    The distance between two directions is their angle in radians, and the injectivity radius is π.
    A tangent vector v at p has k entries too, is orthogonal to p, and has
    Exp_p(v) = cos(‖v‖) p + sin(‖v‖) v / ‖v‖. For antipodal points, `log` chooses one of the
    geodesics. All methods are local.

    Examples
    --------
    >>> import numpy as np
    >>> from hpcms.manifolds import Sphere
    >>> east, north = np.array([[1.0, 0.0]]), np.array([[0.0, 1.0]])
    >>> np.degrees(Sphere().distance(east, north)).round(6)
    array([90.])
    >>> Sphere().mean(np.vstack([east, north]), weights=[2, 1]).round(3)
    array([0.866, 0.5  ])
    """

    injectivity_radius = pi

    def exp(self, bases: Floats, tangents: Floats) -> Floats:
        bases, tangents = broadcast_rows(bases, tangents)
        angles = norms(tangents)[:, None]
        return self.project(np.cos(angles) * bases + np.sinc(angles / pi) * tangents)

    def log(self, bases: Floats, points: Floats) -> Floats:
        bases, points = broadcast_rows(bases, points)
        across = points - dots(bases, points)[:, None] * bases
        # Every direction leads to a point that is antipodal up to rounding, so an axis is chosen.
        opposite = np.flatnonzero(norms(bases + points) < 1e-12)
        across[opposite] = np.eye(bases.shape[1])[np.abs(bases[opposite]).argmin(axis=1)]
        across -= dots(bases, across)[:, None] * bases
        return across * (self.distance(bases, points) / np.maximum(norms(across), TINY))[:, None]

    def distance(self, a: Floats, b: Floats) -> Floats:
        a, b = broadcast_rows(a, b)
        return 2 * np.arctan2(norms(a - b), norms(a + b))

    def transport(self, starts: Floats, ends: Floats, tangents: Floats) -> Floats:
        starts, ends, tangents = broadcast_rows(starts, ends, tangents)
        middles = starts + ends
        factors = 2 * dots(middles, tangents) / np.maximum(dots(middles, middles), TINY)
        return tangents - factors[:, None] * middles

    def project(self, values: Floats) -> Floats:
        """Return each vector divided by its norm.

        The call is local.

        Parameters
        ----------
        values : ndarray, shape (n, k)
            The vectors.

        Returns
        -------
        ndarray, shape (n, k)
            Unit vectors, with NaN for a row of zeros.
        """
        return values / norms(values)[:, None]

    def _with_value_shape(self, shape: tuple[int, ...]) -> "Sphere":
        if len(shape) != 1 or shape[0] < 2:
            raise ValueError(f"a direction is a vector of 2 or more entries, not of shape {shape}")
        return self

    def _requirement(self) -> str:
        return "a unit vector"

    def _means(self, stencils: Stencils, points: Floats, averaging: Averaging) -> Floats:
        return means_of_unit_vectors(stencils, points, averaging, is_projective=False)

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
        transported = averages.parallel_transport(stencils, states, residuals)
        flat = replace(stencils, columns=np.arange(len(transported)))
        return self._along_geodesics(states, self._means(flat, transported, averaging), fades)


def means_of_unit_vectors(
    stencils: Stencils, points: Floats, averaging: Averaging, is_projective: bool
) -> Floats:
    """Return each stencil's mean on the sphere. With `is_projective`, q and -q are one point."""
    means, steps, unconverged = averages.means_on_sphere(
        stencils, points, is_projective, averaging.max_steps, TOLERANCE
    )
    averaging.count(steps, unconverged)
    return means
