"""Detection of spikes: isolated outliers, whose values their neighbours contradict.

A site's *deviation* is the distance from its value to a linear moving least squares fit to its
neighbours, with the site itself and all known spikes left out.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from math import comb

import numpy as np

from ...arrays import Floats, Indices, Mask
from ...geometry import BoxTree, ClusterTree, Halo
from ...kernels import Kernel, Wendland
from ...linalg import KernelSum
from ...manifolds.base import Averaging, Manifold
from ...parallel import allgather_rows, collectively, reduce_sum
from ..samples import Samples
from .level import FLATNESS, MAX_MONOMIALS, QuasiLevel, Weighting
from .neighbours import covering_radius, neighbours_of, unit_sum, weights_at

_NEIGHBOURS = 8  # per coefficient of a linear fit, so that no single neighbour dominates it
_SPARSE = 0.4  # of those neighbours; a site with fewer gets twice the radius
_SAMPLE = 256  # sites for a median and a majority vote, which need only be rough
_ROUNDS = 6  # bounds the work if the suspects do not settle
# A spike's deviation is `_OUTSTANDING` times its neighbours' median one. If it is that far above
# the median of all sites, `_SUSPECT` times makes it a suspect, since spikes mask each other.
_OUTSTANDING, _SUSPECT = 6.0, 1.5
_SLACK = 2.0  # the factor by which the neighbours' geometric mean may exceed their median
# Beside a jump or a spike the deviations are large too, but the fraction `_MANY` of the neighbours
# have a value within `_NEARLY` deviations of the site's own.
_NEARLY, _MANY = 0.25, 0.25
_STEEP = 2.0  # deviations; where most neighbours differ by more, the slope explains the deviation
# Small weights keep a spike from being magnified. A quadratic needs larger ones, and more sites.
_LINEAR = Weighting(degree=1, growth=4.0, flatness=FLATNESS)
_QUADRATIC = Weighting(degree=2, growth=24.0, flatness=FLATNESS)  # with `_WIDER` times the radius
_WIDER = 1.5  # in the plane, this about doubles the neighbours, as a quadratic does the monomials


@dataclass(frozen=True, eq=False)
class Spikes:
    """The spikes among this rank's sites.

    Attributes
    ----------
    is_spike : ndarray of bool
        Whether each site's value is a spike.
    deviations : ndarray
        Each site's deviation.
    is_noisy : bool
        Whether most deviations are noise, which a quadratic fit does not halve.
    """

    is_spike: Mask
    deviations: Floats
    is_noisy: bool = False

    @classmethod
    def find(cls, samples: Samples, manifold: Manifold) -> "Spikes":
        """Find the spikes among all sites. Collective.

        A spike raises its neighbours' deviations, which masks both it and smaller spikes. So
        suspects are set aside round by round, and at the end each is tested against the sites that
        are left.
        """
        bands = list(_bands(samples, manifold))
        suspects, sites = _suspects(samples.sites, bands), samples.sites
        deviations, sample = suspects.deviations, sites.sample(_SAMPLE)
        is_confirmed, is_noise = np.zeros((2, len(deviations)), bool)
        for band in bands:
            rows = band.rows[suspects.is_spike[band.rows]]
            rows = rows[band.spike_marks(rows, suspects, np.full(len(deviations), _OUTSTANDING))]
            is_confirmed[rows] = True
            # At the boundary a linear fit misses smooth values too, but a quadratic one less.
            rows = np.union1d(rows, np.intersect1d(sample, band.rows))
            is_noise[rows] = band.quadratic_deviations(rows, suspects) > deviations[rows] / 2
        confirmed = cls(is_confirmed & is_noise, deviations)
        # A narrow peak makes suspects of the sites on its flanks too, which then clear its top.
        is_spike = np.zeros(len(deviations), bool)
        for band in bands:
            rows = band.rows[confirmed.is_spike[band.rows]]
            around = band.means(rows, deviations, confirmed)
            is_spike[rows] = deviations[rows] > _OUTSTANDING * around
        noisy, judged = reduce_sum(sites.comm, [is_noise[sample].sum(), len(sample)])
        return cls(is_spike, deviations, bool(noisy > judged / 2))

    def among(self, samples: Samples, coarse: Samples, manifold: Manifold) -> "Spikes":
        """Return the spikes of a coarser level, given these spikes of the samples. Collective.

        A true peak may hold only one coarse site, so a site is cleared if the samples agree with
        it.
        """
        found = Spikes.find(coarse, manifold)
        rows, comm = np.flatnonzero(found.is_spike), samples.comm
        if reduce_sum(comm, len(rows)):
            inliers = samples.subset(np.flatnonzero(~self.is_spike))
            radius = covering_radius(inliers.sites, _NEIGHBOURS * (inliers.sites.local.dim + 1))
            halo, kernel = Halo(inliers.sites, radius), Wendland(1)._at_scale(radius)
            terms = KernelSum.over(halo, kernel, inliers.values)
            level = QuasiLevel(manifold, terms, _LINEAR, is_direct=True)
            with collectively(comm):
                if len(rows):
                    expected = coarse.values[rows]
                    targets = coarse.sites.local.subset(rows)
                    seen = level.apply(targets, expected, Averaging(is_karcher=False))
                    gaps = manifold.distance(expected, coarse.values[rows])
                    is_near = gaps < found.deviations[rows] / 2
                    found.is_spike[rows[seen]] = ~is_near[seen]
        return found


@dataclass(frozen=True, eq=False)
class _DensityBand:
    """The sites `rows`, for which one radius holds enough `neighbours`. Methods are collective."""

    samples: Samples
    manifold: Manifold
    kernel: Kernel
    rows: Indices
    neighbours: Indices
    halo: Halo

    def near(self, seeds: ClusterTree, is_marked: Mask) -> Indices:
        """Return the rows that are marked or have one of the seeds within the radius."""
        halo = Halo(seeds, self.kernel.length_scale)
        is_near = weights_at(self._targets(self.rows), halo, self.kernel) > 0
        return self.rows[is_near | is_marked[self.rows]]

    def quadratic_deviations(self, rows: Indices, spikes: Spikes) -> Floats:
        radius, dim = _WIDER * self.kernel.length_scale, self.samples.sites.local.dim
        kernel, halo = self.kernel._at_scale(radius), Halo(self.halo.tree, radius)
        wider = replace(self, kernel=kernel, halo=halo)
        is_affordable = comb(dim + 2, 2) <= MAX_MONOMIALS
        return wider.deviations(rows, spikes, _QUADRATIC if is_affordable else _LINEAR)

    def deviations(self, rows: Indices, spikes: Spikes, weighting: Weighting) -> Floats:
        """Return the distance from each row's value to a fit to its neighbours."""
        manifold, values = self.manifold, self.samples.values
        terms = self._terms(values, spikes)
        level = QuasiLevel(manifold, terms, weighting, is_direct=True, leaves_one_out=True)
        with collectively(self.samples.comm):
            if not len(rows):
                return np.empty(0)
            expected = values[rows]
            level.apply(self._targets(rows), expected, Averaging(is_karcher=False))
            return manifold.distance(expected, values[rows])

    def spike_marks(self, rows: Indices, spikes: Spikes, factors: Floats) -> Mask:
        """Mark the rows whose values are isolated and deviate `factors` times the local median."""
        values, deviations = self.samples.values, spikes.deviations
        logarithms = np.log(np.maximum(deviations, np.finfo(float).tiny))
        bounds, is_spike = logarithms - np.log(factors), np.zeros(len(rows), bool)
        # The geometric mean is cheaper than the median, and finds the candidates.
        around = self.means(rows, logarithms, spikes)
        candidates = np.flatnonzero(bounds[rows] + np.log(_SLACK) > around)
        terms = self._terms(np.column_stack([logarithms, values]), spikes)
        with collectively(self.samples.comm):
            targets = self._targets(rows[candidates])
            for covered, runs, entry_rows, columns in neighbours_of(targets, terms):
                own, theirs = rows[candidates[covered[entry_rows]]], terms.coefficients[columns]
                gaps = self.manifold.distance(values[own], np.ascontiguousarray(theirs[:, 1:]))
                votes = [
                    bounds[own] > theirs[:, 0],
                    gaps < _NEARLY * deviations[own],
                    gaps > _STEEP * deviations[own],
                ]
                tallies = np.add.reduceat(np.array(votes, np.intp), runs.begins, axis=1)
                calmer, alike, unlike = tallies / runs.lengths
                is_spike[candidates[covered]] = (calmer > 0.5) & (alike < _MANY) & (unlike < 0.5)
        return is_spike

    def means(self, rows: Indices, column: Floats, spikes: Spikes) -> Floats:
        """Return the weighted mean of the column over each row's neighbours, or 0 without any."""
        sums = np.zeros((len(rows), 2))
        terms = self._terms(np.column_stack([column, np.ones(len(column))]), spikes)
        terms.add_values(self._targets(rows), sums)
        return sums[:, 0] / np.maximum(sums[:, 1], np.finfo(float).tiny)

    def _targets(self, rows: Indices) -> BoxTree:
        return self.samples.sites.local.subset(rows)

    def _terms(self, columns: Floats, spikes: Spikes) -> KernelSum:
        """Return the neighbours that are not spikes, with their rows of `columns`."""
        terms = KernelSum.over(self.halo, self.kernel, columns.take(self.neighbours, axis=0))
        kept = np.flatnonzero(~self.halo.extend(spikes.is_spike[self.neighbours]))
        coefficients = terms.coefficients.take(kept, axis=0)
        return replace(terms, centres=terms.centres.subset(kept), coefficients=coefficients)


def _suspects(sites: ClusterTree, bands: list[_DensityBand]) -> Spikes:
    """Mark likely spikes, and judge the sites near them again, until the marks settle."""
    suspects = Spikes(np.zeros(len(sites.local), bool), np.zeros(len(sites.local)))
    pending = [band.rows for band in bands]
    for _ in range(_ROUNDS):
        for band, rows in zip(bands, pending, strict=True):
            suspects.deviations[rows] = band.deviations(rows, suspects, _LINEAR)
        sample = allgather_rows(sites.comm, suspects.deviations[sites.sample(_SAMPLE)])
        is_large = suspects.deviations > _OUTSTANDING * np.median(sample)
        factors = np.where(is_large, _SUSPECT, _OUTSTANDING)
        marks = suspects.is_spike.copy()
        for band, rows in zip(bands, pending, strict=True):
            marks[rows] = band.spike_marks(rows, suspects, factors)
        changed = sites.subset(np.flatnonzero(marks != suspects.is_spike))
        suspects.is_spike[:] = marks
        if not changed.size:
            break
        pending = [band.near(changed, is_large) for band in bands]
    return suspects


def _bands(samples: Samples, manifold: Manifold) -> Iterator[_DensityBand]:
    """Group the sites by density. A band's neighbours leave out much denser sites, for speed."""
    sites, comm = samples.sites, samples.comm
    wanted = _NEIGHBOURS * (sites.local.dim + 1)
    radius, widest = covering_radius(sites, wanted), 2 * sites.partition.diameter
    left = np.arange(len(sites.local))
    history = [left] * 3  # a band's neighbours include the two denser bands before it
    # With hardly more sites than a linear fit has coefficients, none can contradict another.
    while reduce_sum(comm, len(left)) and sites.size > sites.local.dim + 4:
        kernel, neighbours = Wendland(1)._at_scale(radius), history[-3]
        halo = Halo(sites.subset(neighbours), radius)
        counts = np.zeros(len(left), np.intp)
        for rows, runs, *_ in neighbours_of(sites.local.subset(left), unit_sum(halo, kernel)):
            counts[rows] = runs.lengths
        is_in = (counts >= _SPARSE * wanted) | (radius > widest)
        if reduce_sum(comm, np.count_nonzero(is_in)):
            yield _DensityBand(samples, manifold, kernel, left[is_in], neighbours, halo)
        left, radius = left[~is_in], 2 * radius
        history.append(left)
