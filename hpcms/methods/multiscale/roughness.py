"""How rough the data are at each level's spacing, judged at the sites that the level lacks.

Those sites lie in the level's gaps, and the gaps double from level to level. So they tell what a
kernel does at every distance from the data, where sites held out among the others tell only of the
shortest. All functions are collective, and give the same on any number of ranks.
"""

from dataclasses import dataclass

import numpy as np

from ...arrays import Floats
from ...geometry import Nesting
from ...geometry.footprints import nearest_earlier, nearest_to, ordering_keys
from ...linalg.local import LocalFunctions
from ...parallel import bounds_of, reduce_sum
from ..embedding import Embedding
from ..samples import Samples
from ..trend import Trend
from .level_plan import KERNELS, NOISY_OCTAVES, LevelPlan, half_level

_NEIGHBOURS = (6, 12, 20)
MOST_AXES = len(_NEIGHBOURS)
_OVERLAP = 8.0
EXTRA = 0
PLANE = 1e-3
_SAMPLE_SHARE, _SAMPLE = 1 / 64, (1024, 4096)
_FEWEST_MEMBERS = 4
_ROUNDING = 1e-9
_POOLING = 0.3
_STANDARD_ERRORS = 1.5
_NOISE_RATIOS = (0.55, 0.8)
_NOISE_SAMPLE = 2**16


@dataclass(frozen=True, eq=False)
class GapErrors:
    """The errors of each level's interpolants at a sample of the next level's new sites."""

    levels: Floats
    counts: Floats
    squares: Floats
    variances: Floats


def plans_for(samples: Samples, nesting: Nesting, embedding: Embedding) -> list[LevelPlan]:
    """Return the plan of each column."""
    sites = samples.sites
    spread = np.ptp(bounds_of(samples.comm, samples.values), axis=0)
    values = samples.values - Trend.fit("linear", sites, samples.values, embedding)(sites.points)
    relative = Samples(sites, values / np.where(spread > 0, spread, 1.0))
    levels = np.flatnonzero(np.array(nesting.sizes[:-1]) >= _FEWEST_MEMBERS)
    if not len(levels):
        return [LevelPlan([2] * len(nesting.sizes), 0.0)] * len(spread)
    rows, _ = nesting.sample(sites, int(np.clip(_SAMPLE_SHARE * sites.size, *_SAMPLE)))
    counts, squares, variances = map(np.array, zip(*(
        _measured(relative, nesting, level, rows[nesting.first_levels[rows] == level + 1])
        for level in levels
    )))
    last = nesting.last_without_twins()
    use = levels <= max(last + EXTRA, levels[0])
    weights = use * counts * _POOLING ** np.abs(np.arange(len(nesting.sizes))[:, None] - levels)
    weights /= weights.sum(axis=1, keepdims=True)
    scores = np.tensordot(weights, np.log(squares / squares[:, :1]), 1)
    scores += _STANDARD_ERRORS * np.sqrt(np.tensordot(weights**2, variances, 1))
    kernels = scores.astype(np.float32).argmin(axis=1).T
    noise = _noise(relative, nesting)
    return [LevelPlan(k, n) for k, n in zip(kernels.tolist(), noise.tolist(), strict=True)]


def _measured(samples, nesting, level, rows):
    sites, members = samples.sites, samples.subset(nesting.members(level))
    count = min(_NEIGHBOURS[sites.local.dim - 1], members.sites.size)
    footprints = nearest_to(members.sites, sites.points[rows], count)
    around = footprints.halo.extend(members.values)[footprints.members]
    around = around.reshape(len(rows), count, samples.values.shape[1])
    around = np.concatenate([around, samples.values[rows, None]], axis=1) - around.mean(axis=1, keepdims=True)
    if PLANE:
        offsets = footprints.halo.points.points[footprints.members].reshape(len(rows), count, -1)
        offsets = np.concatenate([offsets, sites.points[rows, None]], axis=1) - offsets.mean(axis=1, keepdims=True)
        across = offsets[:, :-1].transpose(0, 2, 1)
        gram = across @ offsets[:, :-1]
        gram += PLANE * np.trace(gram, axis1=1, axis2=2)[:, None, None] * np.eye(sites.local.dim)
        around -= offsets @ np.linalg.solve(gram, across @ around[:, :-1])
    squares = np.empty((len(rows), len(KERNELS), around.shape[2]))
    for index, kernel in enumerate(KERNELS):
        kernel = kernel._at_scale(_OVERLAP * nesting.spacings[level])
        weights = LocalFunctions.solve(footprints, kernel, "newton", 0.0, 0.0).values.reshape(len(rows), count + 1)
        squares[:, index] = np.einsum("ij,ijk->ik", weights / weights[:, -1:], around) ** 2 + _ROUNDING**2
    total = max(1, reduce_sum(sites.comm, len(rows)))
    means = np.maximum(reduce_sum(sites.comm, squares.sum(axis=0)) / total, _ROUNDING**2)
    squares /= means
    variances = reduce_sum(sites.comm, np.square(squares - squares[:, :1]).sum(axis=0)) / total**2
    return total, means, variances


def _noise(samples, nesting):
    sites, half = samples.sites, min(half_level(nesting), len(nesting.sizes) - 2)
    rows = sites.sample(_NOISE_SAMPLE)
    rows = rows[nesting.first_levels[rows] >= max(1, half)]
    footprints = nearest_earlier(sites, 1, ordering_keys(sites, nesting), rows)
    squares = (samples.values[rows] - footprints.halo.extend(samples.values)[footprints.members]) ** 2
    is_near = nesting.first_levels[rows] > half
    parts = np.array([is_near, ~is_near], float)
    near, far = reduce_sum(sites.comm, parts @ squares) / np.maximum(reduce_sum(sites.comm, parts.sum(axis=1)), 1)[:, None]
    global RATIO
    RATIO = near / (far + _ROUNDING**2)
    return np.round(2 * np.interp(RATIO, _NOISE_RATIOS, [0, 1])) / 2
