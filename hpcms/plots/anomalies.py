"""Scores and residuals, as a table or a picture."""

from pathlib import Path

import numpy as np
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

from ..arrays import Floats, scramble
from ..io.atomic import PathLike
from ..io.outputs import SUFFIXES, Results, opener_for
from ..io.outputs.sink import opened_sink
from ..methods.quasi.anomalies import Anomalies
from ..parallel import bounds_of, first_row, gather_everywhere, local_call, reduce_sum
from .drawing import FORMATS, Draw, Plane, panels, save, write_plainly

_MOST_DOTS = 40_000
_HIGHEST = 4_000  # scores, which are drawn in any case
_LAST_LEVELS = 5


def require_anomaly_name(path: PathLike) -> None:
    if Path(path).suffix.lower() not in (known := (*SUFFIXES, *FORMATS)):
        raise ValueError(f"the name {path} must end in one of {', '.join(known)}")


@local_call
def write_anomalies(path: PathLike, anomalies: Anomalies) -> None:
    """Write a table or, for a name such as `scores.png`, a picture. Collective and atomic.

    A row of the table has a point, its score, and its residual after each level.
    """
    require_anomaly_name(path)
    comm, layout, suffix = anomalies._comm, anomalies._layout, Path(path).suffix.lower()
    rows = np.column_stack([anomalies.points, anomalies.scores, anomalies.residuals])
    if suffix in FORMATS:
        save(comm, path, _picture(anomalies, rows))
        return
    names = ["score", *(f"residual_{n + 1}" for n in range(anomalies.residuals.shape[1]))]
    results = Results(
        reduce_sum(comm, len(rows)), None, layout.coordinate_labels, names, (len(names),),
        lonlat=layout.embedding.lonlat,
    )  # fmt: skip
    with opened_sink(comm, Path(path), opener_for(suffix), results) as sink:
        sink.append(rows)


def _picture(anomalies: Anomalies, rows: Floats) -> Draw:
    """The scores, and the residuals of the levels that lead up to them; seen from above."""
    comm, layout, last = anomalies._comm, anomalies._layout, anomalies.level
    if not (count := reduce_sum(comm, len(rows))):
        raise ValueError("there are no points to draw")
    draws = scramble(first_row(comm, len(rows)) + np.arange(len(rows))) / 2.0**64
    highest = np.sort(gather_everywhere(comm, np.sort(anomalies.scores)[-_HIGHEST:]))[-_HIGHEST:]
    is_shown = (draws * count < _MOST_DOTS) | (anomalies.scores > highest[0])
    points, columns = np.hsplit(gather_everywhere(comm, rows[is_shown]), [layout.dim])
    lower, upper = map(list, bounds_of(comm, anomalies.points))
    plane = Plane(lower, upper, layout.coordinate_labels, layout.embedding.lonlat)
    shown = [0, *range(last, max(0, last - _LAST_LEVELS), -1)]

    def draw() -> Figure:
        figure, all_axes = panels(len(shown), 3, (5.2, 4.2))
        for axes, column in zip(all_axes, shown, strict=True):
            values = columns[:, column]
            top = values.max() or 1.0
            colours = LogNorm(np.clip(np.median(values), 1e-6 * top, top / 10), top, clip=True)
            plane.dots(
                axes,
                points,
                values,
                "residual" if column else "score",
                cmap="magma_r",
                norm=colours,
            )
            axes.set_title(f"After level {column}" if column else f"Scores, from level {last}")
            for bar in axes.child_axes:
                write_plainly(bar.yaxis)
        return figure

    return draw
