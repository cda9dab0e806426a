"""Reading the rows of a distributed array by their global numbers."""

import numpy as np

from ..arrays import Array, Indices, unpermute
from .collective import Comm, ownership_ranges
from .exchange import Exchange


class Gather:
    """A reusable plan that brings each rank the rows that it wants of a distributed array.

    The array's rows are numbered in rank order, and this rank owns `count` of them. Only the
    owners of wanted rows are sent messages. The constructor and the methods are collective.

    Attributes
    ----------
    asked : ndarray of int
        The owned rows that any rank wants, once for each request.
    arrivals : ndarray of int
        For each row that `scatter_forward` returns, its place in `wanted`.
    """

    def __init__(self, comm: Comm, count: int, wanted: Indices) -> None:
        edges = ownership_ranges(comm, count)
        self._requests = Exchange(comm, np.searchsorted(edges, wanted, side="right") - 1)
        self.asked = self._requests.forward(wanted) - edges[comm.rank]
        self.arrivals = self._requests.rows

    def __call__(self, owned: Array) -> Array:
        """Return the wanted rows, in the order of `wanted`."""
        return unpermute(self.scatter_forward(owned), self.arrivals)

    def scatter_forward(self, owned: Array) -> Array:
        """Return the wanted rows, in the order of `arrivals`."""
        return self._requests.backward(owned.take(self.asked, axis=0))

    def scatter_reverse(self, of_wanted: Array) -> Array:
        """Send the owners a row for each entry of `wanted`, and return those for `asked`."""
        return self._requests.forward(of_wanted)
