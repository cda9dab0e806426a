"""The checks that a fit makes of itself, and its warnings where the answers would mislead.

See docs/checks.md. Whatever takes a communicator or a fit is collective, and warns on all ranks.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from math import inf

import numpy as np

from ..arrays import Floats, Indices, evenly_chosen, root_mean_square, scramble
from ..errors import DataWarning, FitWarning, warn
from ..geometry.nesting import typical_spacing
from ..geometry.probes import distances_to
from ..io.geography import is_latitude, is_longitude
from ..manifolds import Manifold
from ..parallel import (
    Comm,
    allgather_rows,
    bounds_of,
    collectively,
    reduce_max,
    reduce_sum,
    share_of,
)
from .anisotropy import Window, idle_axes, rescaling_gain, windows_of
from .fitted import Fitted, Group
from .layout import Layout
from .records import FitReport
from .report import listed
from .rescaling import extents_of, plain_numbers
from .slopes import THIN

_FEWEST_SITES = 16  # with fewer, an estimated error is too uncertain to warn of
_AS_BAD_AS_MEAN = 0.9  # an error over the standard deviation; under 1, as the estimate scatters
_FAR_OUTSIDE = 1.0  # in widths of the values' range; an ordinary overshoot is a fraction of that
_BOX_PROBES = 128  # few enough to cost little; they likely hit any region of 2 % of the box

_SUSPECT_ASPECT = 1e3  # extents that differ more than this seldom have the same unit
_WINDOW_SITES, _COLUMNS, _GROUPS = 200, 2, 3  # the sample that tries rescaling; it bounds the time
# Each axis adds a likelihood to each of its steps, so many get smaller conditioning sets.
_FEW_AXES, _SET_IN_MANY_AXES = 4, 16
# Errors over the values' standard deviation. Below the first, no rescaling is worth a warning, and
# below the second only that to equal extents. The third replaces the second for an error in gaps.
_NEGLIGIBLE, _NOTICEABLE, _LARGE = 1e-6, 0.05, 0.2

_WIDE = 20.0  # degrees, from which a plane distorts the sphere by several per cent
_GLOBAL = (300.0, 100.0)  # degrees of longitude and latitude that suggest a globe without any names
_USE_FIT = "use rescale='fit' (--rescale fit)"


@dataclass(frozen=True, eq=False)
class SelfCheck:
    """The checks that judge a fit by the `estimated_rmse` in the reports of its groups."""

    fitted: Fitted
    manifold: Manifold | None

    def report(self) -> FitReport:
        """Return the estimated errors and the values' range, for the report of the whole fit."""
        errors, sizes, _ = self._by_column
        is_known = ~np.isnan(errors)
        size = root_mean_square(sizes[is_known]) or 1.0
        entries: FitReport = {
            "estimated_error": root_mean_square(errors[is_known]) / size
            if is_known.any()
            else None,
            "estimated_rmse": _as_json(errors),
        }
        if self.manifold is None:
            ranges = np.full((2, len(errors)), np.nan)
            for group in self.fitted.groups:
                ranges[:, group.columns] = bounds_of(self._comm, group.samples.values)
            entries["value_range"] = [_as_json(bound) for bound in ranges]
        return entries

    def warn_unless_better_than_mean(self, has_unlike_axes: bool) -> None:
        """Warn of each group with a column whose error is about its standard deviation or more."""
        layout = self.fitted.layout
        for group in self.fitted.groups:
            errors = self._relative_errors(group)
            poor = group.columns[np.flatnonzero(errors >= _AS_BAD_AS_MEAN)]
            if not len(poor) or group.samples.sites.size < _FEWEST_SITES or group.misses_data:
                continue
            is_single = self.manifold or layout.columns == 1
            which = "" if is_single else f" of {listed(layout.value_labels, poor)}"
            warn(
                f"the fit{which} predicts no better than the mean: its estimated error is "
                f"{errors.max():.2g} times the values' standard deviation. "
                f"The likely cause is {_likely_cause(group, has_unlike_axes)}",
                FitWarning,
            )

    def warn_of_unlike_axes(self, has_own_scales: bool) -> bool:
        """Warn if a fit without `rescale` needs it, and return whether there was a warning.

        If the caller has chosen the length scales, only the extents are judged, not the values.
        """
        embedding, sites = self.fitted.layout.embedding, self.fitted.groups[0].samples.sites
        extents = extents_of(sites.partition.bounds, embedding.lonlat)
        if len(extents) <= max(1, embedding.tied):
            return False
        sides = " by ".join(f"{extent:.3g}" for extent in extents[embedding.lonlat :])
        is_untried = has_own_scales or sites.size < 2 * _FEWEST_SITES
        if is_untried and extents.max() > _SUSPECT_ASPECT * extents.min():
            warn(
                f"the coordinates span {sides}, so the short axes hardly count. "
                f"If their units differ, {_USE_FIT}",
                DataWarning,
            )
            return True
        for group in [] if has_own_scales else self._some_groups:
            # A straight jump would pass for an anisotropy.
            if "regions" not in group.report and (gain := self._rescaling_gain(group, extents)) > 1:
                warn(
                    "the values vary much faster in some directions than in others (the "
                    f"coordinates span {sides}): on a sample, rescaled axes lower the error "
                    f"{gain:.2g}-fold, so {_USE_FIT}",
                    DataWarning,
                )
                return True
        return False

    def warn_of_inflated_axes(self) -> None:
        """Warn if `rescale="auto"` has widened a short axis on which the values do not depend."""
        layout, embedding = self.fitted.layout, self.fitted.layout.embedding
        extents = np.array(embedding.units[: embedding.lonlat] + embedding.units)
        if extents[embedding.tied :].min(initial=inf) >= THIN * extents.max():
            return
        widest, smaller = [], []
        for group in self._some_groups:
            regions = self._windows(group, np.arange(len(group.columns)), extents, units=extents)
            widest += regions[0]
            smaller += [window for region in regions[1:] for window in region]
        with collectively(self._comm):
            is_idle = idle_axes(widest, smaller) if widest and not self._comm.rank else np.zeros(0)
        if len(idle := np.flatnonzero(self._comm.bcast(is_idle))):
            names = listed(layout.coordinate_labels, idle - embedding.lonlat)
            warn(
                f"rescale='auto' stretches {names} up to "
                f"{extents.max() / extents[idle].min():.2g}-fold, though a sample of the values "
                "shows no dependence on that. Predictions beside the data may be far off: leave "
                f"such a coordinate out, or {_USE_FIT}",
                DataWarning,
            )

    @property
    def _some_groups(self) -> list[Group]:
        groups = self.fitted.groups
        return [groups[index] for index in evenly_chosen(np.arange(len(groups)), _GROUPS)]

    @property
    def _comm(self) -> Comm:
        return self.fitted.groups[0].samples.comm

    @cached_property
    def _by_column(self) -> Floats:
        """Each column's estimated error, root mean square and standard deviation; NaN if unknown.

        Values on a manifold count as one column of their distances from their mean.
        """
        if self.manifold:
            report = self.fitted.report
            (error,), spread = report["estimated_rmse"], report["rms_spread"]
            return np.array([[error], [spread], [spread]], float)
        table = np.full((3, self.fitted.layout.columns), np.nan)
        for group in self.fitted.groups:
            values, count = group.samples.values, group.samples.sites.size
            lowest, highest = bounds_of(self._comm, values)
            unit = np.where(lowest < highest, highest - lowest, 1.0)
            scaled = values - lowest
            scaled /= unit
            sums = np.ones(len(scaled)) @ scaled, np.einsum("ij,ij->j", scaled, scaled)
            mean, square = reduce_sum(self._comm, sums) / count
            deviation = unit * np.sqrt(np.maximum(square - mean**2, 0))
            errors = np.array(group.report["estimated_rmse"], float)
            table[:, group.columns] = errors, np.hypot(lowest + unit * mean, deviation), deviation
        return table

    def _relative_errors(self, group: Group) -> Floats:
        """Return each column's error over its standard deviation; 0 if constant or unknown."""
        errors, sizes, deviations = self._by_column[:, [0] if self.manifold else group.columns]
        # A smaller spread is rounding error. Distances on a manifold are rounded relative to 1.
        is_varying = deviations > 1e-12 * np.maximum(sizes, bool(self.manifold))
        return np.nan_to_num(errors / np.where(is_varying, deviations, np.inf))

    def _windows(
        self, group: Group, columns: Indices, extents: Floats, units: Floats | None = None
    ) -> list[list[Window]]:
        """Sample a few of the group's `columns` in ever smaller regions, as `windows_of` does."""
        samples, tied = group.samples, self.fitted.layout.embedding.tied
        if self.manifold is None:
            samples = samples.only(evenly_chosen(columns, _COLUMNS))
        as_numbers = plain_numbers(self.manifold)
        return windows_of(samples, extents, tied, _WINDOW_SITES, as_numbers, units)

    def _rescaling_gain(self, group: Group, extents: Floats) -> float:
        """Return the factor by which rescaling lowers the group's error, or 1 if that is small."""
        errors, comm = self._relative_errors(group), self._comm
        if not len(inexact := np.flatnonzero(errors > _NEGLIGIBLE)):
            return 1.0
        widest, *smaller = self._windows(group, inexact, extents)
        if errors.max() > _NOTICEABLE:
            # A sample of all the data may be too sparse to resolve what the fit misses. In many
            # dimensions, though, a part of the sites spans nearly as much as all of them.
            is_finer = smaller and group.samples.sites.size > _WINDOW_SITES * 2 ** (
                len(extents) - 3
            )
            tasks = [(w, _NOTICEABLE) for w in widest + (smaller[-1] if is_finer else [])]
        else:
            # The estimated error does not see into gaps, so there a window's own error decides.
            tasks = [(w, _LARGE if self._has_gaps_of(group, w) else inf) for w in widest]
        if len(extents) > _FEW_AXES:
            tasks = [(replace(w, set_size=_SET_IN_MANY_AXES), least) for w, least in tasks]
        with collectively(comm):
            gains = [rescaling_gain(*task) for task in tasks[comm.rank :: comm.size]]
        return reduce_max(comm, max(gains, default=1.0))

    def _has_gaps_of(self, group: Group, window: Window) -> bool:
        """Decide whether all the data leave gaps half as wide as the window's, as drillholes do."""
        places = window.places() + window.centre
        own = distances_to(group.samples.sites, places[share_of(self._comm, len(places))])
        return bool(np.median(allgather_rows(self._comm, own)) > window.gap / 2)


def probes_in_box(comm: Comm, layout: Layout) -> Floats:
    """Return this rank's share of some pseudo-random points in the data's bounding box."""
    draws = scramble(np.arange(_BOX_PROBES * layout.dim)).reshape(-1, layout.dim) / 2.0**64
    lower, upper = np.array(layout.bounds)
    return (lower + draws * (upper - lower))[share_of(comm, _BOX_PROBES)]


def warn_of_overshoot(comm: Comm, fitted: Fitted, points: Floats, rows: Floats) -> bool:
    """Warn of the worst prediction that is inside the data's box and far outside their range.

    `rows` are the (n, m) predictions at this rank's `points`. Return whether there was a warning.
    """
    if "value_range" not in fitted.report:
        return False
    layout, (lowest, highest) = fitted.layout, np.array(fitted.report["value_range"], float)
    sizes = np.maximum(np.abs(lowest), np.abs(highest))
    # A column that is constant up to rounding is measured by its magnitude instead.
    widths = np.where(highest - lowest > 1e-9 * sizes, highest - lowest, sizes)
    is_far = (rows < lowest - _FAR_OUTSIDE * widths) | (rows > highest + _FAR_OUTSIDE * widths)
    far, columns = np.nonzero(is_far) if is_far.any() else np.empty((2, 0), np.intp)
    is_inside = layout.contains(points[far])
    far, columns = far[is_inside], columns[is_inside]
    if not reduce_max(comm, len(far)):
        return False
    excess = np.abs(rows[far, columns] - lowest[columns]) / np.maximum(widths[columns], 1e-300)
    worst = np.c_[excess, columns, rows[far, columns], points[far]][np.argsort(excess)[-1:]]
    _, column, value, *place = max(allgather_rows(comm, worst).tolist())
    column, where = int(column), ", ".join(f"{coordinate:.8g}" for coordinate in place)
    warn(
        f"{layout.value_labels[column]} is {value:.4g} at ({where}), "
        f"inside the data's box, though the data range only from {lowest[column]:.4g} to "
        f"{highest[column]:.4g}. {_overshoot_advice(fitted.report)}",
        FitWarning,
    )
    return True


def hint_at_lonlat(layout: Layout) -> None:
    """Warn if coordinates that are taken as Cartesian look like degrees over a wide region."""
    if layout.embedding.lonlat or layout.dim < 2:
        return
    names, (lower, upper) = layout.coordinate_names or [], np.array(layout.bounds)
    spans = upper - lower
    may_be_lon = (lower >= -360) & (upper <= 360) & (spans <= 360)
    may_be_lat = (lower >= -90) & (upper <= 90)
    lons = [axis for axis, name in enumerate(names) if is_longitude(name) and may_be_lon[axis]]
    lats = [axis for axis, name in enumerate(names) if is_latitude(name) and may_be_lat[axis]]
    is_named = lons and lats and spans[[lons[0], lats[0]]].max() >= _WIDE
    is_global = any(
        may_be_lon[lon] and may_be_lat[lat] and (spans[[lon, lat]] >= _GLOBAL).all()
        for lon, lat in ((0, 1), (1, 0))
    )
    if is_named or is_global:
        warn(
            "the coordinates look like longitude and latitude over a wide region, which a plane "
            "distorts. If they are, use lonlat=True (--lonlat)",
            DataWarning,
        )


def _likely_cause(group: Group, has_unlike_axes: bool) -> str:
    """Return the likely cause of a fit that is no better than the mean, with its remedy."""
    sites, report, dim = group.samples.sites, group.report, group.samples.sites.local.dim
    if has_unlike_axes:
        return f"unlike axes: {_USE_FIT}"
    # Under four spacings, a kernel's support holds only a site's nearest few neighbours.
    widest = max((level["length_scale"] for level in report["levels"]), default=None)
    if widest is not None and "opening" not in report and widest < 4 * typical_spacing(sites):
        return "a length scale too short for the sites' spacing: use a longer one"
    if dim > 3 and sites.size < 3**dim:  # it takes three sites along each axis to see a curvature
        return f"too few sites for {dim} coordinates: leave some out"
    advice = ", and use smoothing='auto' (--smoothing auto)" if report.get("smoothing") == 0 else ""
    return (
        "noise, or detail finer than the sites' spacing: check that the coordinates and values "
        f"belong together{advice}"
    )


def _overshoot_advice(report: FitReport) -> str:
    """Return the causes of a value far outside the range, with the remedies that the method has."""
    if report["method"] == "quasi":
        return (
            "The local polynomials extrapolate into a part of the box that has no data, or "
            "amplify noise (use a lower degree, or eval --mask)"
        )
    return (
        "Either the trend runs on across a part of the box that has no data (use trend='constant', "
        "or eval --mask), or the kernel overshoots (use a rougher one, or smoothing)"
    )


def _as_json(numbers: Floats) -> list[float | None]:
    """Return the numbers as a list with None for NaN, which JSON lacks."""
    return [None if np.isnan(number) else float(number) for number in numbers]
