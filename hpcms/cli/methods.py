"""The options of `hpcms fit` that choose and configure the estimator."""

import re
from argparse import ArgumentParser, ArgumentTypeError, Namespace
from dataclasses import replace
from typing import Any

import numpy as np

from ..io.coordinates import Axes
from ..kernels import Gaussian, Matern, NestedMatern, Wendland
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
_MANIFOLD_OPTIONS = ("manifold", "form", "angles", "symmetry")
_OWN_OPTIONS = {
    "multiscale": ("overlap", "threshold", *_SOLVING_OPTIONS),
    "kernel": ("length_scale", "sill", "nugget", "covariates", "leave_one_out", *_SOLVING_OPTIONS),
    "quasi": (
        "overlap", "degree", "ratio", "single_scale", "denoise", "jumps", "mean",
        *_MANIFOLD_OPTIONS,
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
    add(
        "--azimuth",
        type=parsing.finite,
        metavar="DEGREES",
        help="turn --rescale U,V so that U lies along this direction, clockwise from north",
    )

    add = parser.add_argument_group("method").add_argument
    add(
        "--method",
        choices=_OWN_OPTIONS,
        help="multiscale RBF interpolation (the default), kriging, or quasi-interpolation "
        "(the default for an orientation map)",
    )
    add(
        "--kernel",
        type=_kernel_option,
        help="the RBF: wendland:K, matern:NU, gaussian or auto; for kriging also two scales, as "
        "matern:NU:LENGTH:SHARE+matern:NU:LENGTH",
    )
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
    add("--sill", type=parsing.positive, help="the function's variance; estimated by default")
    add("--nugget", type=parsing.not_negative, help="the noise's variance, for a row of weight 1")
    add(
        "--covariates",
        type=parsing.names,
        metavar="A,B",
        help="columns on which the trend depends linearly, as in kriging with external drift",
    )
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
    add(
        "--jumps",
        type=parsing.keyword_or(["auto", "none"], parsing.positive),
        metavar="auto|none|SIZE",
        help="keep faults and grain boundaries sharp: where the data show them (the default), "
        "nowhere, or from this step on, which for an angle is in radians",
    )
    add("--manifold", choices=BY_NAME, help="the manifold on which the values lie, if any")
    add(
        "--form",
        help="how a value is written: for rotations matrix, xyzw, wxyz, or Euler axes such as ZXZ; "
        "for tensors matrix, upper, or an order such as xx,yy,zz,xy,xz,yz",
    )
    add("--angles", choices=["degrees", "radians"], help="the unit of Euler angles")
    add("--symmetry", metavar="GROUP", help="of crystal orientations, such as 432 or 6/mmm")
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
    if arguments.azimuth is not None:
        _require_plane(arguments)
    if isinstance(arguments.kernel, NestedMatern) and arguments.method != "kernel":
        raise ValueError("a --kernel with two scales goes with --method kernel")
    if arguments.kernel == "auto" and arguments.method != "kernel":
        del given["kernel"]  # which leaves the choice to the method
    if arguments.method == "quasi":
        if options := arguments.petsc_options:
            raise ValueError(f"--method quasi solves nothing, so {options[0]} has no use")
        manifold = manifold_for(*(given.pop(name, None) for name in _MANIFOLD_OPTIONS))
        given["jumps"] = None if arguments.jumps == "none" else arguments.jumps or "auto"
        multiscale = not given.pop("single_scale", False)
        return QuasiInterpolator(**given, manifold=manifold, multiscale=multiscale, verbose=True)
    given = {name: None if value == "none" else value for name, value in given.items()}
    if (arguments.weights or arguments.sigma) and arguments.nugget is None:
        given.setdefault("smoothing", "auto")  # an interpolant would ignore the weights
    if arguments.method == "multiscale":
        return MultiscaleInterpolator(**given, verbose=True)
    given = {name: v for name, v in given.items() if name not in ("leave_one_out", "covariates")}
    kernel, scale = given.pop("kernel", None), given.pop("length_scale", None)
    if isinstance(kernel, NestedMatern):
        if scale:
            raise ValueError("a --kernel with two scales has its lengths: leave out --length-scale")
        return KernelInterpolator(kernel, **given, verbose=True)
    if scale and kernel == "auto":
        return KernelInterpolator("auto", length_scale=scale, **given, verbose=True)
    if scale:
        kernel = replace(kernel or Matern(0.5), length_scale=scale)
        return KernelInterpolator(kernel, **given, verbose=True)
    return KernelInterpolator(kernel or "auto", length_scale="auto", **given, verbose=True)


def _require_plane(arguments: Namespace) -> None:
    if not isinstance(arguments.rescale, list) or len(arguments.rescale) < 2:
        raise ValueError("--azimuth goes with --rescale U,V: the lengths along it and across it")
    if arguments.lonlat:
        raise ValueError("--azimuth is for a plane: project the data, or leave out --lonlat")


def turned_axes(lengths: list[float], azimuth: float, axes: Axes) -> dict[str, Any]:
    """Return the anisotropy whose first length lies along an azimuth, and whose second across it.

    Any further lengths belong to the coordinates that are neither east nor north.
    """
    if len(lengths) != len(axes):
        raise ValueError(f"--rescale has {len(lengths)} numbers for {len(axes)} coordinates")
    sine, cosine = np.sin(np.radians(azimuth)), np.cos(np.radians(azimuth))
    directions = np.eye(len(axes))[axes.map_order]
    directions[:2] = np.array([[sine, cosine], [cosine, -sine]]) @ directions[:2]
    return {"lengths": lengths, "directions": directions.tolist()}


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


def _kernel_option(text: str) -> Wendland | Matern | Gaussian | NestedMatern | str:
    """Parse a kernel's name, auto, or two scales such as matern:1.5:0.1:0.7+matern:0.5:3."""
    if text.lower() == "auto":
        return "auto"
    if not re.search(r"\+\s*[a-z]", text.lower()):
        return kernel_named(text)
    pattern = r"matern:([^:]+):([^:]+):([^:]+)\+\s*matern:([^:]+):([^:]+)"
    if not (found := re.fullmatch(pattern, text.lower())):
        raise ArgumentTypeError(f"{text!r} is not matern:NU:LENGTH:SHARE+matern:NU:LENGTH")
    try:
        nu, length, share, other_nu, other_length = map(float, found.groups())
        return NestedMatern(Matern(nu, length), Matern(other_nu, other_length), share)
    except ValueError as error:
        raise ArgumentTypeError(f"{text!r}: {error}") from None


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
