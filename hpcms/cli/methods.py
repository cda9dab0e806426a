"""From the options of `hpcms fit` to an estimator."""

from argparse import ArgumentParser, ArgumentTypeError, Namespace
from typing import Any

from ..kernels import Gaussian, Kernel, Matern, Wendland
from ..linalg.local import KINDS
from ..manifolds.catalogue import BY_NAME
from ..methods.kernel.interpolator import SOLVERS as KERNEL_SOLVERS
from ..methods.kernel.interpolator import KernelInterpolator
from ..methods.multiscale import MultiscaleInterpolator
from ..methods.multiscale.interpolator import SOLVERS as MULTISCALE_SOLVERS
from ..methods.multiscale.operators import OPERATORS
from ..methods.quasi.interpolator import MEANS, QuasiInterpolator
from . import parsing
from .manifolds import manifold_for

_SHARED_OPTIONS = ("kernel", "lonlat", "rescale")
_SOLVING_OPTIONS = (
    "smoothing", "trend", "operator", "preconditioner", "tolerance", "truncation", "compression",
    "solver",
)  # fmt: skip
_OWN_OPTIONS = {
    "multiscale": ("overlap", "threshold", *_SOLVING_OPTIONS),
    "kernel": ("length_scale", "leave_one_out", *_SOLVING_OPTIONS),
    "quasi": (
        "overlap", "degree", "ratio", "single_scale", "denoise", "manifold", "form", "angles",
        "mean",
    ),
}  # fmt: skip


def add_method_arguments(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("geometry").add_argument
    add("--lonlat", action="store_true", help="fit on the sphere; the coordinates are in degrees")
    add(
        "--rescale",
        type=_rescaling,
        metavar="fit|auto|U,V",
        help="learn the axes' lengths and rotation from the values; or divide each coordinate by "
        "its extent, or by the given unit",
    )

    add = parser.add_argument_group("method").add_argument
    add("--method", choices=_OWN_OPTIONS, default="multiscale", help="by default multiscale")
    add("--kernel", type=kernel_named, help="wendland:K, matern:NU or gaussian; by default chosen")
    add("--overlap", type=parsing.positive, help="a level's length scale over its spacing")

    add = parser.add_argument_group("with --method multiscale or kernel").add_argument
    add(
        "--smoothing",
        type=parsing.auto_or(parsing.not_negative),
        metavar="S|auto",
        help="0 (the default) goes through the data; auto chooses from the data",
    )
    add("--trend", choices=["linear", "constant", "none"], help="by default linear")
    add("--operator", choices=OPERATORS, help="how a level's matrix is held; by default auto")
    add("--preconditioner", choices=["auto", *KINDS, "none"], help="a local basis; by default auto")
    add(
        "--compression",
        type=parsing.fraction,
        metavar="ACCURACY",
        help="of samplet matrices; by default what the tolerance needs",
    )
    add("--tolerance", type=parsing.fraction, help="of the solves, relative to the values' spread")
    add("--truncation", type=parsing.fraction, help="the error allowed in a kernel's value")
    add(
        "--solver",
        choices=MULTISCALE_SOLVERS + KERNEL_SOLVERS,
        help="sequential (the default) or monolithic for multiscale; else by default cg",
    )
    add(
        "--threshold",
        type=parsing.positive,
        metavar="T",
        help="cut the monolithic solver's Lagrange functions at T separation radii",
    )

    add = parser.add_argument_group("with --method kernel").add_argument
    add("--length-scale", type=parsing.positive, metavar="L", help="by default the most likely one")
    add(
        "--leave-one-out",
        action="store_true",
        default=None,
        help="report how well the other sites predict each one",
    )

    add = parser.add_argument_group("with --method quasi").add_argument
    add("--degree", type=int, choices=range(4), help="of the local polynomials; by default 0")
    add("--ratio", type=parsing.fraction, help="of one level's spacing to the last; by default 0.5")
    add("--single-scale", action="store_true", default=None, help="make one level of all sites")
    add(
        "--denoise",
        type=parsing.fraction,
        metavar="T",
        help="remove spikes; on noisy data, also residuals above T times a level's largest",
    )
    add("--manifold", choices=BY_NAME, help="where the values lie; by default they are numbers")
    add(
        "--form",
        help="of rotations: matrix, xyzw, wxyz, or Euler axes such as ZXZ; "
        "of tensors: matrix, upper, or an order such as xx,yy,zz,xy,xz,yz",
    )
    add("--angles", choices=["degrees", "radians"], help="the unit of Euler angles")
    add("--mean", choices=MEANS, help="by default karcher; exp-log is cheaper")


def estimator_for(
    arguments: Namespace,
) -> MultiscaleInterpolator | KernelInterpolator | QuasiInterpolator:
    for name in _given(arguments, sum(_OWN_OPTIONS.values(), ())):
        if name not in _OWN_OPTIONS[arguments.method]:
            methods = " or ".join(method for method, own in _OWN_OPTIONS.items() if name in own)
            raise ValueError(f"--{name.replace('_', '-')} goes with --method {methods}")
    if arguments.solver:
        method = "kernel" if arguments.solver in KERNEL_SOLVERS else "multiscale"
        if method != arguments.method:
            raise ValueError(f"--solver {arguments.solver} goes with --method {method}")
    given = _given(arguments, _SHARED_OPTIONS + _OWN_OPTIONS[arguments.method])
    if arguments.method == "quasi":
        if options := arguments.petsc_options:
            raise ValueError(f"--method quasi solves nothing, so {options[0]} has no use")
        manifold = manifold_for(*(given.pop(name, None) for name in ("manifold", "form", "angles")))
        multiscale = not given.pop("single_scale", False)
        return QuasiInterpolator(**given, manifold=manifold, multiscale=multiscale, verbose=True)
    given = {name: None if value == "none" else value for name, value in given.items()}
    if arguments.method == "multiscale":
        return MultiscaleInterpolator(**given, verbose=True)
    given.pop("leave_one_out", None)
    kernel, scale = given.pop("kernel", None), given.pop("length_scale", None)
    if scale:
        return KernelInterpolator((kernel or Matern(0.5))._at_scale(scale), **given, verbose=True)
    return KernelInterpolator(kernel or "auto", length_scale="auto", **given, verbose=True)


def _given(arguments: Namespace, names: tuple[str, ...]) -> dict[str, Any]:
    return {name: value for name in names if (value := getattr(arguments, name)) is not None}


def _rescaling(text: str) -> Any:
    return text if text == "fit" else parsing.auto_or(parsing.list_of(parsing.positive))(text)


def kernel_named(text: str) -> Kernel:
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
