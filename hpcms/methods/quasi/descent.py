"""The loop over the levels."""

from dataclasses import dataclass, replace
from math import inf, sqrt

import numpy as np

from ...arrays import Floats, Indices, Mask
from ...geometry import BoxTree, Patch
from ...geometry.crowding import mean_neighbours
from ...kernels import Kernel
from ...linalg import KernelSum
from ...manifolds.base import Averaging, Manifold
from ...manifolds.euclidean import Euclidean
from ...manifolds.stencils import Stencils
from ...parallel import collectively, gather_everywhere, reduce_max, reduce_sum
from ..journal import Journal
from ..samples import Samples
from .function import Refinement
from .level import Level, Weighting

_SAMPLE = 2048  # sites, for the first value and for typical sizes
# Where neighbours are farther apart than this part of the injectivity radius, their mean may jump,
# and no later level could take the jump out. Residuals are used once few places are like that.
_SAFE_PART, _FEW_UNSAFE = 2 / 3, 1e-3
# Large weights of both signs leave no mean on a curved manifold.
_CURVED_GROWTH = 8.0


@dataclass(frozen=True, eq=False)
class Plan:
    """Where a level lives, and how it weighs.

    Attributes:
        centres: the points whose residuals it averages.
        rows: which of the sites they are, if they are sites.
        is_given: whether the caller has chosen it, so that its degree must stay.
        members, is_member: the whole level, if the centres are only a part of it.
    """

    centres: Samples
    kernel: Kernel
    weighting: Weighting
    rows: Indices | None = None
    is_given: bool = False
    members: Patch | None = None
    is_member: Mask | None = None


class Descent:
    """A fit in progress, of values that are points of the manifold. All methods are collective."""

    def __init__(
        self,
        samples: Samples,
        manifold: Manifold,
        is_exact: bool,
        denoise: float | None,
        journal: Journal,
    ) -> None:
        self._samples, self._manifold, self._comm = samples, manifold, samples.comm
        self._denoise, self._journal = denoise, journal
        self._sample = samples.sites.sample(_SAMPLE)
        self._probes = BoxTree.of_single_points(samples.sites.points[self._sample])
        self._is_direct = manifold.injectivity_radius < inf
        start = self._mean()
        self.function = Refinement(manifold, start, [], Averaging(is_exact))
        with collectively(self._comm):
            self._states = self.function.first_states(len(samples.values))
        self._errors = np.zeros(len(samples.values))

    def add_level(self, plan: Plan) -> None:
        centres, manifold, function = plan.centres, self._manifold, self.function
        with collectively(self._comm):
            is_known = plan.rows is not None
            states = self._states[plan.rows] if is_known else function.states(centres.sites.local)
        given = centres.sites.size
        if self._denoise and function.levels:
            kept = self._quiet_rows(centres, states, self._denoise)
            centres, states = centres.subset(kept), states[kept]
            if not centres.sites.size:
                return
        with collectively(self._comm):
            held = centres.values
            held = held if self._is_direct else manifold._residuals(states, held)
        patch, weighting = Patch(centres.sites, plan.kernel.length_scale), plan.weighting
        if not isinstance(manifold, Euclidean):
            weighting = replace(weighting, growth=min(weighting.growth, _CURVED_GROWTH))
        terms = KernelSum.over(patch, plan.kernel, held)
        level = Level(manifold, terms, weighting, self._is_direct)
        if level.is_direct and weighting.degree and not plan.is_given and self._lacks_means(level):
            level = replace(level, weighting=replace(weighting, degree=0))
        report = self._apply(level) | {
            "length_scale": terms.radius,
            "entries_per_row": mean_neighbours(centres.sites, terms.radius),
            "dropped": given - centres.sites.size,
        }
        self._is_direct = self._is_direct and not self._is_safe(level)
        self._journal.record(report, patch, plan.members or patch, plan.is_member)

    def misfit(self) -> tuple[float, float]:
        """The root mean square and the largest of the distances to the data."""
        largest = reduce_max(self._comm, self._errors.max(initial=0.0))
        scaled = self._errors / (largest or 1.0)
        squares = reduce_sum(self._comm, scaled @ scaled)
        return largest * sqrt(squares / self._samples.sites.size), largest

    def _mean(self) -> Floats:
        """Of numbers; on a manifold, of a sample."""
        values, size = self._samples.values, self._samples.sites.size
        sample = gather_everywhere(self._comm, values[self._sample])
        if isinstance(self._manifold, Euclidean):
            return sample[0] + reduce_sum(self._comm, (values - sample[0]).sum(axis=0)) / size
        return self._manifold.mean(sample)

    def _distances(self, states: Floats, points: Floats) -> Floats:
        manifold = self._manifold
        return (
            manifold.distance(manifold._points_of(states), points) if len(points) else np.empty(0)
        )

    def _quiet_rows(self, centres: Samples, states: Floats, threshold: float) -> Indices:
        with collectively(self._comm):
            errors = self._distances(states, centres.values)
        return np.flatnonzero(errors <= threshold * reduce_max(self._comm, errors.max(initial=0.0)))

    def _apply(self, level: Level) -> dict[str, float]:
        """Improve the states at all sites, and report what that took and left."""
        comm, values, how = self._comm, self._samples.values, Averaging(self.function.how.is_exact)
        with collectively(comm):
            rows = level.improve(self._samples.sites.local, self._states, how)
            rows = rows if self.function.levels else slice(None)
            self._errors[rows] = self._distances(self._states[rows], values[rows])
        self.function.levels.append(level)
        self.function.how.unconverged += how.unconverged
        if not np.isfinite((misfit := self.misfit())[0]):
            raise ValueError(f"the manifold {type(self._manifold).__name__} has returned NaN")
        return {
            "residual": misfit[0],
            "median_residual": float(
                np.median(gather_everywhere(comm, self._errors[self._sample]))
            ),
            "iterations": reduce_max(comm, how.steps),
            "unconverged_means": reduce_sum(comm, how.unconverged),
            "lowered_degrees": reduce_sum(comm, how.lowered),
        }

    def _lacks_means(self, level: Level) -> bool:
        """With negative weights, values that are far apart may have none."""
        how = Averaging()
        with collectively(self._comm):
            level.improve(self._probes, self._states[self._sample], how)
        return reduce_max(self._comm, how.unconverged) > 0

    def _is_safe(self, level: Level) -> bool:
        """Whether a direct level's values are near their neighbours' at nearly all sites."""
        limit, unsafe = _SAFE_PART * self._manifold.injectivity_radius, 0
        with collectively(self._comm):
            for rows, stencils, *_ in level.stencils(self._probes, Averaging()):
                unsafe += np.count_nonzero(
                    self._reaches(level, self._sample[rows], stencils) > limit
                )
        unsafe, sampled = reduce_sum(self._comm, [unsafe, len(self._sample)])
        return unsafe <= _FEW_UNSAFE * sampled

    def _reaches(self, level: Level, sites: Indices, stencils: Stencils) -> Floats:
        listed, rows, columns = stencils.spread_out()
        distances = self._distances(self._states[sites[rows]], level.terms.coefficients[columns])
        return np.maximum.reduceat(distances, listed.begins)
