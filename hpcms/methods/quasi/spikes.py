"""Finding spikes: single values that their neighbours contradict."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from math import comb

import numpy as np

from ...arrays import Floats, Indices, Mask
from ...geometry import BoxTree, ClusterTree, Halo
from ...kernels import Kernel, Wendland
from ...linalg import KernelSum
from ...manifolds.base import Averaging, Manifold
from ...parallel import collectively, gather_everywhere, reduce_sum
from ..samples import Samples
from .level import FLATNESS, MOST_MONOMIALS, Level, Weighting
from .neighbours import covering_radius, neighbours_of, weights_at

_NEIGHBOURS = 8  # for each coefficient of a linear fit
_SPARSE = 0.4  # of those neighbours; a site with fewer gets twice the radius
_SAMPLE, _ROUNDS = 256, 6
# A spike's deviation is many times its neighbours' median one. One that stands out so among all
# sites is a suspect with less.
_OUTSTANDING, _SUSPECT = 6.0, 1.5
_SLACK = 2.0  # by which the neighbours' geometric mean may exceed their median
# Beside a jump or a spike the deviations are large too, but many neighbours have nearly that value.
_NEARLY, _MANY = 0.25, 0.25
_STEEP = 2.0  # deviations; where most neighbours differ by more, the slope explains the deviation
_LINEAR = Weighting(degree=1, growth=4.0, flatness=FLATNESS)
_QUADRATIC, _WIDER = Weighting(degree=2, growth=24.0, flatness=FLATNESS), 1.5


@dataclass(frozen=True, eq=False)
class Spikes:
    """This rank's sites.

    Attributes:
        is_spike: whether a site's value is a spike.
        deviations: the distance from each value to a linear fit to its neighbours, without spikes.
        is_noisy: whether most deviations are noise, which a quadratic fit does not lessen.
    """

    is_spike: Mask
    deviations: Floats
    is_noisy: bool = False

    @classmethod
    def find(cls, samples: Samples, manifold: Manifold) -> "Spikes":
        """Judge all sites. Collective.

        A spike raises its neighbours' deviations, which hides both it and smaller ones. So suspects
        are set aside round by round, and at the end each is judged by the sites that are left.
        """
        bands = list(_bands(samples, manifold))
        suspects, sites = _suspects(samples.sites, bands), samples.sites
        deviations, sample = suspects.deviations, sites.sample(_SAMPLE)
        is_confirmed, is_noise = np.zeros((2, len(deviations)), bool)
        for band in bands:
            rows = band.rows[suspects.is_spike[band.rows]]
            rows = rows[band.verdicts(rows, suspects, np.full(len(deviations), _OUTSTANDING))]
            is_confirmed[rows] = True
            # At the edge a linear fit misses smooth values too, but a quadratic one less.
            rows = np.union1d(rows, np.intersect1d(sample, band.rows))
            is_noise[rows] = band.quadratic_deviations(rows, suspects) > deviations[rows] / 2
        confirmed = cls(is_confirmed & is_noise, deviations)
        # A narrow peak makes suspects of the sites on its flanks too, and they speak for its top.
        is_spike = np.zeros(len(deviations), bool)
        for band in bands:
            rows = band.rows[confirmed.is_spike[band.rows]]
            around = band.means(rows, deviations, confirmed)
            is_spike[rows] = deviations[rows] > _OUTSTANDING * around
        noisy, judged = reduce_sum(sites.comm, [is_noise[sample].sum(), len(sample)])
        return cls(is_spike, deviations, bool(noisy > judged / 2))

    def among(self, samples: Samples, coarse: Samples, manifold: Manifold) -> "Spikes":
        """Return the spikes of a coarser level, given these of the samples. Collective.

        A peak may have only one site of the coarser level, so the samples can clear it.
        """
        found = Spikes.find(coarse, manifold)
        rows, comm = np.flatnonzero(found.is_spike), samples.comm
        if reduce_sum(comm, len(rows)):
            sound = samples.subset(np.flatnonzero(~self.is_spike))
            radius = covering_radius(sound.sites, _NEIGHBOURS * (sound.sites.local.dim + 1))
            halo, kernel = Halo(sound.sites, radius), Wendland(1)._at_scale(radius)
            level = Level(manifold, KernelSum.over(halo, kernel, sound.values), _LINEAR, True)
            with collectively(comm):
                if len(rows):
                    expected = coarse.values[rows]
                    targets = coarse.sites.local.subset(rows)
                    seen = level.improve(targets, expected, Averaging(is_exact=False))
                    is_near = (
                        manifold.distance(expected, coarse.values[rows])
                        < found.deviations[rows] / 2
                    )
                    found.is_spike[rows[seen]] = ~is_near[seen]
        return found


@dataclass(frozen=True, eq=False)
class _Band:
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
        wider = replace(
            self, kernel=self.kernel._at_scale(radius), halo=Halo(self.halo.tree, radius)
        )
        is_affordable = comb(dim + 2, 2) <= MOST_MONOMIALS
        return wider.deviations(rows, spikes, _QUADRATIC if is_affordable else _LINEAR)

    def deviations(self, rows: Indices, spikes: Spikes, weighting: Weighting) -> Floats:
        """Return the distance from each row's value to a fit to its neighbours."""
        manifold, values = self.manifold, self.samples.values
        terms = self._terms(values, spikes)
        level = Level(manifold, terms, weighting, is_direct=True, leaves_one_out=True)
        with collectively(self.samples.comm):
            if not len(rows):
                return np.empty(0)
            expected = values[rows]
            level.improve(self._targets(rows), expected, Averaging(is_exact=False))
            return manifold.distance(expected, values[rows])

    def verdicts(self, rows: Indices, spikes: Spikes, factors: Floats) -> Mask:
        """Mark the rows that are alone with their values and deviate `factors` times the median."""
        values, deviations = self.samples.values, spikes.deviations
        logarithms = np.log(np.maximum(deviations, np.finfo(float).tiny))
        bounds, is_spike = logarithms - np.log(factors), np.zeros(len(rows), bool)
        # The geometric mean is cheaper than the median, and finds the candidates.
        around = self.means(rows, logarithms, spikes)
        candidates = np.flatnonzero(bounds[rows] + np.log(_SLACK) > around)
        terms = self._terms(np.column_stack([logarithms, values]), spikes)
        with collectively(self.samples.comm):
            for some, runs, owners, columns in neighbours_of(
                self._targets(rows[candidates]), terms.centres, terms.radius
            ):
                own, theirs = rows[candidates[some[owners]]], terms.coefficients[columns]
                gaps = self.manifold.distance(values[own], np.ascontiguousarray(theirs[:, 1:]))
                votes = [
                    bounds[own] > theirs[:, 0],
                    gaps < _NEARLY * deviations[own],
                    gaps > _STEEP * deviations[own],
                ]
                tallies = np.add.reduceat(np.array(votes, np.intp), runs.begins, axis=1)
                calmer, alike, unlike = tallies / runs.lengths
                is_spike[candidates[some]] = (calmer > 0.5) & (alike < _MANY) & (unlike < 0.5)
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
        return replace(
            terms,
            centres=terms.centres.subset(kept),
            coefficients=terms.coefficients.take(kept, axis=0),
        )


def _suspects(sites: ClusterTree, bands: list[_Band]) -> Spikes:
    """Mark likely spikes, and judge the sites near them again, until the marks settle."""
    suspects = Spikes(np.zeros(len(sites.local), bool), np.zeros(len(sites.local)))
    due = [band.rows for band in bands]
    for _ in range(_ROUNDS):
        for band, rows in zip(bands, due, strict=True):
            suspects.deviations[rows] = band.deviations(rows, suspects, _LINEAR)
        sample = gather_everywhere(sites.comm, suspects.deviations[sites.sample(_SAMPLE)])
        is_large = suspects.deviations > _OUTSTANDING * np.median(sample)
        factors = np.where(is_large, _SUSPECT, _OUTSTANDING)
        marks = suspects.is_spike.copy()
        for band, rows in zip(bands, due, strict=True):
            marks[rows] = band.verdicts(rows, suspects, factors)
        changed = sites.subset(np.flatnonzero(marks != suspects.is_spike))
        suspects.is_spike[:] = marks
        if not changed.size:
            break
        due = [band.near(changed, is_large) for band in bands]
    return suspects


def _bands(samples: Samples, manifold: Manifold) -> Iterator[_Band]:
    """Group the sites by density. A band's neighbours leave out much denser sites, for speed."""
    sites, comm = samples.sites, samples.comm
    wanted = _NEIGHBOURS * (sites.local.dim + 1)
    radius, widest = covering_radius(sites, wanted), 2 * sites.partition.diameter
    left = np.arange(len(sites.local))
    history = [left] * 3
    while reduce_sum(comm, len(left)) and sites.size > sites.local.dim + 4:
        kernel, neighbours = Wendland(1)._at_scale(radius), history[-3]
        halo = Halo(sites.subset(neighbours), radius)
        counts = np.zeros(len(left), np.intp)
        for rows, runs, *_ in neighbours_of(sites.local.subset(left), halo.points, radius):
            counts[rows] = runs.lengths
        is_in = (counts >= _SPARSE * wanted) | (radius > widest)
        if reduce_sum(comm, np.count_nonzero(is_in)):
            yield _Band(samples, manifold, kernel, left[is_in], neighbours, halo)
        left, radius = left[~is_in], 2 * radius
        history.append(left)
