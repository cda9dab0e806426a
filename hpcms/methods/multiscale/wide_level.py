"""The opening level in many dimensions: one kernel as wide as the data, and a dense solve.

There a support that holds a few hundred sites is hardly wider than their spacing, and a search for
them costs as much as a sum over all. The sites are taken in random order, so that the Cholesky
factor tells how well each is predicted from those before it. All calls are collective.
"""

from dataclasses import dataclass, field
from functools import cached_property
from math import inf, sqrt

import numpy as np

from ...arrays import Floats, Indices, Mask, scramble
from ...errors import ConvergenceError
from ...geometry import ClusterTree, Halo
from ...linalg import KernelSum
from ...linalg.dense_cholesky import DenseCholesky
from ...parallel import allgather_rows, first_row
from ..records import LevelReport
from ..solver.residual_correction import ResidualCorrection
from .kernel_race import ROUGH, SMALLEST_TRIAL, Candidate, race

_FEWEST_SITES = 16  # with fewer, the choice of a kernel is chance
_MOST_SITES = 8000  # the factor then takes 260 MB on all ranks together, and 1.7e11 operations
_SMALL_SAMPLE = 8  # with this many sites for each centre, rough data gain too little from the level
_NEAR_PAIRS = 0.1  # in a cube, this share of all pairs is nearer than about its radius
_LARGEST_COEFFICIENTS = 2e6  # their 2-norm in a trial; rounding then costs their sum about 1e-9
_ENOUGH_ERRORS = 100  # their RMS is then good to a tenth
_CUT = 1e-20  # of the kernel; times the largest coefficients, this is still under any tolerance


def wide_level_bytes(sites: int, dim: int) -> float:
    """Return the memory of the factor, over all ranks."""
    return 4.0 * min(sites, _MOST_SITES) ** 2 * (dim > 3)


def suits_wide_level(sites: ClusterTree) -> bool:
    return sites.local.dim > 3 and sites.size >= _FEWEST_SITES


@dataclass(eq=False)
class WideLevel:
    """The level's centres, which are all sites or a sample, and of which every rank has a copy.

    Attributes
    ----------
    rows : array of int
        This rank's sites among the centres.
    order : array of int
        The permutation from the order of the tree to the random one of `points`.
    """

    sites: ClusterTree
    rows: Indices
    order: Indices
    points: Floats
    _last_factor: dict[tuple[Candidate, int], DenseCholesky] = field(default_factory=dict)

    @classmethod
    def on(cls, sites: ClusterTree) -> "WideLevel":
        keys = scramble(sites.numbers)
        rows = np.flatnonzero(keys / 2.0**64 <= _MOST_SITES / sites.size)
        order = np.argsort(allgather_rows(sites.comm, keys[rows]), kind="stable")
        return cls(sites, rows, order, allgather_rows(sites.comm, sites.points[rows])[order])

    @cached_property
    def radius(self) -> float:
        """About the radius of the cloud; or of a part, if it has a few parts far apart."""
        distances = np.linalg.norm(np.diff(self.points, axis=0), axis=1)
        return float(np.quantile(distances, _NEAR_PAIRS))

    def best_candidates(self, residual: Floats) -> list[Candidate | None]:
        """Return the one that predicts each column best, or None if it would gain nothing."""
        values, size = self._copy_of(residual), len(self.points)

        def trial(candidate: Candidate, count: int, columns: Mask) -> Floats:
            return self._trial(self._scaled(candidate), values[:count, columns])

        winners = race(trial, size, values.shape[1], self.sites.size > _SMALL_SAMPLE * size)
        return [winner and self._scaled(winner) for winner in winners]

    def open(self, fit: ResidualCorrection, candidate: Candidate) -> None:
        """Give a fit its first levels, unless it has resumed them."""
        if not fit.expansion.corrections:
            self._add_level(fit, candidate)
        has_all_sites = len(self.points) == self.sites.size
        if has_all_sites and len(fit.expansion.corrections) == 1 and not fit.is_resolved():
            self._add_level(fit, self._scaled(ROUGH[0]))  # it takes what the nugget has left

    def _add_level(self, fit: ResidualCorrection, candidate: Candidate) -> None:
        size, comm, kernel = len(self.points), self.sites.comm, candidate.kernel
        factor = self._factor(candidate, size)
        self._last_factor.clear()
        whitened = factor.forward(values := self._copy_of(fit.residual))
        coefficients = np.empty_like(whitened)
        coefficients[self.order] = factor.backward(whitened)
        own = coefficients[first_row(comm, len(self.rows)) :][: len(self.rows)]
        halo = Halo(self.sites.subset(self.rows), kernel._radius(self.sites.local.dim, _CUT))
        report: LevelReport = {
            "points": size,
            "operator": "dense",
            "length_scale": kernel.length_scale,
            "entries_per_row": float(size),
            "iterations": 0,
        }
        last = max(size // 10, min(size // 2, _ENOUGH_ERRORS))
        # A ratio estimate: the last sites may lack the few large values, and so their errors too.
        ratios = _rms(values) / np.maximum(_rms(values[-last:]), 1e-300)
        errors = _last_errors(factor, whitened, last) * np.minimum(ratios, sqrt(size / last))
        fit.open_with(KernelSum.over(halo, kernel, own), report, errors)

    def _scaled(self, candidate: Candidate) -> Candidate:
        kernel = candidate.kernel
        return candidate._replace(kernel=kernel._at_scale(self.radius * kernel.length_scale))

    def _copy_of(self, values: Floats) -> Floats:
        return allgather_rows(self.sites.comm, values[self.rows])[self.order]

    def _factor(self, candidate: Candidate, count: int) -> DenseCholesky:
        if (key := (candidate, count)) not in self._last_factor:
            self._last_factor.clear()
            profile = candidate.kernel._profile(self.sites.local.dim)
            matrix = self.points[:count], profile, candidate.nugget
            self._last_factor[key] = DenseCholesky(self.sites.comm, *matrix)
        return self._last_factor[key]

    def _trial(self, candidate: Candidate, values: Floats) -> Floats:
        try:
            factor = self._factor(candidate, len(values))
        except ConvergenceError:
            return np.full(values.shape[1], inf)
        whitened = factor.forward(values)
        errors = _last_errors(factor, whitened, len(values) // 2)
        if len(values) < len(self.points) or len(values) <= SMALLEST_TRIAL:
            errors[np.linalg.norm(factor.backward(whitened), axis=0) > _LARGEST_COEFFICIENTS] = inf
        return errors


def _last_errors(factor: DenseCholesky, whitened: Floats, count: int) -> Floats:
    """Return each column's RMS error at the last sites, each predicted from those before it."""
    return _rms((factor.diagonal[:, None] * whitened)[-count:])


def _rms(rows: Floats) -> Floats:
    return np.sqrt(np.mean(rows**2, axis=0))
