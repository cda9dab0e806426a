"""Evaluation of a model into the rows of an output table."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from ..arrays import Floats
from .estimator import Estimator
from .inspection import is_near_data
from .model import Model

# What is evaluated at points with their covariates, if any: one or more runs of a model's columns.
Quantity = Callable[[Floats, Floats | None], Floats]


def result_rows(
    model: Model[Any],
    points: Floats,
    gradient: bool = False,
    mask: float | None = None,
    quantity: Quantity | None = None,
    further: Quantity | None = None,
    covariates: Floats | None = None,
) -> Floats:
    """Return a row for each point: m values, then with `gradient` d derivatives of each.

    A point with a missing coordinate or covariate gets NaN, and so does a column that has no site
    within the distance `mask`. If `quantity` is given, such as the kriging standard deviation, it
    is evaluated in place of the model's values. The columns of `further` come last. Collective.
    """
    layout = model._fitted.layout
    is_wanted = np.ones(len(points), bool)
    for column in [*points.T, *(() if covariates is None else covariates.T)]:
        is_wanted &= np.isfinite(column)
    if mask is not None:
        if not isinstance(model, Estimator):
            raise ValueError("a mask is for models of scattered data")
        is_near = is_near_data(model, points[is_wanted], mask)
        is_wanted[is_wanted] = is_near.any(axis=1)
    rows = slice(None) if is_wanted.all() else is_wanted
    width, queries = layout.columns, points[rows]
    regressors = None if covariates is None else covariates[rows]
    parts = [(quantity or partial(_values, model))(queries, regressors).reshape(-1, width)]
    owners = [np.arange(width)]  # the value to which each column belongs
    if gradient:
        parts.append(model.gradient(queries).reshape(-1, width * layout.dim))
        owners.append(owners[0].repeat(layout.dim))
    if further:
        parts.append(further(queries, regressors))
        owners.append(np.arange(parts[-1].shape[1]) % width)
    results, start = np.full((len(points), sum(map(len, owners))), np.nan), 0
    for part, own in zip(parts, owners, strict=True):
        if mask is not None and model._fitted.is_split:
            part = np.where(is_near[is_near.any(axis=1)][:, own], part, np.nan)
        results[rows, start : start + len(own)] = part
        start += len(own)
    return results


def _values(model: Any, points: Floats, covariates: Floats | None) -> Floats:
    if covariates is None:
        return model._value_rows(points)
    return model.predict(points, covariates=covariates)
