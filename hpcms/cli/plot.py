"""`hpcms plot`: draw a stored model, its levels, its convergence or one of its matrices."""

from argparse import ArgumentParser, Namespace

from ..inputs import checked_suffix
from ..methods.estimator import Estimator
from ..methods.gridding import Domain
from ..methods.inspection import layout_of, restrict_to_group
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
        choices=["surface", "levels", "convergence", "matrix"],
        default="surface",
        help="the surface with its data (the default), each level's correction and residual, "
        "residual and work by level, or the sparsity pattern of a level's matrix",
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
    if not isinstance(model, Estimator):
        raise ValueError(f"{arguments.model} has no data or levels to draw: use eval --grid")
    column = _find_column(arguments.value, layout_of(model).value_labels)
    model, column = restrict_to_group(model, column)
    if arguments.show == "convergence":
        draw = plots.convergence(model.report_)
    elif arguments.show == "matrix":
        draw = plots.matrix(model, arguments.level)
    else:
        view = plots.View(
            model,
            *Domain.of(layout_of(model), None, "--").box(arguments.region),
            column,
            arguments.mask,
        )
        draw = plots.surface(view) if arguments.show == "surface" else plots.levels(view)
    plots.save(comm, arguments.output, draw)
    say(f"{arguments.output}: {arguments.show}")


def _find_column(word: str | None, labels: list[str]) -> int:
    """Return the index of the column with this name or number from 1, or 0 for None."""
    for column, label in enumerate(labels):
        if word is None or word.casefold() == label.casefold():
            return column
    if word and word.isdecimal() and 1 <= int(word) <= len(labels):
        return int(word) - 1
    raise ValueError(f"the model has no value {word!r}; it has {', '.join(labels[:12])}")
