"""The two-scale (refinement) relations that define a samplet basis.

Each cluster combines its children's scaling functions Φ' into its own scaling functions Φ and its
samplets Σ, by [Φ, Σ] = Φ' Q. The orthogonal matrix Q comes from the QR factorisation of the moments
of Φ', which gives the samplets their vanishing moments. See Harbrecht, Kempf and Multerer, "On
quasi-localized dual pairs in reproducing kernel Hilbert spaces", section 5.1, equations (19) and
(20). The moments are taken with Chebyshev polynomials on each cluster's box, not with monomials.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from .._native import samplets
from ..arrays import Floats, Indices, offsets_of
from ..geometry.essential_tree import EssentialTree
from ..geometry.hierarchy import CHILDREN, END, Hierarchy, Ragged
from ..linalg.polynomials import Polynomials, polynomials, space_size
from ..parallel import allgather_rows, broadcast, first_row, reduce_max, reduce_sum, require_memory

INPUTS, SCALING, FIRST = range(3)  # the columns of `TwoScale.counts`


@dataclass(frozen=True, eq=False)
class TwoScale:
    """The two-scale relations of all nodes of a `Hierarchy`.

    The inputs of a leaf are its points, and those of any other node are its children's scaling
    functions. The node's outputs are its scaling functions, followed by its samplets. All outputs
    of the root count as samplets. Samplets are numbered with children before parents, so each rank
    owns a contiguous range, and the numbering does not depend on the number of ranks.

    Attributes
    ----------
    annihilated : int
        The dimension of the space of polynomials to which the samplets are orthogonal.
    counts : ndarray of shape (nodes, 3)
        Each node's number of inputs, its number of scaling functions, and the global index of its
        first samplet.
    transforms : Ragged
        Each node's square matrix Qᵀ, which has a row for each output.
    owned : ndarray
        The nodes that this rank owns, in the order of their samplets.
    """

    annihilated: int
    counts: Indices
    transforms: Ragged
    owned: Indices

    @classmethod
    def build(cls, hierarchy: Hierarchy, moments: int) -> "TwoScale":
        """Compute the relations for samplets with this many vanishing moments. Collective."""
        tree, top_nodes, dim = hierarchy.tree, slice(*hierarchy.top_nodes), hierarchy.tree.local.dim
        annihilated = space_size(dim, moments - 1)
        scaling = np.minimum(hierarchy.counts, min(annihilated, tree.size))
        scaling[hierarchy.root] = 0
        inputs = np.where(hierarchy.is_owned, hierarchy.counts, scaling)
        inputs[hierarchy.is_inner] = scaling[hierarchy.nodes[hierarchy.is_inner, CHILDREN]].sum(1)
        _require_room(hierarchy, moments, inputs)

        owned = np.flatnonzero(hierarchy.is_owned)
        owned = owned[np.lexsort([hierarchy.counts[owned], hierarchy.nodes[owned, END]])]
        offsets, first = offsets_of((inputs - scaling)[owned]), np.zeros_like(inputs)
        first[owned] = first_row(tree.comm, int(offsets[-1])) + offsets[:-1]
        first[top_nodes] = reduce_sum(tree.comm, first[top_nodes])

        starts = offsets_of(inputs**2)
        values = np.zeros(starts[-1])
        transforms = Ragged(values, starts[:-1], inputs**2)
        basis = cls(annihilated, np.column_stack([inputs, scaling, first]), transforms, owned)
        basis._pass_upward(hierarchy, polynomials(dim, moments - 1), None)
        if top_nodes.start < top_nodes.stop:
            # For points on a line or a plane, Q is not unique and rounding decides. So that the
            # ranks agree on the nodes that they share, all take the transforms of one rank.
            broadcast(tree.comm, values[starts[top_nodes.start] :])
        # Reverse the root's outputs, so that its scaling functions are the last basis vectors.
        root_transform = values[starts[-2] :].reshape(inputs[-1], inputs[-1])
        root_transform[:] = root_transform[::-1].copy()
        return basis

    def weights(self, hierarchy: Hierarchy, space: Polynomials) -> Ragged:
        """Return the inner nodes' scaling functions as weights at interpolation nodes. Collective.

        A node's weights have shape (len(space), scaling functions), and the transforms' type.
        """
        lengths = hierarchy.is_inner * self.counts[:, SCALING] * len(space)
        values = np.empty(lengths.sum(), self.transforms.values.dtype)
        weights = Ragged(values, offsets_of(lengths)[:-1], lengths)
        self._pass_upward(hierarchy, space, weights)
        return weights

    def _pass_upward(
        self, hierarchy: Hierarchy, space: Polynomials, weights: Ragged | None
    ) -> None:
        """Carry the moments with `space` up the tree, and fill in the weights or the transforms."""
        upward = partial(samplets.pass_moments, hierarchy, self, space, weights)
        places = np.full(len(hierarchy), -1)
        known = np.empty((0, len(space), min(self.annihilated, hierarchy.tree.size)))
        own = upward(hierarchy.own_cells, places, known).astype(self.transforms.values.dtype)
        known = allgather_rows(hierarchy.tree.comm, own).astype(float)
        places[hierarchy.cells] = np.arange(len(known))
        upward(np.array([hierarchy.root]), places, known)

    def rounded(self, precision: type) -> "TwoScale":
        """Return these relations with transforms of the given floating-point type."""
        values: Floats = self.transforms.values.astype(precision, copy=False)
        return replace(self, transforms=replace(self.transforms, values=values))

    def extended(self, tree: EssentialTree) -> "TwoScale":
        """Return these relations and those of the tree's copies of remote nodes. Collective."""
        transforms = tree.extend_ragged(self.transforms)
        return replace(self, counts=tree.extend(self.counts), transforms=transforms)

    @property
    def samplet_counts(self) -> Indices:
        """The number of samplets of each node."""
        return self.counts[:, INPUTS] - self.counts[:, SCALING]


def _require_room(hierarchy: Hierarchy, moments: int, inputs: Indices) -> None:
    """Raise ValueError if the basis would not fit in memory. Collective.

    An inner node has at most two inputs for each polynomial. A wider node is a leaf, and only
    repeated points make a leaf large.
    """
    tree = hierarchy.tree
    widest = reduce_max(tree.comm, inputs.max())
    dim = tree.local.dim
    size = space_size(dim, moments - 1)
    stored = np.square(inputs, dtype=float).sum()
    # The moments of some dozen nodes, one QR factorisation, a rough allowance for the polynomials'
    # exponents, and the matrix that carries moments from a child's box to its parent's.
    workspace = size * (min(len(inputs), 64) * min(size, tree.size) + 2 * widest + 16 * dim)
    workspace += widest**2 + size**2 * (len(inputs) > 1)
    require_memory(
        tree.comm,
        8 * (int(stored) + workspace),
        f"a samplet basis with {moments} vanishing moments in {dim} dimensions, "
        f"or {size:,} polynomials,",
        "merge the repeated points" if widest > 2 * size else "use fewer moments or more nodes",
    )
