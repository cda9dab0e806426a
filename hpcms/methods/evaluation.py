"""Evaluation of a model into the rows of an output table."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..arrays import Floats
from .estimator import Estimator
from .inspection import is_near_data
from .model import Model


def result_rows(
    model: Model[Any],
    points: Floats,
    gradient: bool = False,
    mask: float | None = None,
    quantity: Callable[[Floats], Floats] | None = None,
) -> Floats:
    """Return a row for each point: m values, then with `gradient` d derivatives of each.

    A point with a missing coordinate gets NaN, and so does a column that has no site within the
    distance `mask`. If `quantity` is given, such as the kriging standard deviation, it is evaluated
    in place of the model's values. Collective.
    """
    layout = model._fitted.layout
    is_wanted = np.ones(len(points), bool)
    for coordinate in points.T:
        is_wanted &= np.isfinite(coordinate)
    if mask is not None:
        if not isinstance(model, Estimator):
            raise ValueError("a mask is for models of scattered data")
        is_near = is_near_data(model, points[is_wanted], mask)
        is_wanted[is_wanted] = is_near.any(axis=1)
    rows = slice(None) if is_wanted.all() else is_wanted
    width = layout.columns
    results = np.full((len(points), width * (1 + layout.dim * gradient)), np.nan)
    results[rows, :width] = (quantity or model._value_rows)(points[rows]).reshape(-1, width)
    if gradient:
        results[rows, width:] = model.gradient(points[rows]).reshape(-1, width * layout.dim)
    if mask is not None and model._fitted.is_split:
        is_far = ~is_near[is_near.any(axis=1)]
        is_far = np.hstack([is_far, is_far.repeat(layout.dim * gradient, axis=1)])
        results[rows] = np.where(is_far, np.nan, results[rows])
    return results
