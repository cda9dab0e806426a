"""Checking and sorting the levels that a caller gives to `fit_levels`."""

from collections.abc import Iterable
from math import inf
from typing import Any

from ..geometry.repeats import Repeats
from ..inputs import checked_samples, require_between
from ..parallel import Comm, collectively, reduce_max
from .embedding import Rescale
from .layout import Layout
from .samples import Samples


def checked_levels(
    comm: Comm, levels: Iterable[Any], lonlat: bool, rescale: Rescale
) -> tuple[Layout, list[tuple[Samples, float]], Repeats]:
    """Each level with its length scale, all on the last level's partition. Collective.

    The layout and the repeats are those of the last level.
    """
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

    layout, points, values = Layout.of(comm, *triples[-1][:2], lonlat, rescale)
    finest, repeats = Samples.distinct(comm, points, values)
    sorted_levels = []
    for number, (points, values, _) in enumerate(triples[:-1], start=1):
        try:
            points, values, value_shape = checked_samples(comm, points, values)
            if (points.shape[1], value_shape) != (layout.dim, layout.value_shape):
                raise ValueError("its dimension or its values' shape differs from the last level's")
            with collectively(comm):
                layout.embedding.require_valid(points)
        except ValueError as error:
            raise ValueError(f"level {number}: {error}") from None
        level, _ = Samples.distinct(comm, layout.embedding(points), values, finest.sites.partition)
        sorted_levels.append(level)
    return layout, list(zip([*sorted_levels, finest], scales, strict=True)), repeats
