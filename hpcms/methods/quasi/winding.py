"""Values that wind around a manifold on which logarithms jump.

A mean of values that lie far apart may jump from one side of the manifold to the other. Residuals
would carry that jump through all later levels, so they are used only once nothing can jump.
"""

from dataclasses import dataclass
from math import isinf

import numpy as np

from ...arrays import Floats, Indices, Mask
from ...errors import FitWarning, warn
from ...geometry import BoxTree, Halo
from ...kernels import Wendland
from ...linalg import KernelSum
from ...manifolds.base import Averaging, Manifold
from ...parallel import collectively, reduce_sum
from ..samples import Samples
from .level import Level
from .neighbours import covering_radius, neighbours_of

_SAMPLE, _SMALL_SAMPLE = 2048, 512
# These are parts of the injectivity radius. Only a ball of half of it is convex, so that any values
# in it have one mean. A Karcher mean may reach farther, since it lies amid its heaviest values.
_CONVEX, _REACH = 1 / 2, 2 / 3
_FAR = 1 / 4
_FEW_UNSAFE = 1e-3  # of the sites; stray values and singular points stay unsafe at every scale
_MANY_ROUGH = 0.1  # of the sites; fewer lie along the boundaries of a few grains
_NEAREST = 3  # neighbours for each dimension


@dataclass(frozen=True, eq=False)
class Winding:
    """Judges a fit at its sound sites, which are not spikes. All methods are collective."""

    samples: Samples
    manifold: Manifold
    is_sound: Mask
    is_exact: bool

    def are_residuals_safe(self, errors: Floats) -> bool:
        """Whether the residuals of these sizes have a unique mean, whatever their weights."""
        limit = _CONVEX * self.manifold.injectivity_radius
        return isinf(limit) or self._are_few(errors[self.is_sound] > limit)

    def is_continuous(self, level: Level, states: Floats) -> bool:
        """Whether a level that averages the values themselves, giving `states`, has no jumps."""
        sites = self.samples.sites
        rows = sites.sample(_SAMPLE)
        probes = BoxTree.of_single_points(sites.points[rows])
        if not self._are_few(self._overreaches(level, probes, states[rows])):
            return False
        # The sample may miss a small region where the values turn fast, but the centres cover it.
        centres = level.terms.centres.subset(np.arange(level.terms.owned))
        means = level.terms.coefficients[: level.terms.owned].copy()
        with collectively(sites.comm):
            level.improve(centres, means, Averaging(self.is_exact))
        return self._are_few(self._overreaches(level, centres, means))

    def warn_if_unresolved(self, errors: Floats) -> None:
        """Warn if the sites are too sparse for the values, or the fit misses smooth ones by far."""
        far, sites = _FAR * self.manifold.injectivity_radius, self.samples.sites
        if isinf(far) or sites.size <= _NEAREST * sites.local.dim:
            return
        sound = self.samples.subset(np.flatnonzero(self.is_sound))
        radius = covering_radius(sound.sites, _NEAREST * sites.local.dim)
        terms = KernelSum.over(Halo(sound.sites, radius), Wendland(1), sound.values)
        rough = self._far_shares(sound, terms, sound.sites.sample(_SMALL_SAMPLE), far) > 0.5
        missed = np.flatnonzero(errors[self.is_sound] > far)
        # Noise can put a value that far from the fit, but then not so near to all its neighbours.
        smooth = self._far_shares(sound, terms, missed, far / 2) == 0
        counts = reduce_sum(sites.comm, [rough.sum(), len(rough), smooth.sum()])
        if counts[0] > _MANY_ROUGH * counts[1]:
            fault = (
                f"at {counts[0] / counts[1]:.0%} of the sites, most neighbours' values are more "
                f"than {far:.2g} away on the manifold"
            )
        elif counts[2]:
            fault = f"the fit misses the values at {counts[2]:,} sites by more than {far:.2g}"
        else:
            return
        warn(
            f"{fault}: the values turn too fast for the spacing of the sites or for the support, "
            "so predictions may be far off",
            FitWarning,
        )

    def _are_few(self, is_unsafe: Mask) -> bool:
        unsafe, judged = reduce_sum(self.samples.comm, [is_unsafe.sum(), len(is_unsafe)])
        return bool(unsafe <= _FEW_UNSAFE * judged)

    def _overreaches(self, level: Level, targets: BoxTree, means: Floats) -> Mask:
        """Mark the targets whose mean is too far from one of the values that it averages."""
        limit = _REACH * self.manifold.injectivity_radius
        marks = np.zeros(len(targets), bool)
        with collectively(self.samples.comm):
            for rows, runs, owners, columns in neighbours_of(
                targets, level.terms.centres, level.terms.radius
            ):
                gaps = self.manifold.distance(
                    means[rows[owners]], level.terms.coefficients[columns]
                )
                marks[rows] = np.maximum.reduceat(gaps, runs.begins) > limit
        return marks

    def _far_shares(self, samples: Samples, terms: KernelSum, rows: Indices, far: float) -> Floats:
        """Return the part of each row's neighbours whose values are far from its own."""
        shares = np.zeros(len(rows))
        with collectively(samples.comm):
            for some, runs, owners, columns in neighbours_of(
                samples.sites.local.subset(rows), terms.centres, terms.radius
            ):
                own = samples.values[rows[some[owners]]]
                is_far = self.manifold.distance(own, terms.coefficients[columns]) > far
                shares[some] = np.add.reduceat(is_far.astype(np.intp), runs.begins) / runs.lengths
        return shares
