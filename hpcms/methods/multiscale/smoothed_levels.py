"""The levels of a fit that has chosen its own smoothing.

Sites that are held out among the others tell how much noise there is, and which kernel suits the
shortest distances. They say nothing of gaps, which the coarse levels fill. So only the levels that
the nugget damps take that kernel, and the coarser ones follow the plan of a default fit.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ...geometry import Nesting
from ..samples import Samples
from ..solver.length_scales import LengthScales
from ..solver.level_systems import LevelSystem, SystemBuilder, Unresolved
from ..weights import mean_weight, median_weight
from .level_plan import KERNELS, LevelPlan, LocalMeans, PlannedScales, half_level, on_all_members

# A level counts as damped from this nugget on. It grows 16-fold from level to level in the plane,
# so the level before has cell means that are practically free of noise.
_DAMPING_NUGGET = 0.03


@dataclass(frozen=True)
class SmoothedLevels:
    """A plan, and the `spacings` of the nested sets for which it was made."""

    plan: LevelPlan
    spacings: list[float]

    def systems(
        self,
        builder: SystemBuilder,
        samples: Samples,
        nesting: Nesting,
        scales: LengthScales,
        unresolved: Unresolved | None,
    ) -> Iterator[LevelSystem]:
        """Yield the systems on all sites or on a fold, in place of `builder.nested`. Collective.

        The coarse levels fit the means over the cells of the first damped one. Their own cells
        would tell, at the edge of a gap, of sites far from it.
        """
        spacings, half = nesting.spacings, half_level(nesting)
        nuggets = builder.smoothing * np.array([scales.nugget_per_smoothing(h) for h in spacings])
        weight = median_weight(samples.comm, samples.weights)
        typical = nuggets * nesting.sizes / (weight * samples.sites.size)
        damped = min(int(np.searchsorted(typical, _DAMPING_NUGGET)), half)
        nearest = np.abs(np.log(np.divide.outer(spacings[:damped], self.spacings))).argmin(axis=1)
        kernels = dict.fromkeys(spacings, scales.kernel)
        kernels |= {spacings[step]: KERNELS[self.plan.kernels[n]] for step, n in enumerate(nearest)}
        scales = PlannedScales(
            **vars(scales), kernels=kernels, finest_widened=self.plan.finest_widened(nesting)
        )
        if builder.first < damped:
            pull = scales.averaging(builder.smoothing / mean_weight(samples.comm, samples.weights))
            means = LocalMeans(samples.sites, nesting, damped, float(pull), samples.weights)
            # Larger cells leave less of the noise against which the plan has its own nugget.
            left = nesting.sizes[damped] / nesting.sizes[half]
            for step in range(builder.first, damped):
                rows, planned = nesting.members(step), self.plan.nugget(scales, spacings[step])
                yield replace(
                    on_all_members(builder, step, samples, nesting, scales),
                    restrict=partial(means.at, rows),
                    ridge=nuggets[step] / means.counts_at(rows) + left * planned,
                    is_averaging=True,
                    is_provisional=False,
                ).with_bounded_ridge()
            del means
            builder = replace(builder, first=damped)
        yield from builder.nested(samples, nesting, scales, unresolved)
