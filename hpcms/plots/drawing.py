"""Figures, panels and colour bars."""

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


def require_picture_name(path: PathLike) -> None:
    if Path(path).suffix.lower() not in FORMATS:
        raise ValueError(f"the name {path} must end in one of {', '.join(FORMATS)}")


def save(comm: Comm, path: PathLike, draw: Draw) -> None:
    """Collective and atomic."""

    def write() -> None:
        with replacing(path) as draft:
            render(draw, draft, Path(path).suffix.lower())

    on_root(comm, write)


def render(draw: Draw, path: Path, suffix: str) -> None:
    with rc_context(_STYLE):
        draw().savefig(path, format=suffix[1:], dpi=130)


def panels(count: int, across: int, size: tuple[float, float]) -> tuple[Figure, list[Any]]:
    across = min(across, count)
    down = ceil(count / across)
    figure = Figure((size[0] * across, size[1] * down), layout="constrained")
    return figure, [figure.add_subplot(down, across, number + 1) for number in range(count)]


def add_colour_bar(axes: Any, coloured: Any, label: str) -> Any:
    """As tall as the panel, whatever its aspect. Returns the bar's axes."""
    return axes.figure.colorbar(coloured, cax=axes.inset_axes([1.03, 0, 0.04, 1]), label=label).ax


def write_plainly(logarithmic_axis: Any) -> None:
    """Its usual labels are formulas, which our style would show as their source."""
    logarithmic_axis.set_major_formatter(FormatStrFormatter("%g"))
    logarithmic_axis.set_minor_formatter(NullFormatter())


def centred(values: Floats) -> dict[str, Any]:
    """Colours for signed differences. A few outliers do not wash out the rest."""
    sizes = np.abs(values[np.isfinite(values) & (values != 0)])
    limit = np.quantile(sizes, 0.995) if len(sizes) else 1.0
    return {"cmap": "RdBu_r", "vmin": -limit, "vmax": limit}


class Plane:
    """Draws over the first coordinate, or as a map over the first two."""

    def __init__(
        self, lower: Sequence[float], upper: Sequence[float], names: list[str], lonlat: bool
    ) -> None:
        self._limits = list(zip(lower[:2], upper[:2], strict=True))
        self._names = names
        self._stretch = 1 / max(0.1, cos(radians(sum(self._limits[1]) / 2))) if lonlat else 1.0

    def field(self, axes: Any, grid: Grid, values: Floats, label: str, **colours: Any) -> None:
        if len(self._limits) == 1:
            axes.plot(grid.axis(0), values)
            self._finish(axes, None, label)
            return
        halves = np.where(grid.steps > 0, grid.steps / 2, 0.5)
        edges = np.column_stack([grid.lower - halves, grid.upper + halves])[:2].ravel()
        image = values.reshape(grid.counts[1], grid.counts[0])
        self._finish(axes, axes.imshow(image, origin="lower", extent=edges, **colours), label)

    def dots(self, axes: Any, points: Floats, values: Floats, label: str, **colours: Any) -> None:
        area = np.prod(axes.bbox.size) / axes.figure.dpi**2
        style = {"s": np.clip(5000 * area / max(1, len(points)), 0.6, 30), "linewidths": 0}
        if len(self._limits) == 1:
            axes.scatter(points[:, 0], values, color="black", rasterized=True, **style)
            self._finish(axes, None, label)
            return
        axes.set_facecolor("0.85")
        # Large differences go on top, where they show.
        order = np.argsort(np.abs(values)) if "cmap" in colours else slice(None)
        dots = axes.scatter(
            *points[order].T[:2], c=values[order], rasterized=True, **style, **colours
        )
        self._finish(axes, dots, label)

    def _finish(self, axes: Any, coloured: Any, label: str) -> None:
        axes.set_xlabel(self._names[0])
        axes.set_ylabel(label if coloured is None else self._names[1])
        axes.locator_params(axis="x", nbins=5)
        for limit, (low, high) in zip((axes.set_xlim, axes.set_ylim), self._limits, strict=False):
            if low < high:
                limit(low, high)
        if coloured is not None:
            width, height = np.ptp(self._limits, axis=1)
            is_map = width / 6 < height * self._stretch < width * 6
            axes.set_aspect(self._stretch if is_map else "auto")
            add_colour_bar(axes, coloured, label)
