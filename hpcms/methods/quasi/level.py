"""One level: the quasi-interpolation operator Q f(x) = Σ_j a_j(x) f(x_j), applied to residuals.

In Sharon, Sherbu Cohen and Wendland, "On multiscale quasi-interpolation of scattered scalar- and
manifold-valued functions", the weights a_j of Shepard's method are (21), and those of moving least
squares (MLS) are (6) and (7). On a manifold, the Karcher mean (15) replaces the sum.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..._native import averages
from ...arrays import Floats, Indices
from ...geometry import BoxTree
from ...linalg import KernelSum
from ...manifolds.base import Averaging, Manifold
from ...manifolds.euclidean import Euclidean
from ...manifolds.stencils import Stencils

PAIRS_PER_CHUNK = 2**19  # bounds the memory for stored weights: 4 MiB for each array of them
MAX_MONOMIALS = 500  # bounds the cost of an MLS fit, which grows with the cube of this number
FLATNESS = 0.08  # the usual `flatness`, which ignores the width of a rounded or gently bent line


@dataclass(frozen=True)
class Weighting:
    """The parameters that turn kernel values into MLS weights. Model files store them by name.

    Attributes
    ----------
    degree : int
        The degree of the polynomials that the weights reproduce.
    growth : float
        A bound on the Lebesgue function Σ_j |a_j(x)|. The degree falls as that sum nears it.
    full_weight : float
        Where the kernel values sum to less than this, the level's correction fades out smoothly.
    flatness : float
        The polynomials omit a principal axis along which the neighbours' standard deviation is
        below this fraction of the largest. With 0 they use all axes, and a degree falls in one
        step.
    reach : float
        A narrow axis fades out where x lies more than this many standard deviations from the
        neighbours. A smaller value extrapolates less across a thin cloud.
    """

    degree: int
    growth: float
    full_weight: float = 0.0
    flatness: float = 0.0
    reach: float = 2.5


@dataclass(frozen=True, eq=False)
class QuasiLevel:
    """A fitted level, which a rank evaluates anywhere in its cells without communication.

    Attributes
    ----------
    terms : KernelSum
        The kernel and the centres, with a residual as the coefficient of each.
    is_direct : bool
        Whether the level holds values instead of residuals, and so replaces the approximation.
    leaves_one_out : bool
        Whether a centre has no weight at its own location, for cross-validation.
    """

    manifold: Manifold
    terms: KernelSum
    weighting: Weighting
    is_direct: bool = False
    leaves_one_out: bool = False

    def with_weighting(self, **changes: Any) -> "QuasiLevel":
        """Return this level with some attributes of its weighting changed."""
        return replace(self, weighting=replace(self.weighting, **changes))

    def apply(self, targets: BoxTree, states: Floats, averaging: Averaging) -> Indices | slice:
        """Correct the targets' states in place, and return the rows that may have changed."""
        is_shepard = not (self.weighting.degree or self.is_direct or self.leaves_one_out)
        if isinstance(self.manifold, Euclidean) and is_shepard:
            self._add_shepard(targets, states)
            return slice(None)
        manifold = self.manifold
        changed: list[Indices] = [np.empty(0, np.intp)]
        for rows, stencils, fades, _ in self.stencils(targets, averaging):
            if self.is_direct:
                means = manifold._means(stencils, self.terms.coefficients, averaging)
                states[rows] = manifold._along_geodesics(states[rows], means, fades)
            else:
                ready = self._prepared_residuals
                states[rows] = manifold._corrected(states[rows], stencils, fades, ready, averaging)
            changed.append(rows)
        return np.concatenate(changed)

    def add_gradients(self, targets: BoxTree, out: Floats) -> None:
        """Add the gradients of a level of real numbers to `out`, of shape (len(targets), d, m)."""
        for rows, stencils, _, gradients in self.stencils(targets, Averaging(), differentiate=True):
            for axis, weights in enumerate(gradients):
                out[rows, axis] += replace(stencils, weights=weights).sums(self.terms.coefficients)

    def stencils(
        self, targets: BoxTree, averaging: Averaging, differentiate: bool = False
    ) -> Iterator[tuple[Indices, Stencils, Floats, Floats]]:
        """Yield the weights at the targets, in chunks.

        A chunk has the targets that have neighbours, their stencils, the factor from 0 to 1 by
        which each one's correction fades, and the gradients of the faded weights if `differentiate`
        is set.
        """
        centres, kernel, radius = self.terms.centres, self.terms.kernel, self.terms.radius
        profile, weighting = kernel._profile(targets.dim), self.weighting
        chunks = 1 + targets.estimate_pairs(centres, radius) // PAIRS_PER_CHUNK
        for rows in np.array_split(np.arange(len(targets)), chunks):
            chunk = targets.subset(rows)
            pairs = chunk.pairs(centres, radius, None if differentiate else profile)
            if not len(covered := np.flatnonzero(np.diff(pairs.starts))):
                continue
            weights = pairs.values
            slopes: Floats = np.empty(0)
            if differentiate:
                distances = np.sqrt(pairs.values)
                weights, slopes = profile(distances), kernel._slope(targets.dim)(distances)
            if self.leaves_one_out:
                weights[weights == profile(np.zeros(1))[0]] = 0
            starts = pairs.starts
            stencils = Stencils(starts[covered], starts[covered + 1], pairs.columns, weights)
            fades, gradients, lowered = averages.weigh(
                stencils, chunk.points[covered], centres.points, weighting.degree,
                weighting.growth, weighting.full_weight, weighting.flatness, weighting.reach,
                radius, slopes,
            )  # fmt: skip
            averaging.lowered += lowered
            yield rows[covered], stencils, fades, gradients

    def _add_shepard(self, targets: BoxTree, out: Floats) -> None:
        """Add Shepard's mean as a quotient of two kernel sums, which needs no stored weights."""
        sums = np.zeros((len(targets), out.shape[1] + 1))
        self._with_ones.add_values(targets, sums)
        averages.add_shepard_quotients(sums, self.weighting.full_weight, out)

    @cached_property
    def _with_ones(self) -> KernelSum:
        ones = np.ones((len(self.terms.coefficients), 1))
        return replace(self.terms, coefficients=np.hstack([self.terms.coefficients, ones]))

    @cached_property
    def _prepared_residuals(self) -> Any:
        return self.manifold._prepare_residuals(self.terms.coefficients)
