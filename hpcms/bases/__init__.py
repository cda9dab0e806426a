"""Alternatives to the RBF basis: localized Lagrange and Newton bases, and dual samplets."""

from ..linalg.local import Localization
from .dual_pairs import DualPairs
from .local_basis import LocalBasis

__all__ = ["DualPairs", "LocalBasis", "Localization"]
