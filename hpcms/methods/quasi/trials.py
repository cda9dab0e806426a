"""Trying a level out at a sample of the sites, for what the geometry alone cannot decide."""

from dataclasses import dataclass, replace
from itertools import chain
from math import comb

import numpy as np

from ...arrays import Floats, Indices, Mask
from ...geometry import BoxTree
from ...manifolds.base import Averaging, Manifold, norms
from ...manifolds.euclidean import Euclidean
from ...parallel import collectively, gather_everywhere, reduce_max, reduce_sum
from ..samples import Samples
from .level import MOST_MONOMIALS, Level
from .neighbours import neighbours_of

_SAMPLE, _SMALL_SAMPLE = 2048, 128
_SPARSE_SAMPLE = 32  # sites for each sampled one, from which a tree's leaves spread too far
_THIN = 1 / 3  # a neighbourhood's least standard deviation over its largest
# In a cloud that is not thin, a narrow neighbourhood is one at the edge, which needs its slope.
_FULL = {"flatness": 0.005, "reach": 100.0, "growth": 200.0}
# A track that strays from a straight line by a seventh of its length is still taken as one.
_ALONG = {"flatness": 0.15}
ACROSS = {"flatness": 1e-5, "reach": 6.0}  # in flatter clouds, rounding spoils the gradient
_CLEAR_GAIN = 2.0
# A level that leaves so little of the error fits a polynomial, which large weights do not harm.
_EXACT, _ANY_GROWTH = 1e-8, 2e4
_EXACT_BESIDE = 1e-6  # of the error that the directions along a thin cloud leave
_EXACT_FULL = {"flatness": 1e-5, "growth": _ANY_GROWTH}
_CURVED_GROWTH = 12.0  # large weights of both signs leave no mean on a curved manifold


@dataclass(frozen=True, eq=False)
class Trials:
    """A fit's `states` and `errors` so far. Only sound sites judge. All methods are collective."""

    samples: Samples
    manifold: Manifold
    states: Floats
    errors: Floats
    is_sound: Mask

    def errors_after(self, level: Level, rows: Indices, how: Averaging) -> Floats:
        """Return the distances to the data that a level would leave at a few sites."""
        states, manifold = self.states[rows], self.manifold
        with collectively(self.samples.comm):
            if not len(rows):
                return np.empty(0)
            sites = self.samples.sites.local
            is_dense = len(rows) > len(sites) / _SPARSE_SAMPLE
            probes = (
                sites.subset(rows) if is_dense else BoxTree.of_single_points(sites.points[rows])
            )
            level.improve(probes, states, how)
            return manifold.distance(manifold._points_of(states), self.samples.values[rows])

    def with_flatness(self, level: Level) -> Level:
        """Return the level with as much freedom for its polynomials as the data bear out.

        A line with rounded coordinates and a narrow strip look alike. So cross-validation decides
        whether the values vary across a thin cloud.
        """
        rows, degree = self._sample(_SMALL_SAMPLE), level.weighting.degree
        before = gather_everywhere(self.samples.comm, self.errors[rows])
        across = level.reweighted(**ACROSS)
        errors = self._validated(across, rows)
        is_exact = np.median(errors) < _EXACT * np.median(before)
        if not self._is_thin(level, rows):
            return level.reweighted(**_FULL | (_EXACT_FULL if is_exact else {}))
        level = level.reweighted(**_ALONG)
        along = self._validated(level, rows)
        if is_exact and np.median(errors) < _EXACT_BESIDE * np.median(along):
            return across.reweighted(growth=_ANY_GROWTH)
        # Across a curved track, a slope stands in for higher powers along it, so those compete too.
        higher = filter(self._is_affordable, range(degree + 1, 2 * degree + 2))
        rivals = chain([along], (self._validated(level.reweighted(degree=n), rows) for n in higher))
        is_better = all(rival.mean() > _CLEAR_GAIN * errors.mean() for rival in rivals)
        return across if is_better and self._has_width(level, rows) else level

    def with_means(self, level: Level, keeps_degree: bool) -> Level:
        """Limit the negative weights, which may leave values on a manifold without a mean."""
        if isinstance(self.manifold, Euclidean):
            return level
        level = level.reweighted(growth=min(level.weighting.growth, _CURVED_GROWTH))
        how = Averaging()
        if not keeps_degree:
            self.errors_after(level, self._sample(_SAMPLE), how)
        is_lost = reduce_max(self.samples.comm, how.unconverged)
        return level.reweighted(degree=0) if is_lost else level

    def _is_thin(self, level: Level, rows: Indices) -> bool:
        """Whether the level's neighbourhoods are narrow in some direction at many of the sites."""
        probes = BoxTree.of_single_points(self.samples.sites.points[rows])
        is_thin = np.ones(len(rows), bool)
        for some, runs, owners, columns in neighbours_of(
            probes, level.terms.centres, level.terms.radius
        ):
            offsets = (level.terms.centres.points[columns] - probes.points[some[owners]]).T.copy()
            means = np.add.reduceat(offsets, runs.begins, axis=1) / runs.lengths
            offsets -= means[:, owners]
            moments = [np.add.reduceat(offsets * row, runs.begins, axis=1) for row in offsets]
            variances = np.linalg.eigvalsh(np.transpose(moments))
            is_thin[some] = variances[:, 0] <= _THIN**2 * variances[:, -1]
        thin, judged = reduce_sum(self.samples.comm, [is_thin.sum(), len(rows)])
        return bool(thin > judged / 2)

    def _has_width(self, level: Level, rows: Indices) -> bool:
        """Whether the sites scatter across the cloud, and do not merely follow a curved track."""
        comm, points = self.samples.comm, self.samples.sites.points[rows]
        places = replace(level.terms, coefficients=level.terms.centres.points)
        scatters = []
        for degree in (1, max(filter(self._is_affordable, (1, 2, 3, 4)))):
            weighting, fitted = replace(level.weighting, degree=degree), points.copy()
            fit = Level(Euclidean(), places, weighting, is_direct=True, leaves_one_out=True)
            with collectively(comm):
                fit.improve(BoxTree.of_single_points(points), fitted, Averaging())
            scatters.append(np.median(gather_everywhere(comm, norms(fitted - points))))
        return bool(_CLEAR_GAIN * scatters[1] > scatters[0])

    def _is_affordable(self, degree: int) -> bool:
        return comb(self.samples.sites.local.dim + degree, degree) <= MOST_MONOMIALS

    def _sample(self, count: int) -> Indices:
        rows = self.samples.sites.sample(count)
        return rows[self.is_sound[rows]]

    def _validated(self, level: Level, rows: Indices) -> Floats:
        """Return all ranks' leave-one-out errors."""
        left = self.errors_after(replace(level, leaves_one_out=True), rows, Averaging(False))
        return gather_everywhere(self.samples.comm, left)
