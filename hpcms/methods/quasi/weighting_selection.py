"""The choice of a level's `Weighting` by leave-one-out cross-validation at a sample of the sites.

It settles what the geometry alone cannot: whether the values vary across a thin cloud, whether they
are a polynomial, and whether negative weights leave them a mean on a manifold.
"""

from dataclasses import dataclass, replace
from itertools import chain
from math import comb

import numpy as np

from ...arrays import Floats, Indices, Mask
from ...geometry import BoxTree
from ...manifolds.base import Averaging, Manifold, norms
from ...manifolds.euclidean import Euclidean
from ...parallel import allgather_rows, collectively, reduce_max, reduce_sum
from ..samples import Samples
from .level import MAX_MONOMIALS, QuasiLevel
from .neighbours import neighbours_of

# Sites in a trial. A failed mean may be rare, while cross-validation compares typical errors only.
_SAMPLE, _SMALL_SAMPLE = 2048, 128
_SPARSE_SAMPLE = 32  # with more sites per sampled one, a subtree's leaves are too wide to prune
_THIN = 1 / 3  # a neighbourhood is thin below this ratio of least to largest standard deviation
# In a cloud that is not thin, a narrow neighbourhood is one at the boundary, which needs its slope.
_FULL = {"flatness": 0.005, "reach": 100.0, "growth": 200.0}
# A track that strays from a straight line by a seventh of its length is still taken as one.
ALONG = {"flatness": 0.15}
ACROSS = {"flatness": 1e-5, "reach": 6.0}  # in flatter clouds, rounding spoils the gradient
_CLEAR_GAIN = 2.0  # the ratio of errors that counts as a real difference in so small a sample
# A level that leaves so little of the error fits a polynomial, which large weights do not harm.
_EXACT, _ANY_GROWTH = 1e-8, 2e4
_EXACT_BESIDE = 1e-6  # on a thin cloud, it must also leave this little of the error of `ALONG`
_EXACT_FULL = {"flatness": 1e-5, "growth": _ANY_GROWTH}  # the least flatness, as in `ACROSS`
_CURVED_GROWTH = 12.0  # large weights of both signs leave no mean on a curved manifold


@dataclass(frozen=True, eq=False)
class WeightingSelector:
    """Tries levels on a fit's current `states` and `errors`, at the sites that `is_inlier` marks.

    All methods are collective.
    """

    samples: Samples
    manifold: Manifold
    states: Floats
    errors: Floats
    is_inlier: Mask
    regions: Indices | None

    def errors_after(self, level: QuasiLevel, rows: Indices, averaging: Averaging) -> Floats:
        """Return the distances to the data that a level would leave at a few sites."""
        states = self.states[rows]
        with collectively(self.samples.comm):
            if not len(rows):
                return np.empty(0)
            sites = self.samples.sites.local
            is_dense = len(rows) > len(sites) / _SPARSE_SAMPLE
            tree = sites.subset(rows) if is_dense else BoxTree.of_single_points(sites.points[rows])
            level.apply(
                tree, states, averaging, None if self.regions is None else self.regions[rows]
            )
            return self.manifold._misfits(states, self.samples.values[rows])

    def with_flatness(self, level: QuasiLevel) -> QuasiLevel:
        """Return the level with its polynomials in as many directions as the data support.

        A line with rounded coordinates and a narrow strip look alike, so cross-validation decides
        whether the values vary across a thin cloud.
        """
        rows, degree = self._sample(_SMALL_SAMPLE), level.weighting.degree
        before = allgather_rows(self.samples.comm, self.errors[rows])
        across = level.with_weighting(**ACROSS)
        errors = self._loo_errors(across, rows)
        is_polynomial = np.median(errors) < _EXACT * np.median(before)
        if not self._is_thin(level, rows):
            return level.with_weighting(**_FULL | (_EXACT_FULL if is_polynomial else {}))
        level = level.with_weighting(**ALONG)
        along = self._loo_errors(level, rows)
        if is_polynomial and np.median(errors) < _EXACT_BESIDE * np.median(along):
            return across.with_weighting(growth=_ANY_GROWTH)
        # Across a curved track, a slope stands in for higher powers along it, so those compete too.
        higher = filter(self._is_affordable, range(degree + 1, 2 * degree + 2))
        rivals = (self._loo_errors(level.with_weighting(degree=n), rows) for n in higher)
        is_better = all(e.mean() > _CLEAR_GAIN * errors.mean() for e in chain([along], rivals))
        return across if is_better and self._has_width(level, rows) else level

    def with_convergent_means(self, level: QuasiLevel, keeps_degree: bool) -> QuasiLevel:
        """Return the level with its negative weights limited, so that means on a manifold exist.

        Unless `keeps_degree` is set, a level whose means still fail at a sample gets degree 0.
        """
        if isinstance(self.manifold, Euclidean):
            return level
        level = level.with_weighting(growth=min(level.weighting.growth, _CURVED_GROWTH))
        averaging = Averaging()
        if not keeps_degree:
            self.errors_after(level, self._sample(_SAMPLE), averaging)
        has_failed = reduce_max(self.samples.comm, averaging.unconverged)
        return level.with_weighting(degree=0) if has_failed else level

    def _is_thin(self, level: QuasiLevel, rows: Indices) -> bool:
        """Return whether the level's neighbourhoods are narrow in some direction at most rows."""
        probes = BoxTree.of_single_points(self.samples.sites.points[rows])
        is_thin = np.ones(len(rows), bool)
        for covered, runs, entry_rows, columns in neighbours_of(probes, level.terms):
            neighbours = level.terms.centres.points[columns]
            offsets = (neighbours - probes.points[covered[entry_rows]]).T.copy()
            means = np.add.reduceat(offsets, runs.begins, axis=1) / runs.lengths
            offsets -= means[:, entry_rows]
            moments = [np.add.reduceat(offsets * row, runs.begins, axis=1) for row in offsets]
            variances = np.linalg.eigvalsh(np.transpose(moments))
            is_thin[covered] = variances[:, 0] <= _THIN**2 * variances[:, -1]
        thin, judged = reduce_sum(self.samples.comm, [is_thin.sum(), len(rows)])
        return bool(thin > judged / 2)

    def _has_width(self, level: QuasiLevel, rows: Indices) -> bool:
        """Return whether the sites scatter across the cloud rather than follow a curved track."""
        comm, points = self.samples.comm, self.samples.sites.points[rows]
        terms = replace(level.terms, coefficients=level.terms.centres.points)
        scatters = []
        # A higher degree follows a curved track more closely, but cannot explain a true width.
        for degree in (1, max(filter(self._is_affordable, (1, 2, 3, 4)))):
            weighting, fitted = replace(level.weighting, degree=degree), points.copy()
            fit = QuasiLevel(Euclidean(), terms, weighting, is_direct=True, leaves_one_out=True)
            with collectively(comm):
                fit.apply(BoxTree.of_single_points(points), fitted, Averaging())
            scatters.append(np.median(allgather_rows(comm, norms(fitted - points))))
        return bool(_CLEAR_GAIN * scatters[1] > scatters[0])

    def _is_affordable(self, degree: int) -> bool:
        return comb(self.samples.sites.local.dim + degree, degree) <= MAX_MONOMIALS

    def _sample(self, count: int) -> Indices:
        rows = self.samples.sites.sample(count)
        return rows[self.is_inlier[rows]]

    def _loo_errors(self, level: QuasiLevel, rows: Indices) -> Floats:
        """Return all ranks' leave-one-out errors."""
        left = self.errors_after(replace(level, leaves_one_out=True), rows, Averaging(False))
        return allgather_rows(self.samples.comm, left)
