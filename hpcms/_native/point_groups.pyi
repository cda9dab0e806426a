from ..arrays import Floats

def nearest_equivalents(bases: Floats, points: Floats, group: Floats) -> Floats:
    """Return the equivalent of each point that is nearest to its base."""

def reduced(points: Floats, group: Floats) -> Floats:
    """Return the equivalent of each point with the least Bunge angles Φ, then φ2, then φ1."""
