"""Manifolds by name, and their descriptions in reports and model files."""

from dataclasses import asdict, is_dataclass
from typing import Any

from .base import Manifold
from .rotations import Rotations
from .spd import SPD
from .sphere import Sphere

BY_NAME: dict[str, Any] = {"rotations": Rotations, "spd": SPD, "sphere": Sphere}


def checked_manifold(manifold: Any) -> Manifold | None:
    if isinstance(manifold, str) and manifold in BY_NAME:
        return BY_NAME[manifold]()
    if not isinstance(manifold, Manifold | None):
        names = ", ".join(map(repr, BY_NAME))
        raise ValueError(f"manifold must be {names} or a Manifold, not {manifold!r}")
    return manifold


def with_value_shape(manifold: Manifold, shape: tuple[int, ...]) -> Manifold:
    """Return the manifold with its form inferred from, or checked against, a value's shape."""
    return manifold._with_value_shape(shape)


def describe(manifold: Any) -> dict[str, Any]:
    """Return the manifold's class name and parameters as plain data."""
    parameters = asdict(manifold) if is_dataclass(manifold) else {}  # type: ignore[arg-type]
    if isinstance(manifold, Rotations) and not manifold.symmetry:
        del parameters["symmetry"]  # as in the checkpoints of the first release
    return {"name": manifold._class_name(), "parameters": parameters}


def from_description(description: dict[str, Any]) -> Manifold:
    """Invert `describe`. The class must exist already, since a file never causes an import."""
    if (kind := Manifold._CLASSES.get(description["name"])) is None:
        raise ValueError(
            f"the model's values lie on the manifold {description['name']!r}: define or import "
            "that class before loading the model"
        )
    return kind(**description["parameters"])
