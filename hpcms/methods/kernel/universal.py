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
from ...parallel import reduce_sum
from ..model import Header
from ..records import LevelReport
from ..samples import Samples
from ..solver.level_solver import LevelSolve, LevelSolver
from ..solver.level_systems import LevelSystem
from ..solver.residual_correction import ResidualCorrection
from .drift import Drift
from .lumping import resolved_rows

# A site is latent in the preconditioner if its innovation exceeds this part of its cell's noise.
_LATENT_RATIO = 0.05
_MOST_LATENT = 0.4  # of the sites; with more, the noise is slight, and the Newton basis is cheaper
# A row with this multiple of the sill and of a typical nugget has no effect. A larger nugget would
# only magnify rounding errors, and derail CG.
_IDLE_RIDGE = 1e9
_FEW_SITES = 10_000  # up to these, one solve to the full tolerance costs less than two
_FIRST_TOLERANCE, _MOST_REFINEMENTS = 1e-4, 4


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
    typical_weight: float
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
            if np.ndim(system.ridge):
                most = _IDLE_RIDGE * max(1.0, fit.settings.smoothing / self.typical_weight)
                system = replace(system, ridge=np.minimum(system.ridge, most))
            if np.ndim(system.ridge) and not system.operator.is_exact and solver.method != "local":
                solver = replace(solver, method="cg")  # unequal nuggets are not sparse in samplets
            self._solve(solver, system, nesting)

    def _solve(self, solver: LevelSolver, system: LevelSystem, nesting: Nesting) -> None:
        fit, centres = self.fit, system.samples
        rhs = fit.residual_at(centres)

        def latent_rows() -> Indices | None:
            if not fit.settings.smoothing or centres is not fit.samples:
                return None
            sites, kernel = centres.sites, system.operator.sources.kernel
            ridges = np.full(len(rhs), system.ridge)
            rows = resolved_rows(sites, nesting, kernel, ridges, _LATENT_RATIO)
            return rows if reduce_sum(sites.comm, len(rows)) <= _MOST_LATENT * sites.size else None

        columns = rhs.shape[1]
        with solver.set_up(1, system.operator, system.ridge, columns, inf, latent_rows) as solve:
            if self.drift:
                coefficients, report = self._with_trend(solve, system, rhs, solver.method)
            else:
                coefficients, report = solve(rhs, fit.target(system))
        fit.accept(system, np.ascontiguousarray(coefficients), report)

    def _with_trend(
        self, solve: LevelSolve, system: LevelSystem, rhs: Floats, method: str
    ) -> tuple[Floats, LevelReport]:
        """Solve the saddle-point system by iterative refinement, and correct the fit's trend.

        The regressors' columns are solved once. Their errors are multiplied by ever smaller changes
        of the trend, so in a large system they need only half the digits.
        """
        assert self.drift
        assert self.fit.recorder
        centres, size, target = system.samples, self.drift.size, self.fit.target(system)
        regressors = self.drift.regressors(centres.sites.points, centres.covariates)
        is_large = centres.sites.size > _FEW_SITES and size > 0
        tolerance = self.fit.settings.tolerance
        slack = max(1.0, _FIRST_TOLERANCE / tolerance) if is_large else 1.0
        found, report = solve(np.c_[regressors, rhs], slack * target)
        solved, coefficients = np.hsplit(found, [size])
        if method == "local":  # its inverse is too rough for more than a least-squares trend
            sums = reduce_sum(centres.comm, regressors.T @ np.c_[regressors, rhs])
            trend, covariance = np.linalg.solve(*np.hsplit(sums, [size])), None
            coefficients = coefficients - solved @ trend
        else:
            within, pull = self._repeats()
            covariance = np.linalg.inv(reduce_sum(centres.comm, regressors.T @ solved) + within)
            trend = np.zeros((size, rhs.shape[1]))
            for remaining in range(_MOST_REFINEMENTS, -1, -1):
                step = reduce_sum(centres.comm, regressors.T @ coefficients) + pull - within @ trend
                step = covariance @ step
                trend, coefficients = trend + step, coefficients - solved @ step
                is_first = remaining == _MOST_REFINEMENTS
                left_by_step = slack * (np.abs(step).sum(axis=0).max() + is_first * is_large)
                if left_by_step <= 1 or not (remaining and report["iterations"]):
                    break
                left = rhs - regressors @ trend - system.operator.apply(system.ridge, coefficients)
                more, again = solve(left, target)
                coefficients += more
                report["iterations"] += again["iterations"]
            covariance = (covariance + covariance.T) / 2
        correction = TrendCorrection(trend, covariance)
        self.fit.recorder.checkpoint.keep("trend", correction.described())
        self._correct(correction)
        return coefficients, report

    def _repeats(self) -> tuple[Floats, Floats]:
        """Return what the differences within repeated sites add to the normal equations."""
        assert self.drift
        size, smoothing = self.drift.size, self.fit.settings.smoothing
        if not (self.scatter and smoothing):
            return np.zeros((size, size)), np.zeros((size, 1))
        own, with_values = self.drift.scatter_of(self.scatter)
        return own / smoothing, with_values / self.fit.expansion.units / smoothing

    def _correct(self, correction: TrendCorrection) -> None:
        assert self.drift
        fit, drift, self.correction = self.fit, self.drift, correction
        points, dim = fit.samples.sites.points, fit.samples.sites.local.dim
        fit.residual -= drift.regressors(points, fit.samples.covariates) @ correction.coefficients
        self.detrended = fit.residual.copy()
        affine = drift.basis[: 1 + dim] @ correction.coefficients * fit.expansion.units
        trend = fit.expansion.trend.plus(affine[0], drift.centre[:dim], affine[1:])
        fit.expansion = replace(fit.expansion, trend=trend)
