"""From the options of `hpcms fit` to an estimator."""

from argparse import ArgumentParser, ArgumentTypeError, Namespace
from typing import Any

from ..kernels import Gaussian, Kernel, Matern, Wendland
from ..methods.multiscale import MultiscaleInterpolator
from ..methods.multiscale.level_solver import OPERATORS
from . import parsing

_SETTINGS = (
    "kernel", "smoothing", "trend", "operator", "lonlat", "rescale", "overlap", "tolerance",
    "truncation", "compression",
)  # fmt: skip


def add_method_arguments(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("geometry").add_argument
    add("--lonlat", action="store_true", help="fit on the sphere; the coordinates are in degrees")
    add(
        "--rescale",
        type=parsing.auto_or(parsing.list_of(parsing.positive)),
        metavar="auto|U,V",
        help="divide each coordinate by its extent, or by the given unit",
    )

    add = parser.add_argument_group("method").add_argument
    add("--method", choices=["multiscale"], default="multiscale")
    add(
        "--smoothing",
        type=parsing.auto_or(parsing.not_negative),
        metavar="S|auto",
        help="0 (the default) goes through the data; auto chooses by validation",
    )
    add("--kernel", type=_kernel, help="wendland:K, matern:NU or gaussian; by default chosen")
    add("--trend", choices=["linear", "constant", "none"], help="by default linear")
    add("--operator", choices=OPERATORS, help="how a level's matrix is held; by default auto")
    add(
        "--compression",
        type=parsing.fraction,
        metavar="ACCURACY",
        help="of samplet matrices; by default what the tolerance needs",
    )
    add("--overlap", type=parsing.positive, help="a level's length scale over its spacing")
    add("--tolerance", type=parsing.fraction, help="of the solves, relative to the values' spread")
    add("--truncation", type=parsing.fraction, help="the error allowed in a kernel's value")


def estimator_for(arguments: Namespace) -> MultiscaleInterpolator:
    given: dict[str, Any] = {
        n: value for n in _SETTINGS if (value := getattr(arguments, n)) is not None
    }
    if given.get("trend") == "none":
        given["trend"] = None
    return MultiscaleInterpolator(**given, verbose=True)


def _kernel(text: str) -> Kernel:
    family, _, order = text.lower().partition(":")
    try:
        if family == "wendland":
            return Wendland(int(order or 1))
        if family == "matern":
            return Matern(float(order or 1.5))
        if family == "gaussian" and not order:
            return Gaussian()
    except ValueError as error:
        raise ArgumentTypeError(f"{text!r}: {error}") from None
    raise ArgumentTypeError(f"{text!r} is none of wendland:K, matern:NU and gaussian")
