"""The rows that `hpcms fit` has read: which of them are usable, and their weights."""

from typing import TypedDict

import numpy as np

from ..arrays import Floats, Indices
from ..io.tables import Selection, labelled, labelled_covariates
from ..methods.holdout import Measurements
from ..parallel import Comm, collectively, first_row, reduce_min, reduce_sum
from .session import say

_LEAST_SIGMA, _GREATEST_SIGMA = 1e-150, 1e150  # their squares are still normal numbers


class InputSummary(TypedDict):
    """The entry `input` of the report.

    `rows` includes the `dropped_rows`, and those include the `zero_weight_rows`. `weights` and
    `sigma` name the column of that option, if it is given.
    """

    rows: int
    dropped_rows: int
    zero_weight_rows: int
    coordinates: list[str]
    values: list[str]
    covariates: list[str]
    weights: str | None
    sigma: str | None


def usable_rows(
    comm: Comm, selection: Selection, rows: Floats, on_manifold: bool
) -> tuple[Floats, InputSummary]:
    """Drop the rows that are of no use to a fit, and summarise the input. Collective.

    Those lack a coordinate, a covariate or all values, or have the weight 0. A point on a manifold
    needs all of its entries, so there a single gap drops the row.
    """
    table, options = selection.table, selection.table.options
    roles = selection.coordinates, selection.values, selection.covariates
    incomplete = np.unique(np.flatnonzero(np.isnan(rows)) // rows.shape[1])
    edges = np.cumsum(list(map(len, roles)))
    lacks_point, is_gap, lacks_covariate, _ = np.hsplit(np.isnan(rows[incomplete]), edges)
    is_useless = lacks_point.any(axis=1) | lacks_covariate.any(axis=1)
    is_useless |= (is_gap.any if on_manifold else is_gap.all)(axis=1)
    useless, weightless = incomplete[is_useless], incomplete[:0]
    if selection.weights:
        _require_weights(comm, selection, rows, useless)
        weightless = np.setdiff1d(np.flatnonzero(rows[:, -1] == 0), useless)
    is_fitted = ~is_useless & ~np.isin(incomplete, weightless)
    counts = [len(rows), len(useless), len(weightless), np.count_nonzero(is_gap[is_fitted])]
    total, lacking, zeros, gaps = map(int, reduce_sum(comm, counts))
    if lacking + zeros == total:
        what = "a coordinate" + ", a covariate" * bool(selection.covariates) + " or a value"
        why = f"{zeros:,} have the weight 0" if zeros else f"all {total:,} lack {what}"
        raise ValueError(f"{table.path} has no rows to fit: {why if total else 'none is left'}")
    say(
        f"{table.path}: {total:,} rows"
        + f"; dropped {lacking:,} with missing values" * (lacking > 0)
        + f"; dropped {zeros:,} with weight 0" * (zeros > 0)
        + f"; {gaps:,} values are missing in rows that have others" * (gaps > 0)
    )
    coordinates, values, covariates = (list(map(table.label, columns)) for columns in roles)
    summary: InputSummary = {
        "rows": total,
        "dropped_rows": lacking + zeros,
        "zero_weight_rows": zeros,
        "coordinates": coordinates,
        "values": values,
        "covariates": covariates,
        "weights": table.label(*selection.weights) if options.weights else None,
        "sigma": table.label(*selection.weights) if options.sigma else None,
    }
    dropped = np.concatenate([useless, weightless])
    return np.delete(rows, dropped, axis=0) if len(dropped) else rows, summary


def measurements_of(selection: Selection, rows: Floats, lonlat: bool) -> Measurements:
    """Split usable rows into the arguments of a fit."""
    weights = rows[:, -1] if selection.weights else None
    if selection.table.options.sigma:
        weights = rows[:, -1] ** -2.0
    points, values = labelled(selection, rows, lonlat)
    return Measurements(points, values, weights, labelled_covariates(selection, rows))


def _require_weights(comm: Comm, selection: Selection, rows: Floats, useless: Indices) -> None:
    """Refuse the first row in use whose weight or sigma is not valid, by its place. Collective."""
    table, given = selection.table, rows[:, -1]
    if table.options.sigma:
        is_valid = (given >= _LEAST_SIGMA) & (given <= _GREATEST_SIGMA)
        rule = f"--sigma needs a positive number, from {_LEAST_SIGMA:g} to {_GREATEST_SIGMA:g}"
    else:
        is_valid, rule = given >= 0, "--weights needs a positive number, or 0 to drop the row"
    is_valid[useless] = True
    bad, first = np.flatnonzero(~is_valid), first_row(comm, len(rows))
    count, reporter = (
        reduce_sum(comm, len(bad)),
        reduce_min(comm, comm.rank if len(bad) else comm.size),
    )
    with collectively(comm):
        if comm.rank == reporter:  # to find a line takes a pass over the file
            row = int(bad[0])
            place = table.place_of(selection.columns, first, row)
            point = zip(map(table.label, selection.coordinates[:3]), rows[row], strict=False)
            at = ", ".join(f"{name} = {number:.10g}" for name, number in point)
            found = "missing or infinite" if np.isnan(given[row]) else f"{given[row]:g}"
            raise ValueError(
                f"{place}: {table.label(*selection.weights)} is {found} at {at}, and {rule}"
                + f"; {count - 1:,} later rows are refused too" * (count > 1)
            )
