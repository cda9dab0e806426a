"""The regressors of universal kriging's trend, or drift: a polynomial and the covariates."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ...arrays import Floats
from ...geometry.repeats import Scatter
from ...inputs import first_few
from ...parallel import bounds_of, reduce_sum
from ..layout import Layout
from ..samples import Samples
from ..trend import free_axes

# A covariate is collinear if the regressors before it leave less than this part of its variance.
# Coordinates that were rounded to single precision leave about 1e-13.
_COLLINEAR = 1e-10
_ROUNDING = 1e-14  # a covariate whose range is a smaller part of its size is constant


@dataclass(frozen=True, eq=False)
class Drift:
    """The map from a site's d coordinates and q covariates to p orthonormal regressors.

    Attributes
    ----------
    centre : (d + q,) array
        The means over the sites.
    basis : (1 + d + q, p) array
        The matrix that multiplies a 1, followed by the centred coordinates and covariates.
    """

    centre: Floats
    basis: Floats

    @classmethod
    def of(
        cls, kind: str | None, samples: Samples, layout: Layout, scatter: Scatter | None = None
    ) -> "Drift":
        """Return the regressors of a trend, and refuse collinear covariates. Collective."""
        from scipy.linalg import block_diag  # slow to import

        comm, sites, dim = samples.comm, samples.sites, samples.sites.local.dim
        table = _joined(sites.points, samples.covariates)
        lowest, highest = bounds_of(comm, table)
        centre = lowest + reduce_sum(comm, (table - lowest).sum(axis=0)) / sites.size
        sizes = np.maximum(highest, -lowest)[dim:]
        units = (highest - lowest)[dim:] if kind else sizes
        if scatter:
            units = np.maximum(
                units, np.sqrt(scatter.covariates.diagonal() / layout.typical_weight)
            )
        scales = 1 / np.where(units > _ROUNDING * sizes, units, np.inf)
        axes: Floats = np.empty((dim, 0))
        if kind == "linear":
            axes = free_axes(sites, samples.values, layout.embedding)
        basis = block_diag(np.ones((1, int(kind is not None))), axes, np.diag(scales))
        if kind is None:
            basis[0] = centre[dim:] * scales

        rough = cls(centre, basis)
        columns = rough.regressors(sites.points, samples.covariates)
        gram = reduce_sum(comm, columns.T @ columns)
        if scatter:
            gram += rough.scatter_of(scatter)[0] / layout.typical_weight
        _require_independent(gram, layout.covariate_names, kind is not None, sites.size)
        return cls(centre, basis @ np.linalg.inv(np.linalg.cholesky(gram / sites.size)).T)

    @property
    def size(self) -> int:
        return self.basis.shape[1]

    def regressors(self, points: Floats, covariates: Floats | None) -> Floats:
        """Return the (n, p) regressors. Without covariates, they are those at their means."""
        table = _joined(points, covariates)
        width = table.shape[1]
        return self.basis[0] + (table - self.centre[:width]) @ self.basis[1 : 1 + width]

    def scatter_of(self, scatter: Scatter) -> tuple[Floats, Floats]:
        """Return the regressors' products within repeated sites: with themselves and the values."""
        rows = self.basis[len(self.basis) - len(scatter.covariates) :]
        return rows.T @ scatter.covariates @ rows, rows.T @ scatter.crossed

    def described(self) -> dict[str, Any]:
        return {"centre": self.centre.tolist(), "basis": self.basis.tolist()}

    @classmethod
    def from_description(cls, description: dict[str, Any]) -> "Drift":
        return cls(*(np.array(description[name], float) for name in ("centre", "basis")))


def _joined(points: Floats, covariates: Floats | None) -> Floats:
    return points if covariates is None else np.c_[points, covariates]


def _require_independent(gram: Floats, names: list[str], has_constant: bool, sites: int) -> None:
    """Name the first covariate that the regressors before it explain, and those regressors."""
    first = len(gram) - len(names)
    labels = ["a constant"] * has_constant + ["the coordinates"] * (first - has_constant)
    labels += map(repr, names)
    for column, name in enumerate(names, start=first):
        own, earlier = gram[column, column], gram[:column, :column]
        shares = np.linalg.solve(earlier, gram[:column, column])
        if own - gram[column, :column] @ shares > _COLLINEAR * own:
            continue
        if not own:
            raise ValueError(f"the covariate {name!r} is constant: leave it out")
        if sites < len(gram):
            raise ValueError(f"{sites} sites are too few for a trend with {len(gram)} coefficients")
        involved = np.flatnonzero(shares**2 * earlier.diagonal() > 1e-6 * own)
        others = list(dict.fromkeys(labels[each] for each in involved))
        advice = ", or use trend='constant'" * ("the coordinates" in others)
        raise ValueError(
            f"the covariate {name!r} is collinear with {first_few(others)}: leave it out{advice}"
        )
