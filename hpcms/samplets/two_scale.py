"""The orthogonal transforms, one for each cluster, that make up a samplet basis."""

from dataclasses import dataclass, replace

import numpy as np

from .._native import samplets
from ..arrays import Floats, Indices, offsets_of
from ..geometry.essential_tree import EssentialTree
from ..geometry.hierarchy import CHILDREN, END, Hierarchy, Ragged
from ..linalg.polynomials import Polynomials, polynomials, space_size
from ..parallel import broadcast, first_row, reduce_max, reduce_sum, require_memory

INPUTS, SCALING, FIRST = range(3)


@dataclass(frozen=True, eq=False)
class TwoScale:
    """A cluster's inputs are its points, or else its children's scaling functions.

    Its transform turns them into scaling functions, for the parent, and then samplets. All outputs
    of the root count as samplets. The samplets are numbered with children before parents, which
    gives each rank one run of numbers, and each samplet one number on any count of ranks.

    Attributes:
        annihilated: the dimension of the polynomials on which samplets vanish.
        counts: (k, 3): each node's numbers of inputs and of scaling functions, and the global
            number of its first samplet.
        transforms: square, with a row for each output.
        owned: this rank's nodes, in the order of their samplets.
    """

    annihilated: int
    counts: Indices
    transforms: Ragged
    owned: Indices

    @classmethod
    def build(cls, hierarchy: Hierarchy, moments: int) -> "TwoScale":
        """Collective."""
        tree, crown = hierarchy.tree, slice(*hierarchy.crown)
        annihilated = space_size(tree.local.dim, moments - 1)
        scaling = np.minimum(hierarchy.counts, min(annihilated, tree.size))
        scaling[hierarchy.root] = 0
        inputs = np.where(hierarchy.is_owned, hierarchy.counts, scaling)
        inputs[hierarchy.is_inner] = scaling[hierarchy.nodes[hierarchy.is_inner, CHILDREN]].sum(1)
        _require_room(hierarchy, moments, inputs)

        owned = np.flatnonzero(hierarchy.is_owned)
        owned = owned[np.lexsort([hierarchy.counts[owned], hierarchy.nodes[owned, END]])]
        offsets, first = offsets_of((inputs - scaling)[owned]), np.zeros_like(inputs)
        first[owned] = first_row(tree.comm, int(offsets[-1])) + offsets[:-1]
        first[crown] = reduce_sum(tree.comm, first[crown])

        starts = offsets_of(inputs**2)
        values = np.zeros(starts[-1])
        transforms = Ragged(values, starts[:-1], inputs**2)
        basis = cls(annihilated, np.column_stack([inputs, scaling, first]), transforms, owned)
        basis.moments(hierarchy, polynomials(tree.local.dim, moments - 1), find_transforms=True)
        # The root's scaling functions go last of all.
        of_root = values[starts[-2] :].reshape(inputs[-1], inputs[-1])
        of_root[:] = of_root[::-1].copy()
        return basis

    def moments(
        self, hierarchy: Hierarchy, space: Polynomials, find_transforms: bool = False
    ) -> Floats:
        """(k, m, p): each node's scaling functions applied to its polynomials. Collective."""
        height = min(self.annihilated, hierarchy.tree.size)
        moments = np.zeros((len(hierarchy), height, len(space)))
        below, above = hierarchy.branches, hierarchy.crown
        samplets.raise_moments(hierarchy, self, space, *below, moments, find_transforms)
        hierarchy.fill_stubs(moments)
        samplets.raise_moments(hierarchy, self, space, *above, moments, find_transforms)
        if find_transforms and above[0] < above[1]:
            # On a line or a plane, rounding picks among equally good transforms: all take one.
            broadcast(
                hierarchy.tree.comm, self.transforms.values[self.transforms.starts[above[0]] :]
            )
        return moments

    def extended(self, tree: EssentialTree) -> "TwoScale":
        """With the tree's copies of other ranks' nodes. Collective."""
        transforms = tree.extend_ragged(self.transforms)
        return replace(self, counts=tree.extend(self.counts), transforms=transforms)

    @property
    def samplets(self) -> Indices:
        """How many each node has."""
        return self.counts[:, INPUTS] - self.counts[:, SCALING]


def _require_room(hierarchy: Hierarchy, moments: int, inputs: Indices) -> None:
    tree = hierarchy.tree
    widest = reduce_max(tree.comm, inputs.max())
    dim = tree.local.dim
    size = space_size(dim, moments - 1)
    stored = np.square(inputs, dtype=float).sum()
    passing = size * (len(inputs) * min(size, tree.size) + 2 * widest + 16 * dim)
    passing += widest**2 + size**2 * (len(inputs) > 1)
    require_memory(
        tree.comm,
        8 * (int(stored) + passing),
        f"a samplet basis with {moments} vanishing moments in {dim} dimensions, "
        f"or {size:,} polynomials,",
        "merge the repeated points" if widest > 2 * size else "use fewer moments or more nodes",
    )
