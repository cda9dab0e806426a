"""Validation of the caller's points and values, in which NaN marks each missing value."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from math import inf
from typing import Any

import numpy as np

from ..arrays import Floats, Indices, scramble
from ..inputs import Shape, checked_points, checked_rows, require_between
from ..io.crs import checked_crs
from ..labels import attributes_of, crs_of
from ..parallel import Comm, collectively, first_row, reduce_max, reduce_sum
from .column_order import Names, first_given, in_common_order
from .weights import checked_weights

# A table before validation: points, values, and a length scale if it is a level of `fit_levels`.
RawTable = tuple[Any, Any, float | None]


@dataclass(frozen=True, eq=False)
class Observations:
    """One rank's rows of a validated table, without those that have no value.

    Attributes
    ----------
    points : ndarray, shape (n, d)
        The sites, in the caller's coordinates.
    values : ndarray, shape (n, m)
        The flattened values, with NaN for each missing one.
    value_shape : tuple of int
        The shape of the value at one point.
    length_scale : float or None
        The level's length scale, for a table that was given to `fit_levels`.
    rows : ndarray or None
        The positions of these rows in the caller's table, or None if nothing is missing.
    missing : int
        The number of missing values on all ranks, including those of the omitted rows.
    names : tuple
        The names of the coordinates and the names of the values; None where the table has none.
    crs, attributes
        The points' reference system, and the attributes of the named columns, as in `Layout`.
    weights, covariates : ndarray or None
        The rows' positive weights, of shape (n,), and further regressors, of shape (n, q).
    """

    points: Floats
    values: Floats
    value_shape: Shape
    length_scale: float | None
    rows: Indices | None
    missing: int
    names: tuple[Names, Names]
    crs: str | None = None
    attributes: dict[str, dict[str, str]] = field(default_factory=dict)
    weights: Floats | None = None
    covariates: Floats | None = None
    covariate_names: Names = None

    @property
    def extras(self) -> tuple[Floats | None, Floats | None]:
        return self.weights, self.covariates

    @classmethod
    def checked(
        cls,
        comm: Comm,
        table: RawTable,
        is_whole: bool,
        names: tuple[Names, Names] = (None, None),
        weights: Any = None,
        covariates: Any = None,
    ) -> "Observations":
        """Validate a table, and omit the rows that lack a coordinate or all values. Collective.

        A row is also omitted if its weight is 0, or if it lacks a covariate.
        With `is_whole`, as for values on a manifold, a row is omitted if any of its entries is
        missing. Named columns are put in the order of `names`, or else in that of the first rank
        that has names.
        """
        given_points, given_values, length_scale = table
        points = checked_points(comm, given_points, may_be_masked=True)
        values, shape = checked_rows(comm, given_values, len(points), "values", may_miss=True)
        points, coordinate_names = in_common_order(comm, given_points, points, names[0], "points")
        values, value_names = in_common_order(comm, given_values, values, names[1], "values")
        names, rows, missing = (coordinate_names, value_names), None, 0
        described = attributes_of(given_points, names[0]) | attributes_of(given_values, names[1])
        covariate_names, lacks_covariate = None, np.zeros(len(points), bool)
        if reduce_max(comm, covariates is not None):
            regressors, _ = checked_rows(comm, covariates, len(points), "covariates", may_miss=True)
            regressors, covariate_names = in_common_order(
                comm, covariates, regressors, None, "covariates"
            )
            described = attributes_of(covariates, covariate_names) | described
            covariates = regressors
            lacks_covariate = np.isnan(covariates).any(axis=1)
        is_used = ~lacks_covariate
        if reduce_max(comm, _has_nan(points) or _has_nan(values) or lacks_covariate.any()):
            is_nan = np.isnan(values) | (np.isnan(points).any(axis=1) | lacks_covariate)[:, None]
            missing = reduce_sum(comm, np.count_nonzero(is_nan))
            is_used = ~(is_nan.any if is_whole else is_nan.all)(axis=1)
            if not reduce_max(comm, is_used.any()):
                what = "values" + " or covariates" * (covariates is not None)
                raise ValueError(f"there is nothing to fit: all {what} are NaN or masked")
        if (weights := checked_weights(comm, weights, is_used)) is not None:
            is_used &= weights > 0
            if not reduce_max(comm, is_used.any()):
                raise ValueError("there is nothing to fit: all weights are 0")
        if missing or reduce_max(comm, not is_used.all()):
            rows = np.flatnonzero(is_used)
            points, values = points[rows], values[rows]
            weights, covariates = (None if a is None else a[rows] for a in (weights, covariates))
        crs, attributes = _common_crs(comm, given_points), first_given(comm, described or None)
        return cls(
            points, values, shape, length_scale, rows, missing, names, crs, attributes or {},
            weights, covariates, covariate_names,
        )  # fmt: skip


def checked_tables(
    comm: Comm,
    tables: Sequence[RawTable],
    is_whole: bool = False,
    weights: Any = None,
    covariates: Any = None,
) -> list[Observations]:
    """Validate one table, or one for each level with the finest last. Collective.

    Named columns are put in the order of the finest level, or else of the first that has names.
    The `weights` and `covariates` belong to the finest.
    """
    finest = Observations.checked(comm, tables[-1], is_whole, (None, None), weights, covariates)
    coarser = []
    for number, table in enumerate(tables[:-1], start=1):
        try:
            coarser.append(level := Observations.checked(comm, table, is_whole, finest.names))
            is_same_dim = level.points.shape[1:] == finest.points.shape[1:]
            if not is_same_dim or level.value_shape != finest.value_shape:
                raise ValueError("its dimension or its values' shape differs from the last level's")
        except ValueError as error:
            raise ValueError(f"level {number}: {error}") from None
        finest = replace(finest, names=level.names)
    return [*coarser, finest]


def checked_triples(comm: Comm, levels: Iterable[Any]) -> list[RawTable]:
    """Validate the `(points, values, length_scale)` triples of `fit_levels`. Collective."""
    with collectively(comm):
        try:
            triples = [(points, values, scale) for points, values, scale in levels]
        except (TypeError, ValueError):
            raise ValueError("levels must be a list of (points, values, length_scale)") from None
        if not triples:
            raise ValueError("there are no levels to fit")
        scales = [require_between("a length scale", scale, 0, inf) for *_, scale in triples]
    if reduce_max(comm, comm.bcast(scales) != scales):
        raise ValueError("the ranks disagree on the number of levels or their length scales")
    return [(*triple[:2], scale) for triple, scale in zip(triples, scales, strict=True)]


def group_by_missing_rows(comm: Comm, tables: Sequence[Observations]) -> list[Indices]:
    """Group the columns whose values are missing in the same rows of all tables. Collective.

    The columns are compared by the sum of the hashes of those rows' numbers.
    """
    width = tables[-1].values.shape[1]
    digests = np.zeros((width, len(tables), 3), np.int64)
    for number, table in enumerate(tables):
        if table.missing:
            count = len(table.values)
            hashes = scramble(first_row(comm, count) + np.arange(count))
            # Each hash is summed in three pieces of 21 bits, so that the sums cannot overflow.
            pieces = (hashes[:, None] >> np.array([0, 21, 42], np.uint64)).astype(np.int64) % 2**21
            digests[:, number] = [pieces[is_nan].sum(axis=0) for is_nan in np.isnan(table.values.T)]
    sets: dict[bytes, list[int]] = {}
    for column, digest in enumerate(reduce_sum(comm, digests)):
        sets.setdefault(digest.tobytes(), []).append(column)
    return [np.array(columns) for columns in sets.values()]


def _common_crs(comm: Comm, points: Any) -> str | None:
    """Return the reference system of the ranks that state one, which must agree. Collective."""
    with collectively(comm):
        own = (stated := crs_of(points)) and checked_crs(stated)
    crs = first_given(comm, own)
    if crs and reduce_max(comm, own not in (None, crs)):
        raise ValueError("the ranks disagree on the coordinate reference system of the points")
    return crs


def _has_nan(array: Floats) -> bool:
    return bool(np.isnan(array.min(initial=0.0)))
