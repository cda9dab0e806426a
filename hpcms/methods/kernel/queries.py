"""Validation of what a kriging query has besides its coordinates. All functions are collective."""

from typing import Any

import numpy as np

from ...arrays import Floats
from ...inputs import checked_rows, first_few, require_same, row_name
from ...parallel import Comm, collectively, reduce_max
from ..column_order import in_model_order
from ..layout import Layout


def checked_covariates(comm: Comm, layout: Layout, given: Any, count: int) -> Floats:
    """Return the (count, q) covariates in the model's order, where q may be 0."""
    names, is_given = layout.covariate_names, reduce_max(comm, given is not None)
    if not names:
        if is_given:
            raise ValueError("the model was fitted without covariates")
        return np.empty((count, 0))
    if not is_given:
        raise ValueError(
            f"the model's trend has covariates ({first_few(names)}), so it needs them at the query "
            "points too: use predict(x, covariates=...)"
        )
    given = in_model_order(comm, given, names if layout.has_covariate_names else None, "covariates")
    rows, _ = checked_rows(comm, given, count, "covariates", "queries", may_miss=True)
    if rows.shape[1] != len(names) and reduce_max(comm, count):
        raise ValueError(f"covariates must have shape (n, {len(names)}), not (n, {rows.shape[1]})")
    return rows.reshape(count, len(names))


def noise_factors(comm: Comm, layout: Layout, noise: bool, weights: Any, count: int) -> Floats:
    """Return the multiple of the nugget that each query's variance includes."""
    require_same(comm, noise)
    if not reduce_max(comm, weights is not None):
        return np.full(count, noise / layout.typical_weight)
    if not noise:
        raise ValueError("weights are those of new measurements, so they go with noise=True")
    if np.isscalar(weights):
        weights = np.full(count, weights)
    rows, shape = checked_rows(comm, weights, count, "weights", "queries", may_miss=True)
    with collectively(comm):
        if rows.shape[1] != 1:
            raise ValueError(f"weights must have one number for each query, not the shape {shape}")
        if len(bad := np.flatnonzero(rows <= 0)):
            where = row_name(comm, bad[0])
            raise ValueError(f"weights must be positive, but {where} holds {rows[bad[0], 0]:g}")
    return 1 / rows[:, 0]
