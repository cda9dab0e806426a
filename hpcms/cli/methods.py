"""The options of `hpcms fit` that choose and configure the estimator."""

from argparse import ArgumentParser, ArgumentTypeError, Namespace
from dataclasses import replace
from typing import Any

from ..kernels import Gaussian, Matern, Wendland
from ..linalg.local import PRECONDITIONER_KINDS
from ..manifolds.catalogue import BY_NAME
from ..methods.kernel.interpolator import SOLVERS as KERNEL_SOLVERS
from ..methods.kernel.interpolator import KernelInterpolator
from ..methods.multiscale import MultiscaleInterpolator
from ..methods.multiscale.interpolator import SOLVERS as MULTISCALE_SOLVERS
from ..methods.quasi.interpolator import MEANS, QuasiInterpolator
from ..methods.solver.operators import OPERATOR_CHOICES
from . import parsing
from .manifolds import manifold_for

_SHARED_OPTIONS = ("kernel", "lonlat", "rescale", "bounds")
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
    add("--lonlat", action="store_true", help="fit on the sphere, to longitude and latitude")
    add(
        "--rescale",
        type=parsing.keyword_or(["fit", "auto"], parsing.list_of(parsing.positive)),
        metavar="fit|auto|U,V",
        help="fit learns the anisotropy from the values; auto divides each coordinate by its "
        "extent; a list gives each coordinate's unit",
    )

    add = parser.add_argument_group("method").add_argument
    add(
        "--method",
        choices=_OWN_OPTIONS,
        default="multiscale",
        help="multiscale RBF interpolation (the default), kriging, or quasi-interpolation",
    )
    add("--kernel", type=kernel_named, help="the RBF: wendland:K, matern:NU or gaussian")
    add(
        "--bounds",
        type=parsing.list_of(_bound, "/,"),
        metavar="LOW/HIGH",
        help="the least and greatest value that the model may give, such as 0/inf for rain",
    )
    add("--overlap", type=parsing.positive, help="a level's length scale divided by its spacing")

    add = parser.add_argument_group("with --method multiscale or kernel").add_argument
    add(
        "--smoothing",
        type=parsing.keyword_or(["auto"], parsing.not_negative),
        metavar="S|auto",
        help="the nugget (ridge parameter): 0, the default, interpolates; auto estimates it",
    )
    add("--trend", choices=["linear", "constant", "none"], help="the trend; by default linear")
    add(
        "--operator",
        choices=OPERATOR_CHOICES,
        help="how the kernel matrix is applied; by default auto",
    )
    add(
        "--preconditioner",
        choices=["auto", *PRECONDITIONER_KINDS, "none"],
        help="the local basis used in CG",
    )
    add("--compression", type=parsing.fraction, help="the relative accuracy of samplet matrices")
    add("--tolerance", type=parsing.fraction, help="the relative residual at which CG stops")
    add("--truncation", type=parsing.fraction, help="the error allowed in a kernel's value")
    add(
        "--solver",
        choices=MULTISCALE_SOLVERS + KERNEL_SOLVERS,
        help="the solver; by default sequential for multiscale, and cg for kernel",
    )
    add(
        "--threshold",
        type=parsing.positive,
        metavar="T",
        help="truncate the monolithic solver's Lagrange functions at T separation radii",
    )

    add = parser.add_argument_group("with --method kernel").add_argument
    add("--length-scale", type=parsing.positive, help="the length scale; estimated by default")
    add("--leave-one-out", action="store_true", help="report the cross-validation error")

    add = parser.add_argument_group("with --method quasi").add_argument
    add(
        "--degree", type=int, choices=range(4), help="the moving least squares degree; by default 0"
    )
    add("--ratio", type=parsing.fraction, help="the ratio of successive spacings; by default 0.5")
    add("--single-scale", action="store_true", help="fit one level that holds all sites")
    add(
        "--denoise",
        type=parsing.fraction,
        metavar="T",
        help="remove spikes; on noisy data, also residuals above T times a level's largest",
    )
    add("--manifold", choices=BY_NAME, help="the manifold on which the values lie, if any")
    add(
        "--form",
        help="how a value is written: for rotations matrix, xyzw, wxyz, or Euler axes such as ZXZ; "
        "for tensors matrix, upper, or an order such as xx,yy,zz,xy,xz,yz",
    )
    add("--angles", choices=["degrees", "radians"], help="the unit of Euler angles")
    add("--mean", choices=MEANS, help="the Karcher mean (the default), or one step towards it")


def estimator_for(
    arguments: Namespace,
) -> MultiscaleInterpolator | KernelInterpolator | QuasiInterpolator:
    """Return the unfitted estimator, after checking that all given options suit its method."""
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
        kernel = replace(kernel or Matern(0.5), length_scale=scale)
        return KernelInterpolator(kernel, **given, verbose=True)
    return KernelInterpolator(kernel or "auto", length_scale="auto", **given, verbose=True)


def _given(arguments: Namespace, names: tuple[str, ...]) -> dict[str, Any]:
    """Return those of the named options that the command line sets. A given 0 counts."""
    values = {name: getattr(arguments, name) for name in names}
    return {name: v for name, v in values.items() if v is not None and v is not False}


def _bound(text: str) -> float | None:
    """Parse one end of --bounds, which is open if it is empty."""
    try:
        return float(text) if text else None
    except ValueError:
        raise ArgumentTypeError(f"{text!r} is not a number") from None


def kernel_named(text: str) -> Wendland | Matern | Gaussian:
    """Parse wendland:K, matern:NU or gaussian. By default K is 1 and NU is 1.5."""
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
