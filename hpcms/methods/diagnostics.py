"""A fit checks itself, and warns where its answers would mislead. See docs/checks.md.

All that takes a communicator or a fit is collective, and warns on all ranks alike.
"""

from dataclasses import dataclass
from functools import cached_property
from math import inf
from typing import Any

import numpy as np

from ..arrays import Floats, evenly_chosen, hypot_mean, scramble
from ..errors import DataWarning, FitWarning, warn
from ..geometry import ClusterTree
from ..geometry.nesting import typical_spacing
from ..geometry.probes import distances_to
from ..io.geography import is_latitude, is_longitude
from ..manifolds import Manifold
from ..parallel import (
    Comm,
    bounds_of,
    collectively,
    gather_everywhere,
    reduce_max,
    reduce_sum,
    share_of,
)
from .anisotropy import Window, rescaling_gain, windows_of
from .fitted import Fitted, Group
from .layout import Layout
from .report import listed
from .rescaling import extents_of, plain_numbers

_FEWEST_SITES = 16  # with fewer, an estimated error is too uncertain to warn of
_AS_BAD_AS_MEAN = 0.9  # an error, over the values' standard deviation
_FAR_OUTSIDE = 1.0  # beyond the values' range, in widths of that range
_BOX_PROBES = 128

_SUSPECT_ASPECT = 1e3
_WINDOW_SITES, _COLUMNS, _GROUPS = 200, 2, 3  # on which rescaling is tried
# Errors, over the values' standard deviation. Below the first, no axes are worth a warning; and
# below the second, only those of unlike extents. The third is for an error in gaps.
_NEGLIGIBLE, _NOTICEABLE, _LARGE = 1e-6, 0.05, 0.2

_WIDE = 20.0  # degrees, from which a plane distorts the sphere by several per cent
_GLOBAL = (300.0, 100.0)  # degrees of longitude and latitude


@dataclass(frozen=True, eq=False)
class SelfCheck:
    """Judges a fit by the `estimated_rmse` in the reports of its groups."""

    fitted: Fitted
    manifold: Manifold | None

    def report(self) -> dict[str, Any]:
        """The entries for the report of the whole fit."""
        errors, sizes, _ = self._by_column
        is_known = ~np.isnan(errors)
        size = hypot_mean(sizes[is_known]) or 1.0
        entries: dict[str, Any] = {
            "estimated_error": hypot_mean(errors[is_known]) / size if is_known.any() else None,
            "estimated_rmse": _plain(errors),
        }
        if self.manifold is None:
            ranges = np.full((2, len(errors)), np.nan)
            for group in self.fitted.groups:
                ranges[:, group.columns] = bounds_of(self._comm, group.samples.values)
            entries["value_range"] = [_plain(bound) for bound in ranges]
        return entries

    def warn_unless_better_than_mean(self, has_unlike_axes: bool) -> None:
        for group in self.fitted.groups:
            shares = self._relative_errors(group)
            is_judged = group.samples.sites.size >= _FEWEST_SITES and not group.misses_data
            if is_judged and shares.max() >= _AS_BAD_AS_MEAN:
                layout, poor = self.fitted.layout, np.flatnonzero(shares >= _AS_BAD_AS_MEAN)
                is_one = self.manifold or layout.columns == 1
                which = "" if is_one else f" of {listed(layout.value_labels, group.columns[poor])}"
                warn(
                    f"the fit{which} predicts no better than the mean: its estimated error is "
                    f"{shares.max():.2g} times the values' standard deviation. "
                    + _likely_cause(group, has_unlike_axes),
                    FitWarning,
                )

    def warn_of_unlike_axes(self, has_own_scales: bool) -> bool:
        """Returns whether it has warned. Length scales of the caller's are taken as meant."""
        embedding, groups = self.fitted.layout.embedding, self.fitted.groups
        extents = extents_of(groups[0].samples.sites.partition.bounds, embedding.lonlat)
        if len(extents) <= max(1, embedding.tied):
            return False
        spans = (
            f"the coordinates span {' by '.join(f'{e:.3g}' for e in extents[embedding.lonlat :])}"
        )
        advice = "use rescale='fit' (--rescale fit)"
        if has_own_scales or groups[0].samples.sites.size < 2 * _FEWEST_SITES:
            is_suspect = extents.max() > _SUSPECT_ASPECT * extents.min()
            message = f"{spans}, so the short axes hardly count. If their units differ, {advice}"
            if is_suspect:
                warn(message, DataWarning)
            if is_suspect or has_own_scales:
                return is_suspect
        for index in evenly_chosen(np.arange(len(groups)), _GROUPS):
            if (gain := self._rescaling_gain(groups[index], extents)) > 1:
                warn(
                    f"the values vary much faster in some directions than in others ({spans}): "
                    f"on a sample, rescaled axes lower the error {gain:.2g}-fold, so {advice}",
                    DataWarning,
                )
                return True
        return False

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
            scaled = (values - lowest) / unit
            sums = np.ones(len(scaled)) @ scaled, np.einsum("ij,ij->j", scaled, scaled)
            mean, square = reduce_sum(self._comm, sums) / count
            deviation = unit * np.sqrt(np.maximum(square - mean**2, 0))
            errors = np.array(group.report["estimated_rmse"], float)
            table[:, group.columns] = errors, np.hypot(lowest + unit * mean, deviation), deviation
        return table

    def _relative_errors(self, group: Group) -> Floats:
        """Over the standard deviations; 0 where the values are constant, or nothing is known."""
        errors, sizes, deviations = self._by_column[:, [0] if self.manifold else group.columns]
        is_varying = deviations > 1e-12 * np.maximum(sizes, bool(self.manifold))
        return np.nan_to_num(errors / np.where(is_varying, deviations, np.inf))

    def _rescaling_gain(self, group: Group, extents: Floats) -> float:
        """The factor by which rescaling lowers the error, if that is much; or else 1."""
        samples, errors = group.samples, self._relative_errors(group)
        if not len(inexact := np.flatnonzero(errors > _NEGLIGIBLE)):
            return 1.0
        if self.manifold is None:
            samples = samples.only(evenly_chosen(inexact, _COLUMNS))
        is_noticeable = errors.max() > _NOTICEABLE
        zooms = windows_of(samples, extents, _WINDOW_SITES, plain_numbers(self.manifold))
        # A sample of all the data may be too sparse to resolve what the fit misses.
        windows = zooms[0] + (zooms[-1] if is_noticeable and len(zooms) > 1 else [])
        # The estimated error does not see into gaps, so there a window's own error decides.
        tasks = [
            (
                window,
                _NOTICEABLE
                if is_noticeable
                else _LARGE
                if self._has_gaps_of(group, window)
                else inf,
            )
            for window in windows
        ]
        tied, comm = self.fitted.layout.embedding.tied, self._comm
        with collectively(comm):
            own = tasks[comm.rank :: comm.size]
            gains = [rescaling_gain(window, extents, tied, least) for window, least in own]
        return reduce_max(comm, max(gains, default=1.0))

    def _has_gaps_of(self, group: Group, window: Window) -> bool:
        """Whether the data have gaps as wide as their sample has, as between drillholes."""
        places = window.places() + window.centre
        own = distances_to(group.samples.sites, places[share_of(self._comm, len(places))])
        return bool(np.median(gather_everywhere(self._comm, own)) > window.gap / 2)


def probes_in_box(comm: Comm, layout: Layout) -> Floats:
    """This rank's share of some random points in the data's box."""
    draws = scramble(np.arange(_BOX_PROBES * layout.dim)).reshape(-1, layout.dim) / 2.0**64
    lower, upper = np.array(layout.bounds)
    return (lower + draws * (upper - lower))[share_of(comm, _BOX_PROBES)]


def warn_of_overshoot(comm: Comm, fitted: Fitted, points: Floats, rows: Floats) -> bool:
    """Of (n, m) predictions inside the data's box and far outside the values' range, if any."""
    if "value_range" not in fitted.report:
        return False
    layout, (lowest, highest) = fitted.layout, np.array(fitted.report["value_range"], float)
    sizes = np.maximum(np.abs(lowest), np.abs(highest))
    widths = np.where(highest - lowest > 1e-9 * sizes, highest - lowest, sizes)
    is_far = (rows < lowest - _FAR_OUTSIDE * widths) | (rows > highest + _FAR_OUTSIDE * widths)
    far, columns = np.nonzero(is_far) if is_far.any() else np.empty((2, 0), np.intp)
    is_inside = layout.contains(points[far])
    far, columns = far[is_inside], columns[is_inside]
    if not reduce_max(comm, len(far)):
        return False
    excess = np.abs(rows[far, columns] - lowest[columns]) / np.maximum(widths[columns], 1e-300)
    worst = np.c_[excess, columns, rows[far, columns], points[far]][np.argsort(excess)[-1:]]
    _, column, value, *place = max(gather_everywhere(comm, worst).tolist())
    column, where = int(column), ", ".join(f"{coordinate:.8g}" for coordinate in place)
    warn(
        f"{layout.value_labels[column]} is {value:.4g} at ({where}), "
        f"inside the data's box, though the data range only from {lowest[column]:.4g} to "
        f"{highest[column]:.4g}. Either the trend runs on across a part of the box that has no "
        "data (use trend='constant', or eval --mask), or the kernel overshoots (use a rougher one, "
        "or smoothing)",
        FitWarning,
    )
    return True


def hint_at_lonlat(layout: Layout) -> None:
    """If coordinates that are taken as plane look like degrees over a wide region."""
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
    sites, report = group.samples.sites, group.report
    if has_unlike_axes:
        return "The likely cause is unlike axes: use rescale='fit' (--rescale fit)"
    if report["levels"] and _is_too_narrow(report["levels"], sites):
        return (
            "The likely cause is a length scale too short for the sites' spacing: use a longer one"
        )
    dim = sites.local.dim
    if dim > 3 and sites.size < 3**dim:
        return f"The likely cause is too few sites for {dim} coordinates: leave some out"
    advice = ", and use smoothing='auto' (--smoothing auto)" * (report.get("smoothing") == 0)
    return (
        "The likely cause is noise, or detail finer than the sites' spacing: check that the "
        f"coordinates and values belong together{advice}"
    )


def _is_too_narrow(levels: list[dict[str, Any]], sites: ClusterTree) -> bool:
    """Whether even the widest level hardly reaches from one site to the next."""
    return max(level["length_scale"] for level in levels) < 4 * typical_spacing(sites)


def _plain(numbers: Floats) -> list[float | None]:
    """JSON has no NaN."""
    return [None if np.isnan(number) else float(number) for number in numbers]
