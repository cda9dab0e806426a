"""Validation of covariances on held-out blocks of the sites. All calls are collective.

A block is the Voronoi cell of a point of a coarse nested level. So blocks follow the data's shape,
in any dimension.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...arrays import Floats, Indices, Mask, scramble
from ...geometry.footprints import nearest_to
from ...parallel import allgather_rows, reduce_sum
from .conditioning import ConditioningSets, across_scales, nested_layers
from .likelihood import Survey
from .scoring import Candidate

# For large and for small gaps: the least number of blocks, and how many of the folds are held out.
_KINDS = ((40, 4), (600, 1))
_FOLDS = 4
_SITES_PER_BLOCK = 3  # at least, on average
_TARGETS = 1500  # of each kind


class _Fold(NamedTuple):
    sets: ConditioningSets
    table: Floats
    blocks: Indices


class BlockValidation:
    """It predicts a sample of the sites by local kriging from those outside their blocks."""

    def __init__(self, survey: Survey) -> None:
        self._survey = survey
        self._known: dict[Candidate, list[Floats]] = {}

    def advantage(self, candidate: Candidate, other: Candidate) -> float:
        """Return by how many standard errors the candidate's squared error is below the other's.

        Both kinds of gaps count alike. It is 0 for a survey that is too small to have blocks.
        """
        total = variance = 0.0
        for own, others in zip(self._errors(candidate), self._errors(other), strict=True):
            gains = (others - own) / max((others + own).sum(), 1e-300)
            total, variance = total + gains.sum(), variance + len(gains) * gains.var()
        return round(total / variance**0.5, 4) if variance else 0.0

    def _errors(self, candidate: Candidate) -> list[Floats]:
        if candidate not in self._known:
            self._known[candidate] = [self._block_errors(kind, candidate) for kind in self._folds]
        return self._known[candidate]

    def _block_errors(self, folds: list[_Fold], candidate: Candidate) -> Floats:
        """Return the weighted sum of the squared errors in each block that has targets."""
        covariance, size = candidate.covariance, self._survey.drift.size
        columns = [*range(size), size + candidate.likelihood.columns[0]]
        contrast = np.append(-candidate.terms.coefficients, 1.0)
        rows = []
        for fold in folds:
            predicted, _ = fold.sets.with_columns(columns).kriged(*covariance)
            errors = (fold.table[:, columns] - predicted) @ contrast
            rows.append(np.c_[fold.blocks, errors**2 * fold.table[:, -1]])
        blocks, squares = allgather_rows(self._survey.samples.comm, np.vstack(rows)).T
        return np.bincount(np.unique(blocks, return_inverse=True)[1], squares).astype(float)

    @cached_property
    def _folds(self) -> list[list[_Fold]]:
        sizes = np.array(self._survey.nesting.sizes)
        levels = [(int(np.searchsorted(sizes, least)), folds) for least, folds in _KINDS]
        usable = [(n, k) for n, k in levels if _SITES_PER_BLOCK * sizes[n:][:1].sum() <= sizes[-1]]
        found = (list(self._folds_of(n, folds)) for n, folds in usable if n < len(sizes))
        return [folds for folds in found if folds]

    def _folds_of(self, level: int, count: int) -> Iterator[_Fold]:
        survey, sites = self._survey, self._survey.samples.sites
        seeds = survey.nesting.members(level)
        blocks = nearest_to(sites.subset(seeds), sites.points, 1).of_members(sites.numbers[seeds])
        folds = scramble(blocks) % np.uint64(_FOLDS)
        sample = sites.sample(_TARGETS * _FOLDS // count)
        weights = survey.samples.all_weights
        for fold in range(count):
            is_held: Mask = folds == fold
            rows = sample[is_held[sample]]
            if reduce_sum(sites.comm, np.count_nonzero(is_held)) in (0, sites.size):
                continue
            layers = nested_layers(sites, survey.nesting, weights, survey.table, ~is_held)
            sets = across_scales(layers, sites.points[rows], least_layers=2)
            # A noisy row tells less. A precise one tells no more, as the gap makes its error.
            table = np.c_[survey.table[rows], np.minimum(weights[rows], 1.0)]
            yield _Fold(sets, table, blocks[rows])
