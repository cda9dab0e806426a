"""Where a model is evaluated: the options --region and --mask, and the grid of nodes."""

from argparse import ArgumentParser, ArgumentTypeError, Namespace

from ..io.grid import Grid
from ..methods.layout import Layout
from . import parsing

_PARTS_OF_A_DEGREE = {"d": 1, "m": 60, "s": 3600}  # degrees, and minutes and seconds of arc


def add_region_arguments(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--region",
        type=parsing.list_of(parsing.finite, "/,"),
        metavar="W/E/S/N",
        help="the least and greatest value of each coordinate; by default those of the data",
    )
    parser.add_argument(
        "--mask",
        type=parsing.positive,
        metavar="DISTANCE",
        help="give no value (NaN) where no site is within this distance",
    )


def region_for(arguments: Namespace, layout: Layout) -> tuple[list[float], list[float]]:
    """Return the lower and the upper corner of --region, or else of the data's bounding box."""
    if (region := arguments.region) is None:
        return layout.bounds[0], layout.bounds[1]
    if len(region) != 2 * layout.dim:
        raise ValueError(f"--region needs {2 * layout.dim} numbers, two for each coordinate")
    lower, upper = region[::2], region[1::2]
    if layout.embedding.lonlat:
        upper[0] += 360 * (upper[0] < lower[0])  # across the date line
    for name, low, high in zip(layout.coordinate_labels, lower, upper, strict=True):
        if high < low:
            raise ValueError(f"--region goes backwards in {name}, from {low:g} to {high:g}")
    return lower, upper


def grid_for(arguments: Namespace, layout: Layout) -> Grid:
    lower, upper = region_for(arguments, layout)
    if arguments.grid:
        grid = Grid(lower, upper, _for_each_axis("--grid", arguments.grid, layout))
    else:
        spacing = _for_each_axis("--spacing", arguments.spacing, layout)
        steps = [_step(text, layout) for text in spacing]
        grid = Grid.spaced(lower, upper, steps, snap=arguments.region is None)
        if layout.embedding.lonlat and max(-lower[1], upper[1]) <= 90:
            grid = grid.clipped(1, -90, 90)
    if layout.embedding.lonlat and max(-grid.lower[1], grid.upper[1]) > 90:
        raise ValueError("--region has latitudes outside -90 to 90: its order is W/E/S/N")
    return grid


def _for_each_axis(option: str, entries: list, layout: Layout) -> list:
    if len(entries) not in (1, layout.dim):
        raise ValueError(f"{option} has {len(entries)} numbers for {layout.dim} coordinates")
    return entries * (layout.dim // len(entries))


def _step(text: str, layout: Layout) -> float:
    parts = _PARTS_OF_A_DEGREE.get(text[-1:]) if layout.embedding.lonlat else None
    try:
        return parsing.positive(text[:-1]) / parts if parts else parsing.positive(text)
    except ArgumentTypeError as error:
        raise ValueError(f"--spacing: {error}") from None
