"""The solve of universal kriging, which fits the trend by generalised least squares (GLS).

With K = A + λW⁻¹ and the regressors X, it solves for f and for each column of X. The trend's
coefficients are β = (Xᵀ K⁻¹ X)⁻¹ Xᵀ K⁻¹ f, and the kernels' are K⁻¹ (f - X β). All is collective.
"""

from dataclasses import dataclass, replace
from math import inf

import numpy as np

from ...arrays import Floats, Indices
from ...geometry import Nesting
from ...geometry.repeats import Scatter
from ...kernels import Kernel
from ...parallel import column_norms, reduce_sum
from ..model import Header
from ..samples import Samples
from ..solver.level_solver import LevelSolver
from ..solver.level_systems import LevelSystem
from ..solver.residual_correction import ResidualCorrection
from .drift import Drift
from .lumping import resolved_rows

# A site is latent in the preconditioner if its innovation exceeds this part of its cell's noise.
_LATENT_RATIO = 0.05
_MOST_LATENT = 0.4  # of the sites; with more, the noise is slight, and the Newton basis is cheaper


@dataclass(frozen=True, eq=False)
class TrendCorrection:
    """What GLS adds to the least-squares trend.

    Attributes
    ----------
    coefficients : (p, m) array
        Those of the drift's regressors, in the units of the fit's residual.
    covariance : (p, p) array or None
        Their covariance over the sill, if it is known.
    """

    coefficients: Floats
    covariance: Floats | None

    def described(self) -> Header:
        known = None if self.covariance is None else self.covariance.tolist()
        return {"coefficients": self.coefficients.tolist(), "covariance": known}

    @classmethod
    def from_description(cls, header: Header, shape: tuple[int, int]) -> "TrendCorrection":
        known = header["covariance"]
        covariance = None if known is None else np.reshape(known, (shape[0], shape[0]))
        return cls(np.reshape(header["coefficients"], shape), covariance)


@dataclass(eq=False)
class KrigingSolve:
    """The one level of a fit. Without a `drift`, the trend stays that of least squares.

    Attributes
    ----------
    correction : TrendCorrection or None
        What `resume` or `solve` has taken off the fit's residual.
    detrended : (n, m) array
        That residual before the level.
    """

    fit: ResidualCorrection
    drift: Drift | None
    scatter: Scatter | None
    correction: TrendCorrection | None = None

    def __post_init__(self) -> None:
        self.detrended = self.fit.residual.copy()

    def resume(self) -> None:
        """Take up the checkpoint's levels, and the trend that belongs to them."""
        assert self.fit.recorder
        kept = self.fit.recorder.checkpoint
        if self.drift and (record := kept.recall("trend")) and kept.recall("level-1"):
            shape = self.drift.size, self.detrended.shape[1]
            self._correct(TrendCorrection.from_description(record[0], shape))
        self.fit.resume()

    def solve(self, centres: Samples, nesting: Nesting, kernel: Kernel, truncation: float) -> None:
        """Solve for the level, unless it was resumed. `nesting` is that of all the fit's sites."""
        fit = self.fit
        solver = replace(fit.settings.solver, truncation=truncation)
        for system in replace(fit.remaining, solver=solver).given([(centres, kernel)]):
            if np.ndim(system.ridge) and not system.operator.is_exact and solver.method != "local":
                solver = replace(solver, method="cg")  # unequal nuggets are not sparse in samplets
            self._solve(solver, system, nesting)

    def _solve(self, solver: LevelSolver, system: LevelSystem, nesting: Nesting) -> None:
        fit, centres = self.fit, system.samples
        rhs, target = fit.residual_at(centres), fit.target(system)

        def latent_rows() -> Indices | None:
            if not fit.settings.smoothing or centres is not fit.samples:
                return None
            sites, kernel = centres.sites, system.operator.sources.kernel
            ridges = np.full(len(rhs), system.ridge)
            rows = resolved_rows(sites, nesting, kernel, ridges, _LATENT_RATIO)
            return rows if reduce_sum(sites.comm, len(rows)) <= _MOST_LATENT * sites.size else None

        with solver.set_up(
            1, system.operator, system.ridge, rhs.shape[1], inf, latent_rows
        ) as solve:
            if not self.drift:
                coefficients, report = solve(rhs, target)
            else:
                regressors = self.drift.regressors(centres.sites.points, centres.covariates)
                found, report = solve(np.c_[regressors, rhs], target)
                of_regressors, coefficients = np.hsplit(found, [self.drift.size])
                is_local = solver.method == "local"  # whose inverse is too rough for the trend
                correction = self._estimate(
                    regressors, regressors if is_local else of_regressors, rhs
                )
                coefficients = coefficients - of_regressors @ correction.coefficients
                if is_local:
                    correction = replace(correction, covariance=None)
                elif np.abs(correction.coefficients).sum(axis=0).max() > 1:
                    # Large coefficients magnify the residuals of the regressors' solves.
                    left = rhs - regressors @ correction.coefficients
                    left -= system.operator.apply(system.ridge, coefficients)
                    if report["iterations"] and column_norms(centres.comm, left).max() > target:
                        coefficients += solve(left, target)[0]
                assert fit.recorder
                fit.recorder.checkpoint.keep("trend", correction.described())
                self._correct(correction)
        fit.accept(system, np.ascontiguousarray(coefficients), report)

    def _estimate(self, regressors: Floats, solved: Floats, rhs: Floats) -> TrendCorrection:
        """Return the GLS estimate, given the regressors times the inverse of the matrix."""
        assert self.drift
        products = reduce_sum(self.fit.samples.comm, solved.T @ np.c_[regressors, rhs])
        information, crossed = np.hsplit(products, [self.drift.size])
        if self.scatter and (smoothing := self.fit.settings.smoothing):
            own, with_values = self.drift.scatter_of(self.scatter)
            information = information + own / smoothing
            crossed = crossed + with_values / self.fit.expansion.units / smoothing
        covariance = np.linalg.inv((information + information.T) / 2)
        return TrendCorrection(covariance @ crossed, covariance)

    def _correct(self, correction: TrendCorrection) -> None:
        assert self.drift
        fit, drift, self.correction = self.fit, self.drift, correction
        points, dim = fit.samples.sites.points, fit.samples.sites.local.dim
        fit.residual -= drift.regressors(points, fit.samples.covariates) @ correction.coefficients
        self.detrended = fit.residual.copy()
        affine = drift.basis[: 1 + dim] @ correction.coefficients * fit.expansion.units
        trend = fit.expansion.trend.plus(affine[0], drift.centre[:dim], affine[1:])
        fit.expansion = replace(fit.expansion, trend=trend)
