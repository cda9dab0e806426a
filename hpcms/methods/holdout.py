"""Hold-out validation: the errors of a model on rows that were left out of its fit."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import pi, sqrt
from typing import Any, TypedDict

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import erf

from ..arrays import Array, Floats, Mask
from ..errors import ConvergenceError, FitWarning, warn
from ..inputs import require_between, require_same
from ..labels import LabelledArray
from ..parallel import Comm, collective_call, collectively, reduce_max, reduce_sum
from .blocks import Tiling, checked_sides, first_blocks
from .estimator import Estimator
from .identity import row_hashes
from .kernel import KernelInterpolator
from .observations import Observations
from .quasi import QuasiInterpolator
from .quasi.values import as_array, infer_manifold
from .rescaling import embedding_of_points

_INTERVAL = 1.959963984540054  # standard deviations on each side hold 95 % of a Gaussian

Blocks = bool | float | Sequence[float] | None


class ErrorSummary(TypedDict):
    """The entry `leave_one_out` of a report, and a part of the entry `holdout`.

    The three scalar errors are taken over all columns together. In `rmse_by_value`, a column
    without any held-out value has None.
    """

    rows: int
    rmse: float
    mean_absolute: float
    largest: float
    rmse_by_value: list[float | None]


@collective_call
def validate(
    model: Estimator,
    points: ArrayLike,
    values: Any,
    *,
    holdout: float = 0.1,
    blocks: Blocks = None,
    weights: ArrayLike | None = None,
    covariates: ArrayLike | None = None,
) -> dict[str, Any]:
    """Fit a copy of an estimator to most of the data, and score it on the rest. Collective.

    This is what ``hpcms fit --holdout`` does. The rows are chosen by a hash of their site or their
    block, so the choice depends on neither their order nor the number of ranks, and all rows of a
    site stay together.

    Parameters
    ----------
    model : MultiscaleInterpolator, KernelInterpolator or QuasiInterpolator
        The estimator whose settings are tried. It is left as it is, fitted or not.
    points : (n, d) array_like
        This rank's share of the sites.
    values : (n, ...) array_like
        The values there. NaN and masked entries are missing.
    holdout : float, default 0.1
        The fraction of the rows to leave out, roughly.
    blocks : True, float or (d,) array_like, optional
        Leave out whole squares or cubes, which tests the model in gaps, and not single sites.
        Numbers are their sides, in the coordinates' units; with `lonlat`, in degrees of arc. True
        takes 1/40 of the data's longest side, or more if a block would hold fewer than four sites.
    weights : (n,) array_like, optional
        Each row's weight, as for `fit`.
    covariates : (n, q) array_like, optional
        The regressors of a `KernelInterpolator`'s trend, as for `fit`.

    Returns
    -------
    dict
        The same on all ranks: the number of held-out `rows`, the sides of the `blocks` or None,
        and the unweighted errors `rmse`, `mean_absolute` and `largest` of all columns together.
        A `KernelInterpolator` adds the mean continuous ranked probability score `crps`, and the
        `coverage` of its 95 % intervals, both for a new measurement of the row's own weight.
        `rmse_by_value`, `crps_by_value` and `coverage_by_value` have an entry for each column.

    Raises
    ------
    ValueError
        If the data or an argument are invalid, or no row is left to fit or to score.
    ConvergenceError
        If the fit fails.

    Notes
    -----
    For an error e and a standard deviation σ, with z = e / σ, the CRPS of a Gaussian forecast is
    σ (z (2Φ(z) − 1) + 2φ(z) − 1/√π). It is in the values' unit, and lower is better.

    References
    ----------
    Gneiting and Raftery, "Strictly proper scoring rules, prediction, and estimation".

    Examples
    --------
    >>> import numpy as np
    >>> import hpcms
    >>> points = hpcms.halton(600)
    >>> values = np.sin(3 * points).prod(axis=1) + np.random.default_rng(0).normal(0, 0.1, 600)
    >>> model = hpcms.KernelInterpolator(hpcms.Matern(2.5), smoothing="auto")
    >>> scores = hpcms.validate(model, points, values, holdout=0.2, blocks=0.1)
    >>> round(scores["rmse"], 1), scores["coverage"] > 0.85
    (0.1, True)
    """
    if not isinstance(model, Estimator):
        raise ValueError(f"validate needs an estimator of scattered data, not {model!r}")
    comm = model.comm
    with collectively(comm):
        holdout = require_between("holdout", holdout, 0, 1)
        if covariates is not None and not isinstance(model, KernelInterpolator):
            raise ValueError("only a KernelInterpolator takes covariates")
    copy: Any = model.__sklearn_clone__()
    manifold = None
    if isinstance(copy, QuasiInterpolator):
        copy.manifold = manifold = infer_manifold(comm, copy.manifold, values)
        values = as_array(manifold, values)
    table = Observations.checked(
        comm, (points, values, None), manifold is not None, (None, None), weights, covariates
    )
    seen, unseen = HoldOut.split(copy, Measurements.of(table), holdout, blocks)
    del table
    return unseen.summary(copy.fit(seen.points, seen.values, **seen.extras))


@dataclass(frozen=True, eq=False)
class Measurements:
    """A rank's usable rows, as a fit takes them. The arrays may have labels."""

    points: Floats
    values: Floats
    weights: Floats | None = None
    covariates: Floats | None = None

    @classmethod
    def of(cls, table: Observations) -> "Measurements":
        attrs = table.attributes | ({"crs": table.crs} if table.crs else {})
        values, covariates = table.values.reshape(-1, *table.value_shape), table.covariates
        return cls(
            LabelledArray(table.points, table.names[0], attrs),
            LabelledArray(values, table.names[1], table.attributes),
            table.weights,
            None if covariates is None else LabelledArray(covariates, table.covariate_names),
        )

    @property
    def extras(self) -> dict[str, Any]:
        """The keywords for the weights and the covariates, if there are any."""
        given = {"weights": self.weights, "covariates": self.covariates}
        return {name: array for name, array in given.items() if array is not None}

    def only(self, is_kept: Mask) -> "Measurements":
        extras = {name: array[is_kept] for name, array in self.extras.items()}
        return Measurements(self.points[is_kept], self.values[is_kept], **extras)


@dataclass(frozen=True, eq=False)
class HoldOut:
    """The rows that are left out of a fit, and the sides of their blocks, if they have any."""

    rows: Measurements
    sides: list[float] | None

    @classmethod
    def split(
        cls, model: Estimator, data: Measurements, fraction: float, blocks: Blocks
    ) -> tuple[Measurements, "HoldOut"]:
        """Return the rows to fit, and about `fraction` of all rows to score on. Collective."""
        comm, points, sides = model.comm, np.asarray(data.points), None
        is_switch = blocks is None or isinstance(blocks, bool | np.bool_)
        with collectively(comm):
            sides = None if is_switch else checked_sides(blocks, points.shape[1])
        require_same(comm, (fraction, bool(blocks) if sides is None else sides.tolist()))
        if is_switch and not blocks:
            is_out = row_hashes(points) / 2.0**64 < fraction  # the 64-bit hashes are uniform
        else:
            embedding_of_points(comm, points, model.lonlat, None)  # refuses what are not degrees
            tiling = Tiling.of(comm, points, model.lonlat)
            sides = tiling.usual_sides(model.rescale) if sides is None else sides
            is_out = first_blocks(comm, tiling.hashes(sides), fraction)
        held, total = reduce_sum(comm, [np.count_nonzero(is_out), len(points)])
        if held in (0, total):
            why = ", as all lie in one block" * (sides is not None)
            raise ValueError(
                f"holding out {fraction:g} of {total:,} rows leaves one side empty{why}"
            )
        return data.only(~is_out), cls(data.only(is_out), None if sides is None else sides.tolist())

    def summary(self, model: Estimator) -> dict[str, Any]:
        """Score a model that was fitted to the other rows. Collective."""
        comm, rows = model.comm, self.rows
        points, values = np.asarray(rows.points), np.asarray(rows.values)
        if not isinstance(model, KernelInterpolator):
            return {**held_out_errors(model, points, values), "blocks": self.sides}
        shape = -1, model._fitted.layout.columns
        errors = np.abs(model.predict(points, covariates=rows.covariates) - values).reshape(shape)
        summary = {**summarise_errors(comm, errors), "blocks": self.sides}
        try:
            deviations = model.standard_deviation(points, noise=True, **rows.extras)
        except ConvergenceError as error:  # the errors and the fit are still of use
            warn(f"the hold-out has no CRPS and no coverage, since {error}", FitWarning)
            return summary
        return summary | _forecast_scores(comm, errors, deviations.reshape(shape))


def held_out_errors(model: Estimator, points: Floats, values: Array) -> ErrorSummary:
    """Summarise the model's errors at `points`; on a manifold they are distances. Collective."""
    columns = values.reshape(-1, model._fitted.layout.columns)
    return summarise_errors(model.comm, model._errors(points, columns))


def summarise_errors(comm: Comm, errors: Floats) -> ErrorSummary:
    """Summarise the (n, m) absolute errors of all ranks, skipping NaN entries. Collective."""
    counts = reduce_sum(comm, np.count_nonzero(~np.isnan(errors), axis=0))
    errors, total = np.where(np.isnan(errors), 0.0, errors), max(1, counts.sum())
    squares = reduce_sum(comm, np.square(errors).sum(axis=0))
    return {
        "rows": reduce_sum(comm, len(errors)),
        "rmse": float(np.sqrt(squares.sum() / total)),
        "mean_absolute": float(reduce_sum(comm, errors.sum()) / total),
        "largest": reduce_max(comm, errors.max(initial=0.0)),
        "rmse_by_value": [sqrt(s / n) if n else None for s, n in zip(squares, counts, strict=True)],
    }


def gaussian_crps(errors: Floats, deviations: Floats) -> Floats:
    """Return the CRPS of Gaussian forecasts. Without any spread it is the absolute error."""
    with np.errstate(divide="ignore", over="ignore", invalid="ignore"):
        z = np.where(errors == 0, 0.0, errors / deviations)
        density = np.exp(-(z**2) / 2) / sqrt(2 * pi)
    return errors * erf(z / sqrt(2)) + deviations * (2 * density - 1 / sqrt(pi))


def _forecast_scores(comm: Comm, errors: Floats, deviations: Floats) -> dict[str, Any]:
    """Return the mean CRPS and the coverage, of all columns and of each. Collective."""
    is_known = ~np.isnan(errors + deviations)
    counts, scores = reduce_sum(comm, np.count_nonzero(is_known, axis=0)), dict[str, Any]()
    each = {"crps": gaussian_crps(errors, deviations), "coverage": errors <= _INTERVAL * deviations}
    for name, rows in each.items():
        sums = reduce_sum(comm, np.where(is_known, rows, 0.0).sum(axis=0))
        scores[name] = float(sums.sum() / counts.sum()) if counts.any() else None
        pairs = zip(sums, counts, strict=True)
        scores[f"{name}_by_value"] = [float(s / n) if n else None for s, n in pairs]
    return scores
