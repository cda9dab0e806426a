"""An output format that draws the evaluated points or grid, for `hpcms eval -o OUT.png`."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from ..arrays import Floats, scramble
from ..io.grid import Grid
from ..io.outputs import Results, Write
from ..parallel import Comm, Exchange
from .drawing import Plane, panels, save

_MOST_PANELS = 9  # three rows of three; further fields are not drawn
_MOST_PIXELS = 1500  # along a side: more than a panel has, and a bound on the memory of rank 0
_MOST_DOTS = 200_000  # more would only hide each other, and take longer to draw


@contextmanager
def open_picture(comm: Comm, path: Path, results: Results) -> Iterator[Write]:
    """Yield a writer of rows, and on exit draw a panel for each value and each derivative.

    The writer keeps only as many rows as the picture can show, and rank 0 gets those.
    """
    grid, names = results.grid, results.field_names[:_MOST_PANELS]
    if results.dim > 2 and not (grid and max(grid.counts[2:]) == 1):
        raise ValueError(
            "a picture shows two coordinates: fix the others, as in --grid 800x600x1 with --region"
        )
    strides = [-(-count // _MOST_PIXELS) for count in grid.counts] if grid else []
    kept: list[Floats] = [np.empty((0, results.dim + len(names)))]

    def write(first: int, rows: Floats) -> None:
        numbers = first + np.arange(len(rows))
        if grid:
            indices = np.array(np.unravel_index(numbers, grid.shape)[::-1])
            is_shown = ~(indices.T % strides).any(axis=1)
        else:
            is_shown = scramble(numbers) / 2.0**64 * results.count < _MOST_DOTS
        shown = results.points(first, rows)[is_shown], results.fields(rows)[is_shown, : len(names)]
        kept.append(Exchange(comm, np.zeros(len(shown[0]), np.intp)).forward(np.hstack(shown)))

    def draw() -> Figure:
        points, fields = np.hsplit(np.concatenate(kept), [results.dim])
        is_known = np.isfinite(points).all(axis=1)
        if not is_known.any():
            raise ValueError("there are no points to draw")
        lower, upper = points[is_known].min(axis=0), points[is_known].max(axis=0)
        plane = Plane(lower, upper, results.axes.names, results.axes.lonlat)
        figure, all_axes = panels(len(names), 3, (7.0, 5.8))
        for axes, name, values in zip(all_axes, names, fields.T, strict=True):
            if grid:
                counts = [-(-n // stride) for n, stride in zip(grid.counts, strides, strict=True)]
                plane.field(axes, Grid(lower, upper, counts), values, name)
            else:
                plane.dots(axes, points, values, name)
        return figure

    yield write
    save(comm, path, draw)
