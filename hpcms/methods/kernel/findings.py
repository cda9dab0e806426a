"""The report of a Gaussian process in the terms of geostatistics, and its warnings."""

from math import isfinite, log, pi

import numpy as np

from ...arrays import Floats
from ...errors import ConvergenceError, FitWarning, warn
from ...geometry import Nesting
from ...geometry.footprints import nearest_earlier, ordering_keys
from ...geometry.repeats import Repeats
from ...inputs import first_few
from ...kernels import Kernel, Matern, NestedMatern
from ...linalg.dense_cholesky import DenseCholesky
from ...parallel import allgather_rows, reduce_sum
from ..records import CovariateReport, StructureReport
from ..samples import Samples
from ..solver.cost_model import DENSE_POINTS
from .conditioning import ConditioningSets
from .estimation import NO_CORRELATION
from .process import Process

_PRACTICAL = 0.05  # the correlation at the practical range
_ROWS_PER_LEVEL, _NEIGHBOURS = 200, 50  # of the sample that estimates a large determinant
_FEW_SITES = 10


def structures_of(kernel: Kernel, dim: int) -> list[StructureReport]:
    """Return the smoothness, the range and the share of the sill of each nested structure."""
    parts: list[tuple[Kernel, float]] = [(kernel, 1.0)]
    if isinstance(kernel, NestedMatern):
        parts = [(kernel.first, kernel.share), (kernel.second, round(1 - kernel.share, 12))]
    return [
        {
            "smoothness": part.nu if isinstance(part, Matern) else None,
            "range": part.length_scale,
            "practical_range": float(f"{part._profile(dim).distance_at(_PRACTICAL):.4g}"),
            "share": share,
        }
        for part, share in parts
    ]


def effects_of(process: Process, names: list[str]) -> list[CovariateReport]:
    """Return each covariate's coefficient for each column, with its standard error."""
    rows = process.drift.basis[len(process.drift.basis) - len(names) :]
    spreads = np.full(len(names), np.nan)
    if process.trend_covariance is not None:
        spreads = np.sqrt(np.abs(((rows @ process.trend_covariance) * rows).sum(axis=1)))
    errors = np.outer(spreads, process.widening * process.amplitudes)
    return [
        {"name": name, "coefficient": as_json(effect), "standard_error": as_json(error)}
        for name, effect, error in zip(names, process.effects, errors, strict=True)
    ]


def log_likelihoods(
    centres: Samples,
    nesting: Nesting,
    repeats: Repeats,
    kernel: Kernel,
    smoothing: float,
    amplitudes: Floats,
    norms: Floats,
) -> list[float | None]:
    """Return each column's log-likelihood at the fitted trend. Collective.

    `norms` are the roots of (f - p)ᵀ (A + λW⁻¹)⁻¹ (f - p), over all rows.
    """
    count = centres.sites.size
    try:
        logarithm = _log_determinant(centres, nesting, kernel, smoothing)
    except ConvergenceError:  # an iteration may solve a matrix that has no Cholesky factor
        return [None] * len(amplitudes)
    if repeats.scatter and smoothing:
        count += repeats.rows
        logarithm += repeats.rows * log(smoothing) - repeats.scatter.log_shares
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        scaled = count * (log(2 * pi) + 2 * np.log(amplitudes)) + (norms / amplitudes) ** 2
    return as_json(-(logarithm + scaled) / 2)


def warn_of_undetermined(names: list[str], constant: list[str], sites: int, of: str) -> None:
    """Warn if the data leave the model as a whole open, and not just one parameter."""
    if constant:
        warn(
            f"the trend alone explains {first_few(constant)}, so no sill, range or nugget could be "
            "estimated, and the standard deviation is 0",
            FitWarning,
        )
    elif sites < _FEW_SITES:
        warn(
            f"{sites} sites are too few to estimate the sill, the range and the nugget{of}, so the "
            "standard deviations are rough. Give them if they are known",
            FitWarning,
        )
    elif NO_CORRELATION in names:
        warn(
            f"the values{of} show no significant spatial correlation beyond their trend, so no "
            "range or smoothness could be estimated, and the predictions stay near the trend",
            FitWarning,
        )


def as_json(numbers: Floats) -> list[float | None]:
    return [float(number) if isfinite(number) else None for number in numbers]


def _log_determinant(centres: Samples, nesting: Nesting, kernel: Kernel, smoothing: float) -> float:
    """Return that of A + λW⁻¹: exactly for few sites, and else by Vecchia's approximation."""
    sites, comm, weights = centres.sites, centres.comm, centres.all_weights
    if sites.size <= DENSE_POINTS:
        points, ridges = (allgather_rows(comm, a) for a in (sites.points, smoothing / weights))
        factor = DenseCholesky(comm, points, kernel._profile(sites.local.dim), ridges)
        return float(2 * np.log(factor.diagonal).sum())
    rows, counts = nesting.sample(sites, _ROWS_PER_LEVEL)
    found = nearest_earlier(sites, _NEIGHBOURS, ordering_keys(sites, nesting), rows)
    _, variances = ConditioningSets.of(found, weights, weights[:, None]).kriged(kernel, smoothing)
    # The nuggets' own logarithms are known for all sites, so only the rest is sampled.
    nuggets = smoothing / weights if smoothing else np.ones(len(weights))
    rest = np.log(np.maximum(variances + smoothing / weights[rows], 1e-16) / nuggets[rows])
    total, count, known = reduce_sum(comm, [counts @ rest, counts.sum(), np.log(nuggets).sum()])
    return float(known + sites.size * total / count)
