"""Pictures of a kriging model: its semivariogram, and its standard deviation.

Each call is collective, and returns a local function that draws the figure.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator

from ..arrays import Floats
from ..kernels import Kernel, describe
from ..methods.inspection import at_mean_covariates, layout_of
from ..methods.kernel import KernelInterpolator
from ..methods.kernel.commands import both_deviations_of, covariance_of, detrended_samples
from ..methods.layout import Layout
from ..methods.report import kernel_line
from ..methods.variogram import SitePairs, Variogram, practical_range
from ..parallel import reduce_max, reduce_min
from .drawing import Draw, panels, write_plainly
from .view import View

_CLASSES = 20  # of lags, in a panel
_FEW_PAIRS = 30  # the customary least number for a class that can be trusted
_LARGEST_VALUE = 1e140  # sums of such squares are still finite
_INTERVAL = 1.96  # standard deviations on each side hold 95 %


@dataclass(frozen=True)
class _ModelCurve:
    """A model's semivariogram over embedded lags. `nugget` is that of the pairs' mean weight."""

    kernel: Kernel
    dim: int
    sill: float
    nugget: float
    nugget_name: str

    def __call__(self, lags: Floats) -> Floats:
        return self.nugget + self.sill * (1 - self.kernel(lags, self.dim))

    @property
    def range(self) -> float:
        return practical_range(self.kernel, self.dim)


def variogram(model: KernelInterpolator, column: int = 0) -> Draw:
    """Show the empirical semivariogram of the detrended data against the model's curve.

    An anisotropic model also gets a panel along its longest axis, and one along its shortest.
    """
    layout, samples = layout_of(model), detrended_samples(model, column)
    if samples.sites.size < 2:
        raise ValueError("a variogram needs at least two sites")
    if reduce_max(model.comm, np.abs(samples.values).max(initial=0.0)) > _LARGEST_VALUE:
        raise ValueError(f"values beyond {_LARGEST_VALUE:g} have no variogram: scale them down")
    kernel, sill, nugget = covariance_of(model, column)
    axes, dim = _extreme_axes(layout), samples.sites.points.shape[1]
    steps = np.reshape([length * direction for length, direction in axes], (-1, layout.dim))
    pairs = SitePairs.of(samples, layout.embedding(steps) if axes else np.empty((0, dim)))
    name = "nugget" if (weight := pairs.mean_weight()) == 1 else "nugget / mean weight"
    curve = _ModelCurve(kernel, dim, sill, nugget / weight, name)

    diameter = samples.sites.partition.diameter
    shortest = max(reduce_min(model.comm, pairs.lags.min(initial=np.inf)), 1e-9 * diameter)
    # The factors keep the lags of a regular grid off the edges.
    everywhere = pairs.binned(np.geomspace(0.987 * shortest, 1.013 * diameter, 2 * _CLASSES))
    trusted = everywhere.lags[everywhere.counts >= _FEW_PAIRS]
    # Beyond half the diameter, only the edges of the data make pairs.
    reach = max(min(diameter / 2, 2 * curve.range), min(diameter, 8 * [*trusted, diameter][0]))
    edges = np.linspace(0, 1.013 * reach, _CLASSES + 1)
    unit = _lag_unit(layout)
    shown = [
        ("All directions", pairs.binned(edges), 1.0, unit, False),
        ("All lags, on logarithmic axes", everywhere, 1.0, unit, True),
    ]
    for number, (length, direction) in enumerate(axes):
        along = ", ".join(f"{entry:.2g}" for entry in direction.round(2) + 0.0)
        title = f"Along the {('longest', 'shortest')[number]} axis ({along})"
        shown.append((title, pairs.binned(edges, number), length, "lag", False))

    def draw() -> Figure:
        figure, all_axes = panels(len(shown), 2, (6.0, 4.4))
        for panel, (title, found, length, label, is_logarithmic) in zip(
            all_axes, shown, strict=True
        ):
            _draw_variogram(panel, found, curve, length, None if is_logarithmic else edges[-1])
            panel.set(title=title, xlabel=label, ylabel="semivariance")
        figure.suptitle(
            f"Semivariogram of {layout.value_labels[column]}, less its trend\n"
            + kernel_line(describe(kernel)),
            fontsize="medium",
        )
        return figure

    return draw


def _extreme_axes(layout: Layout) -> list[tuple[float, Floats]]:
    """Return the length and direction of the longest and the shortest axis, if they differ."""
    found = layout.embedding.principal_axes()
    lengths, directions = found["lengths"], np.array(found["directions"])
    if layout.embedding.lonlat or np.isclose(lengths[0], lengths[-1]):
        return []
    return [(lengths[end], directions[end]) for end in (0, -1)]


def _lag_unit(layout: Layout) -> str:
    if layout.embedding.inverse_metric is not None:
        return "lag, in rescaled units"
    return "lag, as a chord in degrees" if layout.embedding.lonlat else "lag"


def _draw_variogram(
    axes: Any, found: Variogram, curve: _ModelCurve, length: float, reach: float | None
) -> None:
    """Draw lags times `length`, up to `reach`, or without it all of them on logarithmic axes."""
    for is_trusted, colour, label in (True, "black", "data"), (False, "none", "data, few pairs"):
        if (rows := (found.counts >= _FEW_PAIRS) == is_trusted).any():
            points = length * found.lags[rows], found.semivariances[rows]
            axes.plot(
                *points, "o", color="black", markerfacecolor=colour, markersize=4, label=label
            )
    if reach:
        lags = np.linspace(0, reach, 400)
    else:
        lags = np.geomspace(found.lags[0] / 1.3, found.lags[-1] * 1.3, 400)
    axes.plot(length * lags, heights := curve(lags), color="C0", label="model")
    total, style = curve.nugget + curve.sill, {"linewidth": 1, "linestyle": "--"}
    axes.axhline(total, color="C1", label=f"sill {curve.sill:.3g}, above the nugget", **style)
    axes.axhline(curve.nugget, color="C2", label=f"{curve.nugget_name} {curve.nugget:.3g}", **style)
    axes.axvline(
        length * curve.range,
        color="C3",
        label=f"practical range {length * curve.range:.3g}",
        **style,
    )
    # A class of one or two pairs may lie near zero, and would stretch a logarithmic axis.
    least = np.concatenate([heights, found.semivariances[found.counts >= _FEW_PAIRS / 10]])
    heights = np.concatenate([heights, found.semivariances])
    # A sill far above the data, as of a range beyond their extent, would flatten them.
    top = max(heights.max(), total * (total < 2 * heights.max())) or 1.0
    if reach:
        axes.set_ylim(0, 1.08 * top)
    else:
        axes.set_ylim(max(least[least > 0].min(initial=top), 1e-12 * top) / 1.5, 1.5 * top)
        axes.set(xscale="log", yscale="log")
        for axis, (low, high) in (axes.xaxis, lags[[0, -1]]), (axes.yaxis, axes.get_ylim()):
            axis.set_major_locator(LogLocator(subs=(1, 2, 5) if high < 300 * low else (1,)))
            write_plainly(axis)
    axes.set_xlim(length * lags[[0, -1]])
    axes.legend(fontsize="small")


def deviation(view: View) -> Draw:
    """Show the kriging standard deviation with the sites; in one dimension, as a band."""
    assert isinstance(view.model, KernelInterpolator)
    grid = view.grid(150)  # a deviation costs far more than a value
    nodes, (sites, data) = grid.nodes(0, grid.size), view.data(20_000)
    values, own, noisy = view.evaluated(nodes, both_deviations_of(at_mean_covariates(view.model))).T

    def draw() -> Figure:
        figure, (axes,) = panels(1, 1, (7.8, 6.0))
        if len(grid.counts) > 1:
            label = f"standard deviation of {view.label}"
            view.plane.field(axes, grid, own, label, cmap="magma_r")
            size = np.clip(3000 / max(1, len(sites)), 0.2, 6)
            axes.scatter(*sites.T[:2], s=size, color="C0", linewidths=0, rasterized=True)
            axes.set_title(f"Kriging standard deviation, and sites{view.slice_label}")
            return figure
        for spread, alpha, label in (noisy, 0.15, "a new measurement"), (own, 0.35, "the function"):
            band = values - _INTERVAL * spread, values + _INTERVAL * spread
            axes.fill_between(
                grid.axis(0), *band, color="C0", alpha=alpha, linewidth=0, label=label
            )
        view.plane.field(axes, grid, values, view.label)
        view.plane.dots(axes, sites, data, view.label)
        axes.legend(title="95 % interval of")
        axes.set_title(f"Model and data{view.slice_label}")
        return figure

    return draw
