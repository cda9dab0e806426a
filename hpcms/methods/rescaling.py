"""The choice of the embedding that the arguments `rescale` and `lonlat` ask for."""

from collections.abc import Callable, Mapping
from dataclasses import asdict

import numpy as np

from ..arrays import Floats, Indices, evenly_chosen
from ..geometry import ClusterTree
from ..io.checkpoint import Checkpoint
from ..io.geography import require_lonlat_first
from ..manifolds import Manifold
from ..parallel import Comm, bounds_of, collectively, reduce_max, reduce_min
from .anisotropy import learned_metric, windows_of
from .embedding import Embedding, Rescale
from .observations import Observations
from .samples import Samples

_WINDOW_SITES = 800  # more sites resolve finer detail, but the neighbour search is quadratic
_MOST_COLUMNS = 4  # the columns from which a metric is learned; the time is linear in their number
_ROUNDING = 1e-12  # an extent below this fraction of a coordinate's magnitude is rounding error


def embedding_for(
    table: Observations, lonlat: bool, rescale: Rescale, manifold: Manifold | None, kept: Checkpoint
) -> Embedding:
    """Return the embedding for the data. Collective.

    An embedding that is learned, for `rescale="fit"`, is stored in the checkpoint and is read
    from there on a restart.
    """
    comm = kept.comm
    if lonlat and table.points.shape[1] > 1 and (names := table.names[0]):
        require_lonlat_first(names)
    if rescale != "fit":
        return embedding_of_points(comm, table.points, lonlat, rescale)
    plain = embedding_of_points(comm, table.points, lonlat, None)

    def learned() -> Embedding:
        metric = _metric(comm, plain(table.points), table.values, plain.tied, manifold)
        return Embedding.with_metric(lonlat, metric)

    return Embedding(**kept.remembered("embedding", lambda: asdict(learned())))


def embedding_of_points(comm: Comm, points: Floats, lonlat: bool, rescale: Rescale) -> Embedding:
    """Return the embedding for any `rescale` but "fit", which needs values. Collective."""
    dim = points.shape[1]
    if lonlat and dim < 2:
        raise ValueError("lonlat needs two coordinates: longitude and latitude")
    plain = Embedding(lonlat, [1.0] * dim)
    with collectively(comm):
        plain.require_valid(points)
    if rescale is None:
        return plain
    if isinstance(rescale, str):
        extents = extents_of(bounds_of(comm, plain(points)), lonlat)
        return Embedding(lonlat, extents[lonlat:].tolist())
    if isinstance(rescale, Mapping):
        return Embedding.with_axes(lonlat, dim, rescale)
    if len(rescale) != dim:
        raise ValueError(f"rescale has {len(rescale)} numbers for {dim} coordinates")
    if lonlat and rescale[0] != rescale[1]:
        raise ValueError("with lonlat, longitude and latitude must be rescaled alike")
    return Embedding(lonlat, list(rescale))


def extents_of(bounds: Floats, lonlat: bool) -> Floats:
    """Return the sides of the bounding box `bounds` of embedded points.

    With `lonlat`, the sphere's three coordinates all get the longest of their sides. A constant
    coordinate gets the longest side of all.
    """
    extents = np.ptp(bounds, axis=0)
    extents[extents <= _ROUNDING * np.abs(bounds).max(axis=0)] = 0
    if lonlat:
        extents[:3] = extents[:3].max()
    return np.where(extents > 0, extents, extents.max() or 1.0)


def plain_numbers(manifold: Manifold | None) -> Callable[[Floats], Floats]:
    """Return a function that maps rows of values to real columns that are as smooth as they are.

    For values on a manifold, the columns are the squared distances from the first two values.
    """
    if manifold is None:
        return np.asarray

    def squared_distances(values: Floats) -> Floats:
        points, is_valid = manifold._encode(values)
        if not (len(points) and is_valid.all()):  # the fit itself reports the invalid row
            return np.empty((len(points), 0))
        anchors = [np.tile(point, (len(points), 1)) for point in points[:2]]
        return np.column_stack([manifold.distance(anchor, points) for anchor in anchors]) ** 2

    return squared_distances


def _metric(
    comm: Comm, points: Floats, values: Floats, tied: int, manifold: Manifold | None
) -> Floats:
    """Learn the metric of a geometric anisotropy from windows of the data. Collective."""
    extents = extents_of(bounds_of(comm, points), bool(tied))
    if manifold is None:
        values = values[:, varying_columns(comm, values)]
    # Dividing by the extents makes consecutive sites a compact window, whatever the units are.
    samples = Samples(*ClusterTree.build(comm, points / extents, values))
    regions = windows_of(samples, extents, tied, _WINDOW_SITES, plain_numbers(manifold), extents)
    with collectively(comm):
        windows = [window for region in regions for window in region]
        metric = learned_metric(windows) if windows else np.eye(len(extents))
    return comm.bcast(metric)  # processors may round differently


def varying_columns(comm: Comm, values: Floats) -> Indices:
    """Return a few columns that are not constant, or else the first column. Collective."""
    lowest = reduce_min(comm, np.fmin.reduce(values, initial=np.inf))
    highest = reduce_max(comm, np.fmax.reduce(values, initial=-np.inf))
    varying = np.flatnonzero(lowest < highest)
    return evenly_chosen(varying, _MOST_COLUMNS) if len(varying) else np.arange(1)
