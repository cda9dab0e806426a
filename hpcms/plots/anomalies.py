"""Writing anomaly scores and residuals as a table or a picture."""

from pathlib import Path

import numpy as np
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

from ..arrays import Floats, scramble
from ..inputs import checked_suffix
from ..io.atomic import PathLike
from ..io.outputs import SUFFIXES, Results, opener_for
from ..io.outputs.sink import opened_sink
from ..methods.quasi.anomalies import Anomalies, comm_and_layout
from ..parallel import allgather_rows, bounds_of, first_row, local_call, reduce_sum
from .drawing import FORMATS, Draw, Plane, panels, save, write_plainly

_MAX_DOTS = 40_000  # a random sample of about this size bounds the time to gather and draw
_TOP_SCORES = 4_000  # so many of the highest scores are added, as the sample would miss most
_LEVEL_PANELS = 5  # with the panel of scores, these fill two rows of three


@local_call
def write_anomalies(path: PathLike, anomalies: Anomalies) -> None:
    """Write anomaly scores and residuals as a table or a picture.

    A row of the table has a point's coordinates, its `score`, and its residuals `residual_1`,
    `residual_2`, ... after each level. The picture maps the scores, and the residuals of up to five
    levels that end with the scoring level. It shows points of three or more dimensions from above.

    The call is collective over the ranks of the model. The file is written whole or not at all.

    Parameters
    ----------
    path : str or path-like
        The file. The suffixes ".png", ".pdf", ".svg" and ".jpg" give a picture, and that of a table
        format, such as ".csv", gives a table.
    anomalies : Anomalies
        This rank's result of `QuasiInterpolator.anomalies`.

    Raises
    ------
    ValueError
        If the suffix is unknown, or a picture would have no points.
    """
    checked_suffix(path, (*SUFFIXES, *FORMATS))
    (comm, layout), suffix = comm_and_layout(anomalies), Path(path).suffix.lower()
    rows = np.column_stack([anomalies.points, anomalies.scores, anomalies.residuals])
    if suffix in FORMATS:
        save(comm, path, _picture(anomalies, rows))
        return
    names = ["score", *(f"residual_{n + 1}" for n in range(anomalies.residuals.shape[1]))]
    results = Results(reduce_sum(comm, len(rows)), None, layout.axes, names, (len(names),))
    with opened_sink(comm, Path(path), opener_for(suffix), results) as sink:
        sink.append(rows)


def _picture(anomalies: Anomalies, rows: Floats) -> Draw:
    """Return a function that draws the scores and the last levels' residuals. Collective."""
    (comm, layout), last = comm_and_layout(anomalies), anomalies.level
    if not (count := reduce_sum(comm, len(rows))):
        raise ValueError("there are no points to draw")
    uniform = scramble(first_row(comm, len(rows)) + np.arange(len(rows))) / 2.0**64
    highest = allgather_rows(comm, np.sort(anomalies.scores)[-_TOP_SCORES:])
    highest = np.sort(highest)[-_TOP_SCORES:]
    is_shown = (uniform * count < _MAX_DOTS) | (anomalies.scores > highest[0])
    points, columns = np.hsplit(allgather_rows(comm, rows[is_shown]), [layout.dim])
    lower, upper = map(list, bounds_of(comm, anomalies.points))
    plane = Plane(lower, upper, layout.coordinate_labels, layout.embedding.lonlat)
    shown = [0, *range(last, max(0, last - _LEVEL_PANELS), -1)]

    def draw() -> Figure:
        figure, all_axes = panels(len(shown), 3, (5.2, 4.2))  # three across, each of so many inches
        for axes, column in zip(all_axes, shown, strict=True):
            values, label = columns[:, column], "residual" if column else "score"
            top = values.max() or 1.0
            # The colours start at the median, but span between one and six decades.
            colours = LogNorm(np.clip(np.median(values), 1e-6 * top, top / 10), top, clip=True)
            plane.dots(axes, points, values, label, cmap="magma_r", norm=colours)
            axes.set_title(f"After level {column}" if column else f"Scores, from level {last}")
            for bar in axes.child_axes:
                write_plainly(bar.yaxis)
        return figure

    return draw
