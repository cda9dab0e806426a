"""`hpcms plot`: draw a stored model, or one of the pictures that tell how good it is."""

from argparse import ArgumentParser, Namespace
from typing import Any

import numpy as np

from ..inputs import checked_suffix
from ..methods.adaptive_grid import AdaptiveSparseGrid, commands
from ..methods.estimator import Estimator
from ..methods.gridding import Domain
from ..methods.inspection import layout_of, restrict_to_group
from ..methods.kernel import KernelInterpolator
from ..methods.loading import load
from ..parallel import world
from . import parsing
from .files import require_outputs
from .gridding import add_region_arguments
from .session import say


def add_arguments(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("model", metavar="MODEL.h5", help="the stored model")
    add("-o", "--output", required=True, metavar="OUT.png", help="a .png, .pdf, .svg or .jpg file")
    add(
        "--show",
        choices=["surface", "levels", "convergence", "matrix", "variogram", "deviation", "sobol"],
        help="the surface with its data (the default), each level's correction and residual, "
        "the convergence, the sparsity pattern of a level's matrix, a kriging model's "
        "semivariogram or standard deviation, or an adaptive sparse grid's Sobol indices",
    )
    add(
        "--level",
        type=parsing.count,
        metavar="N",
        help="the matrix's level; by default the largest",
    )
    add("--value", metavar="NAME", help="the value column, by name or number; by default the first")
    add_region_arguments(parser)


def run(arguments: Namespace) -> None:
    from .. import plots  # Matplotlib is slow to import

    comm = world()
    checked_suffix(arguments.output, plots.FORMATS)
    if arguments.level and arguments.show != "matrix":
        raise ValueError("--level goes with --show matrix")
    require_outputs(comm, [arguments.output], [arguments.model])
    model = load(arguments.model)
    is_surrogate = isinstance(model, AdaptiveSparseGrid)
    arguments.show = arguments.show or ("convergence" if is_surrogate else "surface")
    draw = (_of_surrogate if is_surrogate else _of_estimator)(model, arguments)
    plots.save(comm, arguments.output, draw)
    say(f"{arguments.output}: {arguments.show}")


def _of_surrogate(model: AdaptiveSparseGrid, arguments: Namespace) -> Any:
    from .. import plots

    if arguments.show == "convergence":
        return plots.error_against_runs(model.report_)
    if arguments.show != "sobol":
        raise ValueError("an adaptive sparse grid has the pictures convergence and sobol")
    layout = layout_of(model)
    labels, rows = layout.value_labels, commands.statistics_of(model)
    column = _find_column(arguments.value, labels)
    if len(rows) < len(labels) and not arguments.value:
        return plots.sobol_bars(layout.coordinate_labels, "the whole field", rows[0][2:])
    indices = [each.reshape(-1, layout.dim)[column] for each in model.sobol_indices()]
    return plots.sobol_bars(layout.coordinate_labels, labels[column], np.concatenate(indices))


def _of_estimator(model: Any, arguments: Namespace) -> Any:
    from .. import plots

    if not isinstance(model, Estimator):
        raise ValueError(f"{arguments.model} has no data or levels to draw: use eval --grid")
    if arguments.show == "sobol":
        raise ValueError("only an adaptive sparse grid has Sobol indices")
    column = _find_column(arguments.value, layout_of(model).value_labels)
    model, column = restrict_to_group(model, column)
    if arguments.show == "convergence":
        return plots.convergence(model.report_)
    if arguments.show == "matrix":
        return plots.matrix(model, arguments.level)
    if arguments.show in ("variogram", "deviation"):
        if not isinstance(model, KernelInterpolator):
            raise ValueError(
                f"{arguments.model} has no {arguments.show}: fit it with --method kernel"
            )
        if arguments.show == "variogram":
            if arguments.region or arguments.mask:
                raise ValueError("a variogram is of all sites: leave out --region and --mask")
            return plots.variogram(model, column)
    box = Domain.of(layout_of(model), None, "--").box(arguments.region)
    view = plots.View(model, *box, column, arguments.mask)
    pictures = {"surface": plots.surface, "levels": plots.levels, "deviation": plots.deviation}
    return pictures[arguments.show](view)


def _find_column(word: str | None, labels: list[str]) -> int:
    """Return the index of the column with this name or number from 1, or 0 for None."""
    for column, label in enumerate(labels):
        if word is None or word.casefold() == label.casefold():
            return column
    if word and word.isdecimal() and 1 <= int(word) <= len(labels):
        return int(word) - 1
    raise ValueError(f"the model has no value {word!r}; it has {', '.join(labels[:12])}")
