"""A fitted Gaussian process: its mean, and what its standard deviation needs beyond the sites."""

from dataclasses import dataclass

import numpy as np

from ...arrays import Floats
from ...geometry import ClusterTree
from ..expansion import Expansion
from ..model import Arrays, Header
from ..stored_terms import StoredSites
from .drift import Drift


@dataclass(frozen=True, eq=False)
class Process(Expansion):
    """The expansion is the prediction for covariates at their means.

    Attributes
    ----------
    effects : (q, m) array
        The change of each column with a unit of each covariate.
    amplitudes : (m,) array
        The roots of the sills.
    trend_covariance : (p, p) array or None
        The covariance of the drift's coefficients, over the sill; None unless they were fitted by
        generalised least squares.
    widening : float
        The factor on all standard deviations that allows for the errors of estimated parameters.
    """

    drift: Drift
    effects: Floats
    amplitudes: Floats
    trend_covariance: Floats | None
    widening: float

    def effect_of(self, covariates: Floats) -> Floats:
        """Return what these (n, q) covariates add to the expansion."""
        return (covariates - self.drift.centre[len(self.trend.centre) :]) @ self.effects

    def stored(self, sites: ClusterTree) -> tuple[Header, Arrays]:
        header, arrays = super().stored(sites)
        covariance = self.trend_covariance
        own = {
            "drift": self.drift.described(),
            "effects": self.effects.tolist(),
            "amplitudes": self.amplitudes.tolist(),
            "trend_covariance": None if covariance is None else covariance.tolist(),
            "widening": self.widening,
        }
        return header | {"process": own}, arrays


def restored(sites: StoredSites, header: Header, arrays: Arrays) -> Expansion:
    """Undo `stored`, of a process or of a plain expansion. Collective."""
    mean = Expansion.restore(sites, header, arrays)
    if (own := header.get("process")) is None:
        return mean
    drift, covariance = Drift.from_description(own["drift"]), own["trend_covariance"]
    if covariance is not None:
        covariance = np.array(covariance, float).reshape(drift.size, drift.size)
    return Process(
        mean.trend, mean.units, mean.corrections, drift,
        np.array(own["effects"], float).reshape(-1, len(mean.units)),
        np.array(own["amplitudes"], float), covariance, float(own["widening"]),
    )  # fmt: skip
