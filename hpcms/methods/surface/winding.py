"""A check of the normals by their generalised winding number. All is collective.

The winding number is 1 inside a closed surface, 0 outside, and a half on it. So it shows what no
neighbourhood can: parts that are inside out, and pairs of sheets that the noise has merged.
"""

from dataclasses import dataclass

import numpy as np

from ..._native import trees, windings
from ...arrays import Floats, Mask, sum_by
from ...geometry import ClusterTree
from ...geometry.essential_tree import EssentialTree
from ...geometry.hierarchy import BEGIN, CHILDREN, END, Hierarchy, Ragged
from ...parallel import reduce_max, reduce_sum
from .neighbourhoods import Neighbourhoods
from .orientation import VOTERS, Orientation

_REACH = 0.5  # in diameters of a cluster, beyond which its expansion errs by a few per cent
_SOFTENING = 0.5  # in spacings: it evens out the gaps between the points
_CLOSED = 0.32  # the median winding number on a component: a hemisphere has 0.25, a plane 0
_INVERTED, _FIN, _BURIED = -0.15, 0.2, 0.75  # about halfway between -0.5, 0, 0.5 and 1
_NEARLY_ALL = 0.9
_MOST_FLIPS = 3  # a plate with one wrong side is first turned inside out, and then right


@dataclass(frozen=True, eq=False)
class Sides:
    """What lies on the two sides of each owned point. Points of open components are not judged.

    Attributes
    ----------
    normals : ndarray of shape (n, 3)
        The normals, with inverted parts turned.
    is_fin, is_buried : ndarray of bool
        Whether the outside lies on both sides, and whether the inside does.
    is_odd : ndarray of bool
        Whether either is so. With given normals or for an open mesh, fins are marked only here.
    is_closed : bool
        Whether nearly all points of the scan lie on closed components.
    """

    normals: Floats
    is_fin: Mask
    is_buried: Mask
    is_odd: Mask
    is_closed: bool

    @classmethod
    def of(
        cls,
        near: Neighbourhoods,
        points: Floats,
        oriented: Orientation,
        is_given: bool,
        closed: bool,
    ) -> "Sides":
        comm, normals, is_used = near.scan.comm, oriented.normals, oriented.normals.any(axis=1)
        numbers = _smoothed_windings(near, points, normals)
        terms = np.c_[is_used, is_used & (abs(numbers) > _CLOSED)]
        sizes, sums = reduce_sum(comm, sum_by(oriented.components, terms, oriented.count)).T
        is_closed = is_used & (2 * sums > sizes)[oriented.components]
        for _ in range(0 if is_given else _MOST_FLIPS):
            is_inverted = is_closed & (numbers < _INVERTED)
            if not reduce_max(comm, is_inverted.any()):
                break
            normals = np.where(is_inverted[:, None], -normals, normals)
            numbers = _smoothed_windings(near, points, normals)
        is_low, is_buried = is_closed & (numbers < _FIN), is_closed & (numbers > _BURIED)
        if 2 * reduce_sum(comm, is_buried.sum()) > sizes.sum():  # then the areas must be wrong
            is_buried[:] = False
        is_whole = bool(sizes[2 * sums > sizes].sum() > _NEARLY_ALL * sizes.sum())
        return cls(
            normals, is_low & (closed and not is_given), is_buried, is_low | is_buried, is_whole
        )


def encloses_volume(near: Neighbourhoods, points: Floats, normals: Floats) -> bool:
    """Tell whether the winding number is about a half at nearly all points that have a normal."""
    numbers = _smoothed_windings(near, points, normals)[normals.any(axis=1)]
    counts = [((numbers > _CLOSED) & (numbers < _BURIED)).sum(), len(numbers)]
    fitting, total = reduce_sum(near.scan.comm, counts)
    return bool(fitting > _NEARLY_ALL * total)


def _smoothed_windings(near: Neighbourhoods, points: Floats, normals: Floats) -> Floats:
    """Return the mean winding number at each point and its neighbours on the same side."""
    cosines = np.einsum("ika,ia->ik", near.of_nearest(normals, VOTERS), normals)
    # Neighbours on the far side of a thin part take none of the point's area.
    areas = near.areas / np.maximum((cosines > -0.5).mean(axis=1), 0.5)
    numbers = winding_numbers(
        near.scan, points, normals * areas[:, None], _SOFTENING * np.sqrt(near.areas)
    )
    is_beside = cosines > 0
    sums = numbers + (near.of_nearest(numbers, VOTERS) * is_beside).sum(axis=1)
    return sums / (1 + is_beside.sum(axis=1))


def winding_numbers(
    tree: ClusterTree, points: Floats, elements: Floats, softenings: Floats
) -> Floats:
    """Return the winding number at points that lie near the tree's, and have these area vectors."""
    hierarchy, origin = Hierarchy.over(tree, trees.LEAF_SIZE), tree.partition.bounds.mean(axis=0)
    terms = np.c_[elements, (elements[:, :, None] * (points - origin)[:, None]).reshape(-1, 9)]
    prefixes = np.cumsum(np.r_[np.zeros((1, 12)), terms], axis=0)
    sums, branches = np.zeros((len(hierarchy), 12)), slice(*hierarchy.branches)
    begins, ends = hierarchy.nodes[branches, [BEGIN, END]].T - tree.first
    sums[branches] = prefixes[ends] - prefixes[begins]
    hierarchy.fill_stubs(sums)
    for node in range(*hierarchy.top_nodes):
        sums[node] = sums[hierarchy.nodes[node, CHILDREN]].sum(axis=0)
    centres = hierarchy.boxes.mean(axis=1)
    sums[:, 3:] -= (sums[:, :3, None] * (centres - origin)[:, None]).reshape(-1, 9)

    reaches, leaves = _REACH * hierarchy.diameters, hierarchy.points
    essential = EssentialTree(hierarchy, tree.partition, reaches)
    dipoles = Ragged(np.c_[points, elements].ravel(), 2 * leaves.starts, 2 * leaves.lengths)
    return windings.winding_numbers(
        tree.points, points, softenings, essential, essential.extend(reaches),
        essential.extend(np.c_[centres, sums]), essential.extend_ragged(dipoles),
    )  # fmt: skip
