"""One level: a local average of residuals, and how it moves the approximation."""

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

PAIRS_PER_CHUNK = 2**19
MOST_MONOMIALS = 500
FLATNESS = 0.08  # see `Weighting`


@dataclass(frozen=True)
class Weighting:
    """How kernel values become weights.

    Attributes:
        degree: that of the polynomials which the weights reproduce.
        growth: the most that the weights' sizes may sum to. The degree falls as they near it.
        full_weight: where the kernel values sum to less, the level's effect fades out smoothly.
        flatness: the polynomials leave out a direction in which the neighbours spread by less than
            this part of their widest spread. With 0 they use all directions, and a degree falls
            in one step.
        reach: a narrow direction fades out from this many standard deviations off the neighbours.
    """

    degree: int
    growth: float
    full_weight: float = 0.0
    flatness: float = 0.0
    reach: float = 2.5


@dataclass(frozen=True, eq=False)
class Level:
    """A rank evaluates it anywhere in its cells without communication.

    Attributes:
        terms: the centres, with a residual for each.
        is_direct: whether it holds values in place of residuals, and replaces the approximation.
        leaves_one_out: whether a centre has no weight at its own place, for cross-validation.
    """

    manifold: Manifold
    terms: KernelSum
    weighting: Weighting
    is_direct: bool = False
    leaves_one_out: bool = False

    def reweighted(self, **changes: Any) -> "Level":
        """Return this level with some attributes of its weighting changed."""
        return replace(self, weighting=replace(self.weighting, **changes))

    def improve(self, targets: BoxTree, states: Floats, how: Averaging) -> Indices | slice:
        """Change the targets' states in place. Returns the rows that may have changed."""
        is_plain = not (self.weighting.degree or self.is_direct or self.leaves_one_out)
        if isinstance(self.manifold, Euclidean) and is_plain:
            self._add_shepard(targets, states)
            return slice(None)
        manifold = self.manifold
        changed: list[Indices] = [np.empty(0, np.intp)]
        for rows, stencils, shares, _ in self.stencils(targets, how):
            if self.is_direct:
                means = manifold._means(stencils, self.terms.coefficients, how)
                states[rows] = manifold._part_way(states[rows], means, shares)
            else:
                states[rows] = manifold._corrected(states[rows], stencils, shares, self._ready, how)
            changed.append(rows)
        return np.concatenate(changed)

    def add_gradients(self, targets: BoxTree, out: Floats) -> None:
        """For plain numbers; `out` has shape (len(targets), d, m)."""
        for rows, stencils, _, gradients in self.stencils(targets, Averaging(), differentiate=True):
            for axis, weights in enumerate(gradients):
                out[rows, axis] += replace(stencils, weights=weights).sums(self.terms.coefficients)

    def stencils(
        self, targets: BoxTree, how: Averaging, differentiate: bool = False
    ) -> Iterator[tuple[Indices, Stencils, Floats, Floats]]:
        """In chunks: the targets that have neighbours, their weights and shares, and gradients."""
        centres, kernel, radius = self.terms.centres, self.terms.kernel, self.terms.radius
        profile, weighting = kernel._profile(targets.dim), self.weighting
        chunks = 1 + targets.estimate_pairs(centres, radius) // PAIRS_PER_CHUNK
        for rows in np.array_split(np.arange(len(targets)), chunks):
            chunk = targets.subset(rows)
            pairs = chunk.pairs(centres, radius, None if differentiate else profile)
            if not len(covered := np.flatnonzero(np.diff(pairs.starts))):
                continue
            weights = pairs.values
            radial: Floats = np.empty(0)
            if differentiate:
                distances = np.sqrt(pairs.values)
                weights, radial = profile(distances), kernel._slope(targets.dim)(distances)
            if self.leaves_one_out:
                weights[weights == profile(np.zeros(1))[0]] = 0
            starts = pairs.starts
            stencils = Stencils(starts[covered], starts[covered + 1], pairs.columns, weights)
            shares, gradients, lowered = averages.weigh(
                stencils, chunk.points[covered], centres.points, weighting.degree,
                weighting.growth, weighting.full_weight, weighting.flatness, weighting.reach,
                radius, radial,
            )  # fmt: skip
            how.lowered += lowered
            yield rows[covered], stencils, shares, gradients

    def _add_shepard(self, targets: BoxTree, out: Floats) -> None:
        """A quotient of two kernel sums, which needs no stored weights."""
        sums = np.zeros((len(targets), out.shape[1] + 1))
        self._with_ones.add_values(targets, sums)
        averages.add_quotients(sums, self.weighting.full_weight, out)

    @cached_property
    def _with_ones(self) -> KernelSum:
        residuals = self.terms.coefficients
        return replace(
            self.terms, coefficients=np.hstack([residuals, np.ones((len(residuals), 1))])
        )

    @cached_property
    def _ready(self) -> Any:
        return self.manifold._prepared(self.terms.coefficients)
