"""The parts that the sites' weights play in a quasi-interpolant."""

from dataclasses import dataclass

import numpy as np

from ...arrays import Floats
from ...geometry import nest
from ..samples import Samples
from ..solver.cell_means import local_shares, means_around
from ..weights import mean_weight
from .planner import QuasiLevelPlan


@dataclass(frozen=True, eq=False)
class SiteWeights:
    """Each site's weight, compared with those around it.

    Attributes
    ----------
    shares : (n,) array
        The factor of its squared error in a validation; see `local_shares`.
    standing : (n,) array
        Its weight over their geometric mean, and at most 1. A fine level may have no other centre
        within a support, and would reproduce even a worthless value. So levels fade out where their
        centres have little standing. An arithmetic mean would let a few very precise sites switch
        off all the others.
    """

    shares: Floats
    standing: Floats

    @classmethod
    def of(cls, samples: Samples) -> "SiteWeights | None":
        """Compare the samples' weights, if they have any. Collective."""
        if (weights := samples.weights) is None:
            return None
        sites, nesting = samples.sites, nest(samples.sites)
        typical = np.exp(means_around(sites, nesting, np.log(weights)))
        return cls(local_shares(sites, nesting, weights), np.minimum(weights / typical, 1))


def factors_of(plan: QuasiLevelPlan, of_sites: SiteWeights | None) -> Floats | None:
    """Return `QuasiLevel.factors` for this rank's centres of a plan. Collective."""
    if (weights := plan.centres.weights) is None:
        return None
    standing = np.ones(len(weights))
    if of_sites and plan.rows is not None:
        standing = of_sites.standing[plan.rows]
    return np.column_stack([weights / mean_weight(plan.centres.comm, weights), standing])
