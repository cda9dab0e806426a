"""Safeguards for values that wind around a manifold with a finite injectivity radius.

A mean of values that lie far apart may jump from one side of the manifold to the other. Residuals
would carry that jump through all later levels, so they are used only once no mean can jump. Until
then, each level averages the values themselves.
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
from .level import QuasiLevel
from .neighbours import covering_radius, neighbours_of

_SAMPLE, _SMALL_SAMPLE = 2048, 512  # sites that resolve `_FEW_UNSAFE` and `_MANY_ROUGH`
# Fractions of the injectivity radius. Only a ball of half of it is convex, so that any values in it
# have one mean. A Karcher mean may reach farther, since it lies amid its heaviest values.
_CONVEX, _REACH = 1 / 2, 2 / 3
_FAR = 1 / 4  # of the injectivity radius; half of `_CONVEX`, to warn before means can jump
_FEW_UNSAFE = 1e-3  # of the sites; stray values and singular points stay unsafe at every scale
_MANY_ROUGH = 0.1  # of the sites; fewer lie along the boundaries of a few grains
_NEAREST = 3  # neighbours per dimension: about the ring of adjacent sites


@dataclass(frozen=True, eq=False)
class WindingCheck:
    """Checks a fit for jumps of its means, ignoring spikes. All methods are collective."""

    samples: Samples
    manifold: Manifold
    is_inlier: Mask
    is_karcher: bool
    regions: Indices | None

    def are_residuals_safe(self, errors: Floats) -> bool:
        """Return whether nearly all residuals lie in a convex ball, where their mean is unique."""
        limit = _CONVEX * self.manifold.injectivity_radius
        return isinf(limit) or self._are_few(errors[self.is_inlier] > limit)

    def is_continuous(self, level: QuasiLevel, states: Floats) -> bool:
        """Return whether a direct level, which has produced `states`, is free of jumps."""
        sites = self.samples.sites
        rows = sites.sample(_SAMPLE)
        probes = BoxTree.of_single_points(sites.points[rows])
        regions = None if self.regions is None else self.regions[rows]
        if not self._are_few(self._overreaches(level, probes, states[rows], regions)):
            return False
        # The sample may miss a small region where the values turn fast, but the centres cover it.
        centres = level.terms.centres.subset(np.arange(level.terms.owned))
        means = level.terms.coefficients[: level.terms.owned].copy()
        regions = None if level.regions is None else level.regions[: level.terms.owned]
        with collectively(sites.comm):
            level.apply(centres, means, Averaging(self.is_karcher), regions)
        return self._are_few(self._overreaches(level, centres, means, regions))

    def warn_if_unresolved(self, errors: Floats) -> None:
        """Warn if the sites are too sparse for the values, or the fit misses smooth ones by far."""
        far, sites = _FAR * self.manifold.injectivity_radius, self.samples.sites
        if isinf(far) or sites.size <= _NEAREST * sites.local.dim:
            return
        inliers = self.samples.subset(np.flatnonzero(self.is_inlier))
        radius = covering_radius(inliers.sites, _NEAREST * sites.local.dim)
        terms = KernelSum.over(Halo(inliers.sites, radius), Wendland(1), inliers.values)
        tree, rows = inliers.sites.local, inliers.sites.sample(_SMALL_SAMPLE)
        rough = self._far_fractions(tree.subset(rows), inliers.values[rows], terms, far) > 0.5
        missed = np.flatnonzero(errors[self.is_inlier] > far)
        # Noise can put a value that far from the fit, but then not so near to all its neighbours.
        smooth = (
            self._far_fractions(tree.subset(missed), inliers.values[missed], terms, far / 2) == 0
        )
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

    def _overreaches(
        self, level: QuasiLevel, targets: BoxTree, means: Floats, regions: Indices | None
    ) -> Mask:
        """Mark the targets whose mean is too far from one of the values that it averages."""
        limit = _REACH * self.manifold.injectivity_radius
        sides = None if regions is None or level.regions is None else (regions, level.regions)
        return self._far_fractions(targets, means, level.terms, limit, sides) > 0

    def _far_fractions(
        self,
        targets: BoxTree,
        own: Floats,
        terms: KernelSum,
        far: float,
        regions: tuple[Indices, Indices] | None = None,
    ) -> Floats:
        """Return the fraction of each target's neighbours whose values are far from its `own`.

        If the targets and the centres have `regions`, a value in another one is not far.
        """
        fractions = np.zeros(len(targets))
        with collectively(self.samples.comm):
            for rows, runs, entry_rows, columns in neighbours_of(targets, terms):
                gaps = self.manifold.distance(own[rows[entry_rows]], terms.coefficients[columns])
                if regions:
                    gaps[regions[0][rows[entry_rows]] != regions[1][columns]] = 0
                counts = np.add.reduceat((gaps > far).astype(np.intp), runs.begins)
                fractions[rows] = counts / runs.lengths
        return fractions
