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
from ...manifolds.base import TINY, Averaging, Manifold, norms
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
    factors : (len(terms.centres), 2) array or None
        The factors of each centre's kernel values. The first, its row's weight, applies in the
        means. The second applies in the sum that fades the level out. None stands for ones.
    regions : ndarray of int or None
        The region of each centre, if there are jumps. The methods then need the targets' regions,
        and take only the centres of each target's own.
    """

    manifold: Manifold
    terms: KernelSum
    weighting: Weighting
    is_direct: bool = False
    leaves_one_out: bool = False
    factors: Floats | None = None
    regions: Indices | None = None

    def with_weighting(self, **changes: Any) -> "QuasiLevel":
        """Return this level with some attributes of its weighting changed."""
        return replace(self, weighting=replace(self.weighting, **changes))

    def apply(
        self, targets: BoxTree, states: Floats, averaging: Averaging, regions: Indices | None = None
    ) -> Indices | slice:
        """Correct the targets' states in place, and return the rows that may have changed."""
        is_shepard = not (self.weighting.degree or self.is_direct or self.leaves_one_out)
        if isinstance(self.manifold, Euclidean) and is_shepard and self.regions is None:
            self._add_shepard(targets, states)
            return slice(None)
        manifold = self.manifold
        changed: list[Indices] = [np.empty(0, np.intp)]
        for rows, stencils, fades, _ in self.stencils(targets, averaging, regions=regions):
            if self.is_direct:
                means = manifold._means(stencils, self.terms.coefficients, averaging)
                states[rows] = manifold._along_geodesics(states[rows], means, fades)
            else:
                ready = self._prepared_residuals
                states[rows] = manifold._corrected(states[rows], stencils, fades, ready, averaging)
            changed.append(rows)
        return np.concatenate(changed)

    def add_gradients(self, targets: BoxTree, out: Floats, regions: Indices | None) -> None:
        """Add the gradients of a level of real numbers to `out`, of shape (len(targets), d, m)."""
        for rows, stencils, _, gradients in self.stencils(targets, Averaging(), True, regions):
            for axis, weights in enumerate(gradients):
                out[rows, axis] += replace(stencils, weights=weights).sums(self.terms.coefficients)

    def stencils(
        self,
        targets: BoxTree,
        averaging: Averaging,
        differentiate: bool = False,
        regions: Indices | None = None,
    ) -> Iterator[tuple[Indices, Stencils, Floats, Floats]]:
        """Yield the weights at the targets, in chunks.

        A chunk has the targets that have neighbours, their stencils, the factor from 0 to 1 by
        which each one's correction fades, and the gradients of the faded weights if `differentiate`
        is set.
        """
        centres, kernel, radius = self.terms.centres, self.terms.kernel, self.terms.radius
        profile = kernel._profile(targets.dim)
        chunks = 1 + targets.estimate_pairs(centres, radius) // PAIRS_PER_CHUNK
        for rows in np.array_split(np.arange(len(targets)), chunks):
            chunk = targets.subset(rows)
            pairs = chunk.pairs(centres, radius, None if differentiate else profile)
            if self.regions is not None:
                assert regions is not None
                own = regions[rows].repeat(np.diff(pairs.starts))
                pairs = pairs.compressed(self.regions[pairs.columns] == own)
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
            weigh = self._weigh if self.factors is None else self._weigh_with_factors
            fades, gradients, lowered = weigh(stencils, chunk.points[covered], slopes)
            averaging.lowered += lowered
            yield rows[covered], stencils, fades, gradients

    def _weigh(
        self, stencils: Stencils, targets: Floats, slopes: Floats
    ) -> tuple[Floats, Floats, int]:
        """Turn the stencils' kernel values into MLS weights, as `averages.weigh` does."""
        weighting = self.weighting
        return averages.weigh(
            stencils, targets, self.terms.centres.points, weighting.degree, weighting.growth,
            weighting.full_weight, weighting.flatness, weighting.reach, self.terms.radius, slopes,
        )  # fmt: skip

    def _weigh_with_factors(
        self, stencils: Stencils, targets: Floats, slopes: Floats
    ) -> tuple[Floats, Floats, int]:
        """Do as `_weigh`, with one factor in the means and the other in the fade."""
        assert self.factors is not None
        in_mean, in_fade = self.factors.T.take(stencils.columns, axis=1)
        full, weights, lengths = self.weighting.full_weight, stencils.weights, stencils.lengths
        totals = np.add.reduceat(weights * in_fade, stencils.begins)
        weights *= in_mean
        unfaded = self.with_weighting(full_weight=0.0)
        has_weight, gradients, lowered = unfaded._weigh(
            stencils, targets, slopes * in_mean if len(slopes) else slopes
        )
        if not full:
            return has_weight, gradients, lowered
        deficits = np.maximum(1 - totals / full, 0)
        fades = has_weight * (1 - deficits**2)
        if len(slopes):  # the product rule
            offsets = targets.repeat(lengths, axis=0) - self.terms.centres.points[stencils.columns]
            directions = offsets.T / np.maximum(norms(offsets), TINY)
            of_totals = np.add.reduceat(directions * (slopes * in_fade), stencils.begins, axis=1)
            of_fades = 2 * has_weight * deficits * of_totals / full
            gradients = gradients * fades.repeat(lengths) + of_fades.repeat(lengths, 1) * weights
        return fades, gradients, lowered

    def _add_shepard(self, targets: BoxTree, out: Floats) -> None:
        """Add Shepard's mean as a quotient of two kernel sums, which needs no stored weights."""
        sums = np.zeros((len(targets), self._shepard_terms.coefficients.shape[1]))
        self._shepard_terms.add_values(targets, sums)
        if self.factors is not None:  # the same quotients, over the sum that fades the level
            sums = sums[:, :-1] / np.maximum(sums[:, -2:-1], TINY) * sums[:, -1:]
        averages.add_shepard_quotients(sums, self.weighting.full_weight, out)

    @cached_property
    def _shepard_terms(self) -> KernelSum:
        residuals = self.terms.coefficients
        factors = np.ones((len(residuals), 1)) if self.factors is None else self.factors
        return replace(self.terms, coefficients=np.hstack([residuals * factors[:, :1], factors]))

    @cached_property
    def _prepared_residuals(self) -> Any:
        return self.manifold._prepare_residuals(self.terms.coefficients)
