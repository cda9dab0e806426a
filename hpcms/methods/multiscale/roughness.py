"""How rough the data are at each level's spacing, judged at the sites that the level lacks.

Those sites lie in the level's gaps, which double from level to level. So they tell how a kernel
does at every distance from the data, where sites held out among the others tell only of the
shortest. The calls are collective, and choose the same on any number of ranks.
"""

from collections.abc import Callable

import numpy as np

from ...arrays import Floats, Indices, Mask
from ...geometry import Nesting
from ...geometry.footprints import nearest_earlier, nearest_to, ordering_keys
from ...kernels import Kernel
from ...linalg.local import LocalFunctions
from ...parallel import reduce_sum
from ..samples import Samples
from .level_plan import KERNELS, LevelPlan, half_level
from .tuning import SMOOTH

_NEIGHBOURS = (6, 12, 20)  # of a trial site in 1, 2 and 3 dimensions; they screen off the rest
MOST_AXES = len(_NEIGHBOURS)
_TRIAL_OVERLAP = 8.0  # the same for all kernels, and about what the levels will have
# A level has trial sites for this share of all sites, within these bounds. The fewest give the
# ratio of two kernels' mean squared errors to about 2 %.
_TRIAL_SHARE, _TRIAL_SITES = 1 / 64, (1024, 4096)
_THINNEST = 1e-3  # a local plane has no slope along axes with less of the sites' variance
_ROUNDING = 1e-9  # errors below this part of the values' spread count as equal

# Roughness changes slowly with scale, so a level's trials count this much at the next level. That
# one has three to four times as many sites, so coarse levels with few trials follow finer ones.
_POOLING = 0.3
# A smoother kernel costs more and can overshoot in gaps. It must lower the mean squared error by
# this share, after this many standard errors are taken off its gain.
_LEAST_GAIN, _STANDARD_ERRORS = 0.005, 1.5
# In a small cloud, a few sites at the edge can hide the smooth kernel's gain in that doubt. It is
# taken anyway if it is no worse on average, and leaves this share of a typical squared error.
_TYPICAL_GAIN = 2 / 3
# The kernel between suits errors of order 1, and the smooth one those of order 1.5. Where they fall
# that fast, a coarse level's cusps would outlast the finer levels, which its trials cannot see.
_SMOOTH_ORDER = 1.25
# Finer levels overwrite a coarse one as far as they reach, so its kernel shows only in gaps, from
# about 4h on. It takes the choice made at that distance, lest it carry short slopes across a gap.
_REACH_OCTAVES = 2
# The error at a typical site falls at an order of 1.5 to 3 on a piecewise smooth function, and of
# at most 1.25 on a random field that wants any kernel but the smooth one.
_TYPICAL_ORDER = 1.4

_NOISE_SITES = 2**16  # many, because gross errors at a few sites make most of a survey's noise
_FEWEST_PAIRS = 100  # at each distance; with fewer, the nugget's share is uncertain by over 0.2
# Levels take half of the measures against noise from the first of these nugget shares, and all from
# the second. Below both lie fields that are merely rougher than a Brownian surface.
_NOISY_SHARES = (0.25, 0.5)


def plans_for(
    samples: Samples, nesting: Nesting, validated: Callable[[Indices], list[Kernel]]
) -> list[LevelPlan]:
    """Return each column's plan, given values without their trend and in units of their spread.

    A function that is smooth but for a peak, a kink or a jump has all its error at a few sites,
    too few for the trials. `validated` returns one kernel for all levels of each such column.
    """
    kernels, is_mostly_smooth = _best_kernels(samples, nesting)
    if len(columns := np.flatnonzero(is_mostly_smooth)):
        kernels[:, columns] = [KERNELS.index(kernel) for kernel in validated(columns)]
    noise = np.searchsorted(_NOISY_SHARES, _nugget_shares(samples, nesting)) / len(_NOISY_SHARES)
    noise[is_mostly_smooth | (kernels[half_level(nesting)] > 0)] = 0  # noise would not look smooth
    return [LevelPlan(k, n) for k, n in zip(kernels.T.tolist(), noise.tolist(), strict=True)]


def _best_kernels(samples: Samples, nesting: Nesting) -> tuple[Indices, Mask]:
    """Return the place in `KERNELS` for each level and column, and the mostly smooth columns."""
    sites, every = samples.sites, np.arange(len(nesting.sizes))
    rows, _ = nesting.sample(sites, int(np.clip(_TRIAL_SHARE * sites.size, *_TRIAL_SITES)))
    tried = every[:-1][: nesting.last_without_twins() + 1]
    counts = np.zeros(len(tried))
    shape = len(tried), len(KERNELS), samples.values.shape[1]
    logarithms, variances, typical = np.zeros((3, *shape))
    for level in tried:
        lacked = rows[nesting.first_levels[rows] == level + 1]
        squares = _trial_errors(samples, nesting, level, lacked) ** 2 + _ROUNDING**2
        counts[level] = count = reduce_sum(sites.comm, len(lacked))
        means = reduce_sum(sites.comm, squares.sum(axis=0)) / count
        typical[level] = reduce_sum(sites.comm, np.log(squares).sum(axis=0)) / count
        squares /= means
        # The variance of a ratio's logarithm, by the delta method. Heavy tails make it large.
        paired = np.square(squares - squares[:, :1]).sum(axis=0)
        logarithms[level] = np.log(means)
        variances[level] = reduce_sum(sites.comm, paired) / count**2
    weights = counts * _POOLING ** np.abs(np.minimum(every, tried[-1])[:, None] - tried)
    weights /= weights.sum(axis=1, keepdims=True)
    doubts = _STANDARD_ERRORS * np.sqrt(np.tensordot(weights**2, variances, 1))
    handicaps = _LEAST_GAIN * np.arange(len(KERNELS))[:, None]
    best = (np.tensordot(weights, logarithms, 1) + doubts + handicaps).argmin(axis=1)
    best[_orders(nesting, logarithms.min(axis=1) / 2) > _SMOOTH_ORDER] = KERNELS.index(SMOOTH)
    leads = np.clip(half_level(nesting) - 1 - every, 0, _REACH_OCTAVES)
    typical_orders = _orders(nesting, typical.min(axis=1) / 2)[1:]  # the first set is one site
    # Trials at all sites have seen every spot, and are surer than a few folds of them.
    is_sample = reduce_sum(sites.comm, len(rows)) < sites.size
    if not is_sample and (fine := counts * (tried >= half_level(nesting))).any():
        gains = np.tensordot([typical, logarithms], fine / fine.sum(), (1, 0))
        of_typical, of_mean = gains[:, KERNELS.index(SMOOTH)] - gains[:, 0]
        is_hidden = (of_typical < np.log(_TYPICAL_GAIN)) & (of_mean < 0)
        best[:, is_hidden & (best[half_level(nesting)] == 0)] = KERNELS.index(SMOOTH)
    is_mostly_smooth = is_sample & (typical_orders.min(axis=0) > _TYPICAL_ORDER)
    return best[np.maximum(every - leads, 0)], is_mostly_smooth


def _orders(nesting: Nesting, logarithms: Floats) -> Floats:
    """Return the order at which the errors fall from each level on, given their logarithms. Local.

    It is taken up to the last level whose gaps still halve with its spacing, and over at least two
    steps, which even out the levels' chance.
    """
    last = max(0, half_level(nesting) - 1)
    firsts = np.clip(np.arange(len(nesting.sizes)), 0, max(0, last - 2))
    spans = np.log(np.take(nesting.spacings, firsts) / nesting.spacings[last])
    return (logarithms[firsts] - logarithms[last]) / np.maximum(spans, np.log(2))[:, None]


def _trial_errors(samples: Samples, nesting: Nesting, level: int, rows: Indices) -> Floats:
    """Return the errors of a level's local interpolants at these rows, as (rows, kernels, m)."""
    sites, members = samples.sites, samples.subset(nesting.members(level))
    count = min(_NEIGHBOURS[sites.local.dim - 1], members.sites.size)
    footprints = nearest_to(members.sites, sites.points[rows], count)
    near, spacing = footprints.members.reshape(len(rows), count), nesting.spacings[level]
    around = footprints.halo.points.points[near], footprints.halo.extend(members.values)[near]
    own = sites.points[rows, None], samples.values[rows, None]
    points, values = (np.concatenate(both, axis=1) for both in zip(around, own, strict=True))
    left = _without_plane((points - own[0]) / spacing, values)
    errors = []
    for kernel in KERNELS:
        scaled = kernel._at_scale(_TRIAL_OVERLAP * spacing)
        newton = LocalFunctions.solve(footprints, scaled, "newton", 0.0, 0.0).values
        weights = newton.reshape(len(rows), count + 1)
        errors.append(np.einsum("ij,ijk->ik", weights / weights[:, -1:], left))
    return np.stack(errors, axis=1)


def _without_plane(points: Floats, values: Floats) -> Floats:
    """Subtract each footprint's least-squares plane, in place of the coarser levels. Local.

    The footprints run along the second axis. Each ends with its target, which the plane ignores.
    """
    points, values = (a - a[:, :-1].mean(axis=1, keepdims=True) for a in (points, values))
    transposed = points[:, :-1].transpose(0, 2, 1)
    gram = transposed @ points[:, :-1]
    ridge = _THINNEST * np.maximum(np.trace(gram, axis1=1, axis2=2), 1)  # one member has no spread
    gram += ridge[:, None, None] * np.eye(points.shape[2])
    return values - points @ np.linalg.solve(gram, transposed @ values[:, :-1])


def _nugget_shares(samples: Samples, nesting: Nesting) -> Floats:
    """Return the nugget's share of each column's variogram, at the half level's spacing.

    The variogram is taken to be a straight line through two points: that of the half level's new
    sites, and that of all later ones, each paired with the nearest earlier site.
    """
    sites, half = samples.sites, min(half_level(nesting), len(nesting.sizes) - 2)
    rows = sites.sample(_NOISE_SITES)
    rows = rows[nesting.first_levels[rows] >= max(1, half)]
    pairs = nearest_earlier(sites, 1, ordering_keys(sites, nesting), rows)
    distances = np.linalg.norm(pairs.halo.points.points[pairs.members] - pairs.targets, axis=1)
    squares = (pairs.halo.extend(samples.values)[pairs.members] - samples.values[rows]) ** 2
    is_later = nesting.first_levels[rows] > half
    terms = np.c_[np.ones(len(rows)), distances, squares]
    near, far = reduce_sum(sites.comm, np.array([is_later, ~is_later], float) @ terms)
    if min(near[0], far[0]) < _FEWEST_PAIRS:
        return np.zeros(squares.shape[1])
    near, far = near / near[0], far / far[0]
    shorter, ratios = near[1] / far[1], near[2:] / (far[2:] + _ROUNDING**2)
    return (ratios - shorter) / (1 - shorter)
