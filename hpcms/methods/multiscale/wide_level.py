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
from .kernel_race import ROUGH, SMALLEST_TRIAL, Candidate, Winner, race

_FEWEST_SITES = 16  # with fewer, the choice of a kernel is chance
_MOST_SITES = 8000  # the factor then takes 260 MB on all ranks together, and 1.7e11 operations
_SMALL_SAMPLE = 8  # with this many sites for each centre, rough data gain too little from the level
# In a cube, these shares of all pairs are nearer than about its radius and its diameter. The two
# radii differ by less than the factor below, unless the sites lie in clusters.
_NEAR_AND_FAR_PAIRS, _CLUSTERED = (0.1, 0.99), 2.5
_SMALLER_SAMPLES, _LOOSE = (500, 2000), 1e-5  # they hardly ever reach a tolerance tighter than this
_LARGEST_COEFFICIENTS = 2e6  # their 2-norm in a trial; rounding then costs their sum about 1e-9
_ENOUGH_ERRORS = 100  # their RMS is then good to a tenth
_CUT = 1e-20  # of the kernel; times the largest coefficients, this is still under any tolerance


def wide_level_bytes(sites: int, dim: int) -> float:
    """Return the memory of the factor, over all ranks."""
    return 4.0 * min(sites, _MOST_SITES) ** 2 * (dim > 3)


def sample_sizes(sites: int, tolerance: float) -> list[int]:
    """Return the numbers of centres to try. Each costs at most a tenth as much as the next."""
    smaller = [size for size in _SMALLER_SAMPLES if tolerance >= _LOOSE and 4 * size <= sites]
    return [*smaller, _MOST_SITES]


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
    def on(cls, sites: ClusterTree, size: int) -> "WideLevel":
        keys = scramble(sites.numbers)
        rows = np.flatnonzero(keys / 2.0**64 <= size / sites.size)
        order = np.argsort(allgather_rows(sites.comm, keys[rows]), kind="stable")
        return cls(sites, rows, order, allgather_rows(sites.comm, sites.points[rows])[order])

    @cached_property
    def radii(self) -> list[float]:
        """About the radius of the cloud, and before it that of any much smaller clusters."""
        distances = np.linalg.norm(np.diff(self.points, axis=0), axis=1)
        near, far = (np.quantile(distances, _NEAR_AND_FAR_PAIRS) / [1, 2]).tolist()
        return [near, far] if far > _CLUSTERED * near else [near]

    def winners(self, residual: Floats) -> list[Winner | None]:
        """Return the kernel that predicts each column best, or None if it would gain nothing."""
        values, size = self._copy_of(residual), len(self.points)

        def winners_at(radius: float) -> list[Winner | None]:
            def trial(candidate: Candidate, count: int, columns: Mask) -> Floats:
                return self._trial(_scaled(candidate, radius), values[:count, columns])

            found = race(trial, size, values.shape[1], self.sites.size > _SMALL_SAMPLE * size)
            return [each and Winner(_scaled(each.candidate, radius), each.error) for each in found]

        return [
            min(rivals, key=lambda each: each.error if each else inf)
            for rivals in zip(*map(winners_at, self.radii), strict=True)
        ]

    def open(self, fit: ResidualCorrection, candidate: Candidate) -> None:
        """Give a fit its first levels, unless it has resumed them."""
        if not fit.expansion.corrections:
            self._add_level(fit, candidate)
        has_all_sites = len(self.points) == self.sites.size
        if has_all_sites and len(fit.expansion.corrections) == 1 and not fit.is_resolved():
            self._add_level(fit, _scaled(ROUGH[0], self.radii[0]))  # for what the nugget has left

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


def _scaled(candidate: Candidate, radius: float) -> Candidate:
    kernel = candidate.kernel
    return candidate._replace(kernel=kernel._at_scale(radius * kernel.length_scale))


def _last_errors(factor: DenseCholesky, whitened: Floats, count: int) -> Floats:
    """Return each column's RMS error at the last sites, each predicted from those before it."""
    return _rms((factor.diagonal[:, None] * whitened)[-count:])


def _rms(rows: Floats) -> Floats:
    return np.sqrt(np.mean(rows**2, axis=0))
