"""Conversions between the caller's values and points of a manifold."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ...arrays import Floats, Indices, ranges
from ...geometry import Partition
from ...geometry.repeats import Repeats, plain_means
from ...inputs import row_name
from ...manifolds import Manifold, Rotations
from ...manifolds.base import Averaging
from ...manifolds.euclidean import Euclidean
from ...manifolds.stencils import Stencils
from ...parallel import Comm, collectively, reduce_max
from ..observations import Observations
from ..samples import Samples


def infer_manifold(comm: Comm, manifold: Manifold | None, values: Any) -> Manifold | None:
    """Return the manifold, or `Rotations` if the values are a SciPy `Rotation`. Collective."""
    if not reduce_max(comm, _is_scipy(values)):
        return manifold
    if not isinstance(manifold, Rotations | None):
        raise ValueError(f"rotations are not values on the manifold {type(manifold).__name__}")
    return replace(manifold, form=manifold.form or "scipy") if manifold else Rotations("scipy")


def as_array(manifold: Manifold | None, values: Any) -> Any:
    """Return a SciPy `Rotation` as an array in the manifold's form, and other values unchanged."""
    if _is_scipy(values) and isinstance(manifold, Rotations):
        rows = manifold._decode(np.atleast_2d(values.as_quat()))
        return rows.reshape(-1, 3, 3) if manifold.form == "matrix" else rows
    return values


def as_given(manifold: Manifold, values: Floats) -> Any:
    """Invert `as_array`.

    Older SciPy has no empty `Rotation`, so an array without rows stays an array.
    """
    if isinstance(manifold, Rotations) and manifold.form == "scipy" and len(values):
        from scipy.spatial.transform import Rotation

        if np.isnan(values).any():  # SciPy refuses to normalise the NaN of a missing query
            return Rotation(values, normalize=False)
        return Rotation.from_quat(values)
    return values


def encoded(
    comm: Comm, manifold: Manifold, values: Floats, name_row: Callable[[int], str] | None = None
) -> Floats:
    """Return the points for (n, m) values, and refuse any value off the manifold. Collective."""
    with collectively(comm):
        points, is_near = manifold._encode(values)
        if not is_near.all():
            row = int(np.argmin(is_near))
            where = name_row(row) if name_row else f"{row_name(comm, row)} of the values"
            entries = ", ".join(f"{entry:.6g}" for entry in values[row, :16])
            raise ValueError(f"{where} is not {manifold._requirement()}: it holds {entries}")
    return points


def value_name(comm: Comm, rows: Indices, row: int) -> str:
    """Name one of the kept `rows` by its position in the caller's values."""
    return f"{row_name(comm, rows[row])} of the values"


def require_on(comm: Comm, manifold: Manifold, table: Observations) -> None:
    """Refuse values off the manifold in a table with gaps, by the caller's row. Collective."""
    if table.rows is not None:
        encoded(comm, manifold, table.values, partial(value_name, comm, table.rows))


def distinct_on(
    manifold: Manifold,
    comm: Comm,
    points: Floats,
    values: Floats,
    partition: Partition | None,
    weights: Floats | None,
    covariates: Floats | None,
) -> tuple[Samples, Repeats]:
    """Encode the values, and merge repeated sites by their mean on the manifold. Collective."""
    merge = None if isinstance(manifold, Euclidean) else partial(_means_on, manifold)
    values = encoded(comm, manifold, values)
    return Samples.distinct(comm, points, values, partition, weights, covariates, merge)


def _means_on(
    manifold: Manifold, points: Floats, firsts: Indices, counts: Indices, weights: Floats | None
) -> tuple[Floats, Floats]:
    """Return the Karcher mean of each run of points, and a bound on the run's diameter."""
    means, spreads = plain_means(points, firsts, counts, weights)
    if len(runs := np.flatnonzero(spreads)):
        rows = ranges(firsts[runs], counts[runs])
        if weights is not None:
            weights = (weights / np.add.reduceat(weights, firsts).repeat(counts))[rows]
        stencils, differing = Stencils.of_runs(counts[runs], weights), points[rows]
        means[runs] = manifold._means(stencils, differing, Averaging())
        distances = manifold.distance(means[runs].repeat(counts[runs], axis=0), differing)
        spreads[runs] = 2 * np.maximum.reduceat(distances, stencils.begins)
    return means, spreads


def _is_scipy(values: Any) -> bool:
    return hasattr(type(values), "as_quat")
