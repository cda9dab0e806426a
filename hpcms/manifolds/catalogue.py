"""Manifolds by name, and as plain data."""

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
        raise ValueError(
            f"manifold must be {', '.join(map(repr, BY_NAME))} or a Manifold, not {manifold!r}"
        )
    return manifold


def describe(manifold: Any) -> dict[str, Any]:
    parameters = asdict(manifold) if is_dataclass(manifold) else {}  # type: ignore[arg-type]
    return {"name": manifold._class_name(), "parameters": parameters}


def from_description(description: dict[str, Any]) -> Manifold:
    """A file names a class, and never has one imported."""
    if (kind := Manifold._CLASSES.get(description["name"])) is None:
        raise ValueError(
            f"the model's values lie on the manifold {description['name']!r}: define or import "
            "that class before loading the model"
        )
    return kind(**description["parameters"])
