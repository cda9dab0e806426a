"""From the caller's values to points of a manifold."""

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


def for_objects(comm: Comm, manifold: Manifold | None, values: Any) -> Manifold | None:
    """SciPy's rotations tell their manifold. Collective."""
    if not reduce_max(comm, _is_scipy(values)):
        return manifold
    if not isinstance(manifold, Rotations | None):
        raise ValueError(f"rotations are not values on the manifold {type(manifold).__name__}")
    return replace(manifold, form=manifold.form or "scipy") if manifold else Rotations("scipy")


def as_array(manifold: Manifold | None, values: Any) -> Any:
    """SciPy's rotations in the manifold's form; anything else as it is."""
    if _is_scipy(values) and isinstance(manifold, Rotations):
        rows = manifold._decode(np.atleast_2d(values.as_quat()))
        return rows.reshape(-1, 3, 3) if manifold.form == "matrix" else rows
    return values


def as_given(manifold: Manifold, values: Floats) -> Any:
    """Undo `as_array`. Older SciPy has no empty `Rotation`, so none stay an array."""
    if isinstance(manifold, Rotations) and manifold.form == "scipy" and len(values):
        from scipy.spatial.transform import Rotation

        if np.isnan(values).any():
            return Rotation(values, normalize=False)
        return Rotation.from_quat(values)
    return values


def encoded(
    comm: Comm, manifold: Manifold, values: Floats, name_row: Callable[[int], str] | None = None
) -> Floats:
    """The points for (n, m) values, which must be near the manifold. Collective."""
    with collectively(comm):
        points, is_near = manifold._encode(values)
        if not is_near.all():
            row = int(np.argmin(is_near))
            where = name_row(row) if name_row else f"{row_name(comm, row)} of the values"
            entries = ", ".join(f"{entry:.6g}" for entry in values[row, :16])
            raise ValueError(f"{where} is not {manifold._expected()}: it holds {entries}")
    return points


def value_name(comm: Comm, rows: Indices, row: int) -> str:
    """Name a row of those that were kept, by where the caller has it."""
    return f"{row_name(comm, rows[row])} of the values"


def require_on(comm: Comm, manifold: Manifold, table: Observations) -> None:
    """Check a table with missing rows while the places of the others are known. Collective."""
    if table.rows is not None:
        encoded(comm, manifold, table.values, partial(value_name, comm, table.rows))


def distinct_on(
    manifold: Manifold, comm: Comm, points: Floats, values: Floats, partition: Partition | None
) -> tuple[Samples, Repeats]:
    """As `Samples.distinct`, with the values as points of the manifold. Collective."""
    merge = plain_means if isinstance(manifold, Euclidean) else partial(_means_on, manifold)
    return Samples.distinct(comm, points, encoded(comm, manifold, values), partition, merge)


def _means_on(
    manifold: Manifold, points: Floats, firsts: Indices, counts: Indices
) -> tuple[Floats, Floats]:
    means, spreads = plain_means(points, firsts, counts)
    if len(runs := np.flatnonzero(spreads)):
        stencils = Stencils.of_runs(counts[runs])
        differing = points[ranges(firsts[runs], counts[runs])]
        means[runs] = manifold._means(stencils, differing, Averaging())
        distances = manifold.distance(means[runs].repeat(counts[runs], axis=0), differing)
        spreads[runs] = 2 * np.maximum.reduceat(distances, stencils.begins)
    return means, spreads


def _is_scipy(values: Any) -> bool:
    return hasattr(type(values), "as_quat")
