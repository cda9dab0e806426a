"""Figures, panels and colour bars, which all pictures share."""

from collections.abc import Callable, Sequence
from math import ceil, cos, radians
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import rc_context
from matplotlib.figure import Figure
from matplotlib.ticker import FormatStrFormatter, NullFormatter

from ..arrays import Floats
from ..io.atomic import PathLike, replacing
from ..io.grid import Grid
from ..parallel import Comm, on_root

Draw = Callable[[], Figure]

FORMATS = (".png", ".pdf", ".svg", ".jpg")
_STYLE = {"text.parse_math": False, "axes.formatter.useoffset": False}  # names may hold a $


def save(comm: Comm, path: PathLike, draw: Draw) -> None:
    """Draw the figure on rank 0, and write it atomically. Collective."""

    def write() -> None:
        with replacing(path) as draft, rc_context(_STYLE):
            # A large panel is some 900 pixels wide.
            draw().savefig(draft, format=Path(path).suffix.lower()[1:], dpi=130)

    on_root(comm, write)


def panels(count: int, across: int, size: tuple[float, float]) -> tuple[Figure, list[Any]]:
    """Return a figure and its `count` axes, in rows of `across`, each of `size` inches."""
    across = min(across, count)
    down = ceil(count / across)
    figure = Figure((size[0] * across, size[1] * down), layout="constrained")
    return figure, [figure.add_subplot(down, across, number + 1) for number in range(count)]


def add_colour_bar(axes: Any, coloured: Any, label: str) -> Any:
    """Add a colour bar as tall as the panel, whatever its aspect, and return the bar's axes."""
    return axes.figure.colorbar(coloured, cax=axes.inset_axes([1.03, 0, 0.04, 1]), label=label).ax


def write_plainly(logarithmic_axis: Any) -> None:
    """Label a logarithmic axis with plain numbers, since `_STYLE` turns off math text."""
    logarithmic_axis.set_major_formatter(FormatStrFormatter("%g"))
    logarithmic_axis.set_minor_formatter(NullFormatter())


def diverging_colours(values: Floats) -> dict[str, Any]:
    """Return Matplotlib's settings for a colour scale that is symmetric about zero."""
    sizes = np.abs(values[np.isfinite(values) & (values != 0)])
    limit = np.quantile(sizes, 0.995) if len(sizes) else 1.0  # outliers would wash out the rest
    return {"cmap": "RdBu_r", "vmin": -limit, "vmax": limit}


class Plane:
    """The plane of a picture: a graph over one coordinate, or a map over the first two.

    A map in degrees is stretched by 1 / cos(latitude), so that shapes at its middle are true. The
    factor is at most 10, since it grows without bound at a pole.
    """

    def __init__(
        self, lower: Sequence[float], upper: Sequence[float], names: list[str], lonlat: bool
    ) -> None:
        self._limits = list(zip(lower[:2], upper[:2], strict=True))
        self._names = names
        self._stretch = 1 / max(0.1, cos(radians(sum(self._limits[1]) / 2))) if lonlat else 1.0

    def field(self, axes: Any, grid: Grid, values: Floats, label: str, **colours: Any) -> None:
        """Draw the values at a grid's nodes, as a curve or an image."""
        if len(self._limits) == 1:
            axes.plot(grid.axis(0), values)
            self._finish(axes, None, label)
            return
        halves = np.where(grid.steps > 0, grid.steps / 2, 0.5)
        edges = np.column_stack([grid.lower - halves, grid.upper + halves])[:2].ravel()
        image = values.reshape(grid.counts[1], grid.counts[0])
        self._finish(axes, axes.imshow(image, origin="lower", extent=edges, **colours), label)

    def dots(self, axes: Any, points: Floats, values: Floats, label: str, **colours: Any) -> None:
        """Draw the values at scattered points, as dots whose areas add up to the panel's."""
        area = np.prod(axes.bbox.size) / axes.figure.dpi**2 * 5000  # in pt², at about 72² an inch²
        size = np.clip(area / max(1, len(points)), 0.6, 30)  # from barely visible to a plain marker
        style = {"s": size, "linewidths": 0, "rasterized": True}
        if len(self._limits) == 1:
            axes.scatter(points[:, 0], values, color="black", **style)
            self._finish(axes, None, label)
            return
        axes.set_facecolor("0.85")
        # Large differences go on top, where they show.
        order = np.argsort(np.abs(values)) if "cmap" in colours else slice(None)
        dots = axes.scatter(*points[order].T[:2], c=values[order], **style, **colours)
        self._finish(axes, dots, label)

    def _finish(self, axes: Any, coloured: Any, label: str) -> None:
        axes.set_xlabel(self._names[0])
        axes.set_ylabel(label if coloured is None else self._names[1])
        axes.locator_params(axis="x", nbins=5)
        axes.ticklabel_format(scilimits=(-4, 8), useOffset=False)  # map coordinates in full
        for limit, (low, high) in zip((axes.set_xlim, axes.set_ylim), self._limits, strict=False):
            if low < high:
                limit(low, high)
        if coloured is not None:
            width, height = np.ptp(self._limits, axis=1)
            is_map = width / 6 < height * self._stretch < width * 6  # else too thin to read
            axes.set_aspect(self._stretch if is_map else "auto")
            add_colour_bar(axes, coloured, label)
