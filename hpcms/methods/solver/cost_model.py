"""The choice of a level's operator, for a fit and for a dry run alike."""

from math import inf

from ...geometry import ClusterTree
from .operators import OPERATORS, MatrixTraits, Operator

# Up to this size a dense factor takes 36 MB and a fraction of a second.
DENSE_POINTS = 3000


def cheapest_operator(
    traits: MatrixTraits, needs_entries: bool = False, centres: ClusterTree | None = None
) -> type[Operator]:
    """Return the operator of least cost; given the centres, the cheapest that fits. Collective.

    If none fits, the cheapest of all is returned, and its assembly says what is lacking.
    """
    suitable = [each for each in OPERATORS.values() if each.has_entries or not needs_entries]
    ranked = sorted(suitable, key=lambda each: each.cost(traits))
    finite = (each for each in ranked if each.cost(traits) < inf)
    return next(
        (each for each in finite if centres is None or each.fits(centres, traits)), ranked[0]
    )
