from ..arrays import Array, Floats, Indices
from ..geometry import BoxTree
from ..linalg.polynomials import Polynomials

RAMP: float

def fit(
    space: Polynomials,
    boxes: Floats,
    points: Floats,
    values: Floats,
    starts: Indices,
    parent_boxes: Floats | None,
    parents: Floats | None,
) -> Floats:
    """Return the (k, m, p) coefficients on each box that fit its rows, from `starts[i]` on."""

def judge(
    space: Polynomials, boxes: Floats, points: Floats, values: Floats, starts: Indices
) -> tuple[Floats, Floats]:
    """Return, for each box and degree, the least pivot and each column's squared residual."""

def weighted_sums(
    space: Polynomials,
    centres: Floats | None,
    side: float,
    boxes: Floats,
    coefficients: Floats,
    targets: BoxTree,
    is_wanted: Array,
    axis: int,
) -> tuple[Floats, Floats]:
    """Return Σ w and Σ w p over the patches of one depth, or their derivatives along an axis >= 0.

    Targets that are not wanted get zeros. The root has no `centres`.
    """
