"""hpcms plot"""

from argparse import ArgumentParser, Namespace

from ..methods.estimator import Estimator
from ..methods.loading import load
from ..parallel import world
from . import parsing
from .files import require_outputs
from .gridding import add_region_argument, region_for
from .session import say

_PICTURES = ("surface", "levels", "convergence", "matrix")


def add_arguments(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("model", metavar="MODEL.h5")
    add("-o", "--output", required=True, metavar="OUT.png", help="also .pdf, .svg or .jpg")
    add(
        "--show",
        choices=_PICTURES,
        default="surface",
        help="the surface with its data (the default), each level's correction and residual, "
        "residual and work by level, or the pattern of a level's matrix",
    )
    add("--level", type=parsing.count, metavar="N", help="whose matrix; by default the largest")
    add(
        "--value", metavar="NAME", help="the value to draw, by name or number; by default the first"
    )
    add_region_argument(parser)
    add(
        "--mask",
        type=parsing.positive,
        metavar="DISTANCE",
        help="leave blank what is farther from the data",
    )


def run(arguments: Namespace) -> None:
    from .. import plots  # Matplotlib is slow to import

    comm = world()
    plots.require_picture_name(arguments.output)
    if arguments.level and arguments.show != "matrix":
        raise ValueError("--level goes with --show matrix")
    require_outputs(comm, [arguments.output], [arguments.model])
    model = load(arguments.model)
    if not isinstance(model, Estimator):
        raise ValueError(f"{arguments.model} has no data or levels to draw: use eval --grid")
    model, column = model._around(_column(arguments.value, model._fitted.layout.value_labels))
    layout = model._fitted.layout
    if arguments.show == "convergence":
        draw = plots.convergence(model.report_)
    elif arguments.show == "matrix":
        draw = plots.matrix(model, arguments.level)
    else:
        view = plots.View(model, *region_for(arguments, layout), column, arguments.mask)
        draw = plots.surface(view) if arguments.show == "surface" else plots.levels(view)
    plots.save(comm, arguments.output, draw)
    say(f"{arguments.output}: {arguments.show}")


def _column(word: str | None, labels: list[str]) -> int:
    for column, label in enumerate(labels):
        if word is None or word.casefold() == label.casefold():
            return column
    if word and word.isdecimal() and 1 <= int(word) <= len(labels):
        return int(word) - 1
    raise ValueError(f"the model has no value {word!r}; it has {', '.join(labels[:12])}")
