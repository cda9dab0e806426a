"""Riemannian manifolds of values: rotations, positive definite tensors and unit vectors."""

from .base import Manifold
from .rotations import Rotations
from .spd import SPD
from .sphere import Sphere

__all__ = ["SPD", "Manifold", "Rotations", "Sphere"]
