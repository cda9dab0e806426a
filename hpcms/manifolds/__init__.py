"""Spaces of values that cannot be added: rotations, tensors and directions."""

from .base import Manifold
from .rotations import Rotations
from .spd import SPD
from .sphere import Sphere

__all__ = ["SPD", "Manifold", "Rotations", "Sphere"]
