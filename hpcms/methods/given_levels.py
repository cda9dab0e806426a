"""Checking and sorting the levels that a caller gives to `fit_levels`."""

from collections.abc import Callable, Iterable
from math import inf
from typing import Any

from ..arrays import Floats
from ..geometry import Partition
from ..geometry.repeats import Repeats
from ..inputs import checked_samples, require_between
from ..parallel import Comm, collectively, reduce_max
from .layout import Layout
from .samples import Samples

Triple = tuple[Any, Any, float]
Distinct = Callable[[Comm, Floats, Floats, Partition | None], tuple[Samples, Repeats]]


def checked_triples(comm: Comm, levels: Iterable[Any]) -> list[Triple]:
    """Points, values and a length scale for each level. Collective."""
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


def sorted_levels(
    triples: list[Triple], layout: Layout, finest: Samples, distinct: Distinct = Samples.distinct
) -> list[tuple[Samples, float]]:
    """Each level with its length scale, on the partition of the `finest`. Collective."""
    comm, levels = finest.comm, []
    for number, (points, values, scale) in enumerate(triples[:-1], start=1):
        try:
            points, values, value_shape = checked_samples(comm, points, values)
            if (points.shape[1], value_shape) != (layout.dim, layout.value_shape):
                raise ValueError("its dimension or its values' shape differs from the last level's")
            with collectively(comm):
                layout.embedding.require_valid(points)
            level, _ = distinct(comm, layout.embedding(points), values, finest.sites.partition)
        except ValueError as error:
            raise ValueError(f"level {number}: {error}") from None
        levels.append((level, scale))
    return [*levels, (finest, triples[-1][2])]
