"""Kernels as plain data, for reports and model files."""

from dataclasses import asdict
from typing import Any

from .families import CuspedWendland, Gaussian, Kernel, Matern, Wendland
from .nested import NestedMatern

_FAMILIES = {family.__name__.lower(): family for family in (Wendland, Matern, Gaussian)}
_NESTED = "nested-matern"


def describe(kernel: Any) -> dict[str, Any]:
    """Return the kernel's family and parameters."""
    if isinstance(kernel, NestedMatern):
        parts = {"first": describe(kernel.first), "second": describe(kernel.second)}
        return {"family": _NESTED, **asdict(kernel), **parts}
    family = Wendland if isinstance(kernel, Wendland) else type(kernel)
    return {"family": family.__name__.lower(), **asdict(kernel)}


def shape_of(kernel: Kernel) -> dict[str, Any]:
    """Return the kernel's description without its length scale."""
    return {name: value for name, value in describe(kernel).items() if name != "length_scale"}


def from_description(description: dict[str, Any]) -> Kernel:
    parameters = dict(description)
    if (family := parameters.pop("family")) == _NESTED:
        parts = (parameters[name] for name in ("first", "second"))
        first, second = (Matern(part["nu"], part["length_scale"]) for part in parts)
        return NestedMatern(first, second, parameters["share"])
    return (CuspedWendland if "cusp" in parameters else _FAMILIES[family])(**parameters)
