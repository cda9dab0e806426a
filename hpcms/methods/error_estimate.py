"""Two ways to estimate a fit's error between its sites, at almost no cost. Both are collective."""

from collections.abc import Sequence

import numpy as np

from ..arrays import Floats
from ..geometry import ClusterTree, Nesting
from ..geometry.footprints import nearest_others, nearest_to
from ..geometry.probes import distances_to, probes_among
from ..kernels import Kernel
from ..linalg.local import LocalFunctions, usual_neighbours
from ..parallel import allgather_rows, column_norms, reduce_sum

_PROBES = 1024  # enough to meet the widest gaps, where most of a smooth field's error lies
# The sites that a level lacks err as if they all lay this part of its fill distance from it.
_TYPICAL_DISTANCE = 0.6
_HIGHEST_ORDER = 4.0  # of convergence: that of cubic polynomials, the best of the methods
_ROWS_PER_LEVEL = (64, 300)  # between these, the neighbours of the rows are a tenth of the sites


def from_levels(
    sites: ClusterTree,
    levels: Sequence[tuple[float, Sequence[float]]],
    are_thinned: bool,
    reach: float,
) -> Floats:
    """Estimate each column's RMS error from the levels' fill distances and errors at unseen sites.

    The levels tell how the error grows with the distance from the data. That law is interpolated
    in logarithms, and averaged over the distances that places between the sites have from them.
    Regular sites leave no level at those short distances. There the law goes on at its last order
    of convergence; or at twice that if the levels `are_thinned` at random, and so are irregular.
    All distances count `reach` times their length.
    """
    by_distance = dict(levels)  # of levels with one fill distance, the last counts
    fills = sorted(by_distance)
    known = np.log(_TYPICAL_DISTANCE * np.array(fills))
    errors = np.log(np.maximum([by_distance[fill] for fill in fills], 1e-100))
    distances = allgather_rows(sites.comm, distances_to(sites, probes_among(sites, _PROBES)))
    wanted = np.log(np.maximum(reach * np.sort(distances), 1e-300))
    places = np.interp(wanted, known, np.arange(len(known)))
    below, shares = places.astype(np.intp), (places % 1)[:, None]
    found = (1 - shares) * errors[below] + shares * errors[np.minimum(below + 1, len(known) - 1)]
    if span := min(2, len(known) - 1):  # two steps even out the levels' chance
        orders = np.clip((errors[span] - errors[0]) / (known[span] - known[0]), 0, _HIGHEST_ORDER)
        found += np.minimum(wanted - known[0], 0)[:, None] * (1 + are_thinned) * orders
    return np.sqrt(np.exp(2 * found).mean(axis=0))


def by_leave_one_out(
    sites: ClusterTree,
    nesting: Nesting,
    kernel: Kernel,
    ridge: float,
    values: Floats,
    coefficients: Floats | None,
    site_weights: Floats | None = None,
) -> Floats:
    """Estimate each column's RMS error of a one-level fit by leave-one-out at a sample of sites.

    `values` are those that the kernel has fitted. If the fit has solved for exactly these sites, it
    passes its `coefficients`. Rippa's formula c_i / B_ii then needs only the diagonal B_ii of the
    inverse from the neighbours, and not the whole prediction. A site's nugget is `ridge` over its
    weight.
    """
    comm, count = sites.comm, usual_neighbours(sites.local.dim)
    per_level = int(np.clip(sites.size // (10 * count), *_ROWS_PER_LEVEL))
    rows, weights = nesting.sample(sites, per_level)
    footprints = nearest_others(sites, count, rows)
    ridges = ridge / (np.ones(len(values)) if site_weights is None else site_weights)
    basis = LocalFunctions.solve(footprints, kernel, "newton", ridges, ridges[rows])
    if coefficients is None:
        errors = basis.combined(footprints.spread(values, rows)) / basis.diagonal[:, None]
    else:
        errors = coefficients[rows] / basis.diagonal[:, None] ** 2
    # The errors of poor sites count as if they had a typical site's noise.
    trust = np.ones(len(values)) if site_weights is None else np.minimum(site_weights, 1)
    squares = reduce_sum(comm, weights * trust[rows] @ errors**2) / reduce_sum(comm, weights.sum())

    # Leaving a site out of a regular grid makes a wider gap than any query lies in.
    probes = nearest_to(sites, probes_among(sites, 2 * per_level), count)
    at_probes = LocalFunctions.solve(probes, kernel, "newton", ridges, ridge).diagonal
    logarithms = [np.log(at_probes).sum(), weights @ np.log(basis.diagonal)]
    means = reduce_sum(comm, logarithms) / reduce_sum(comm, [len(at_probes), weights.sum()])
    # That matters only as far as the neighbours explain a value at all, so not for noise.
    variances = column_norms(comm, values * np.sqrt(trust)[:, None]) ** 2 / sites.size
    explained = np.clip(1 - squares / np.maximum(variances, 1e-300), 0, 1)
    return np.sqrt(squares) * min(1.0, np.exp(means[1] - means[0])) ** explained
