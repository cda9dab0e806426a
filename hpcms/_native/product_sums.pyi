from collections.abc import Sequence

from ..arrays import Array, Floats, Indices

class ProductSum:
    """A sum of terms, each of which is an earlier term's product times one function of one axis.

    Parameters
    ----------
    tables : sequence of (location, scale, breaks, series)
        The functions of each axis, which are numbered through all axes.
    roots, rows : ndarray of C int
        For each term, the earlier term and the function. Term 0 is the constant.
    coefficients : (terms, m) ndarray
    """

    def __init__(
        self,
        tables: Sequence[tuple[float, float, Floats, Floats]],
        roots: Array,
        rows: Array,
        coefficients: Floats,
    ) -> None: ...
    def __call__(self, x: Floats) -> Floats:
        """Return the (n, m) values."""

    def gradients(self, x: Floats, edges: Array, axis_starts: Indices) -> Floats:
        """Return the (n, m, d) derivatives.

        `edges` has three rows of C int. For each function in each term, they give the term, the
        term without that function, and the function. `axis_starts` are the axes' offsets in them.
        """

def is_inside(x: Floats, box: Floats) -> bool:
    """Return whether all points have the box's dimension, and lie between its two corners."""
