"""`hpcms demo`: fit, validate and draw a sample of the terrain that comes with Matplotlib."""

from argparse import ArgumentParser, Namespace

import numpy as np

from ..inputs import checked_suffix
from ..labels import LabelledArray
from ..methods.holdout import held_out_errors
from ..methods.inspection import layout_of
from ..methods.multiscale import MultiscaleInterpolator
from ..methods.report import estimate_line
from ..parallel import share_of, world
from .files import require_outputs
from .session import say, show
from .summaries import validation_lines

_SITES = 30_000  # about a fifth of the heights; the others measure the error


def add_arguments(parser: ArgumentParser) -> None:
    parser.set_defaults(takes_petsc_options=True)
    parser.add_argument("-o", "--output", default="demo.png", help="the picture (default demo.png)")


def run(arguments: Namespace) -> None:
    from matplotlib.cbook import get_sample_data

    from .. import plots

    comm = world()
    checked_suffix(arguments.output, plots.FORMATS)
    require_outputs(comm, [arguments.output], [])
    with np.load(get_sample_data("jacksboro_fault_dem.npz", asfileobj=False)) as terrain:
        heights = terrain["elevation"]
        north, east = np.indices(heights.shape).reshape(2, -1)
        top = max(terrain["ymin"], terrain["ymax"])
        points = np.c_[terrain["xmin"] + east * terrain["dx"], top - north * terrain["dy"]]
    say(
        f"Jacksboro fault, Tennessee: {_SITES:,} random sites of {heights.size:,} heights in metres"
    )

    order = np.random.default_rng(0).permutation(heights.size)
    seen, unseen = (rows[share_of(comm, len(rows))] for rows in np.split(order, [_SITES]))
    model = MultiscaleInterpolator(lonlat=True, verbose=True).fit(
        LabelledArray(points[seen], ["longitude", "latitude"]),
        LabelledArray(heights.flat[seen], ["height (m)"]),
    )
    say(str(estimate_line(model.report_)))
    errors = held_out_errors(model, points[unseen], heights.flat[unseen])
    show(*validation_lines({"holdout": errors}))
    lower, upper = layout_of(model).bounds
    plots.save(comm, arguments.output, plots.surface(plots.View(model, lower, upper)))
    say(f"{arguments.output}: the sites and the surface")
