"""The supports and weights of the samplets, on this rank's points in tree order."""

import numpy as np
from scipy.sparse import csr_matrix

from ..arrays import Indices, ranges
from ..geometry.hierarchy import BEGIN, CHILDREN, END
from ..parallel import reduce_max
from .basis import SampletBasis
from .two_scale import FIRST


def spans_of(basis: SampletBasis) -> Indices:
    """Return the range of local points in each owned samplet's cluster, shape (len(rows), 2)."""
    owned = basis._two_scale.owned
    return _point_ranges(basis)[owned].repeat(basis._two_scale.samplet_counts[owned], axis=0)


def transposed_transform(basis: SampletBasis) -> csr_matrix:
    """Return this rank's rows of Tᵀ, the weights of all samplets at each point. Collective.

    Clusters of equal depth are disjoint, so one inverse transform yields the k-th samplet of each.
    """
    hierarchy, two_scale, bounds = basis._hierarchy, basis._two_scale, _point_ranges(basis)
    counts, firsts = two_scale.samplet_counts, two_scale.counts[:, FIRST]
    matrix = csr_matrix((len(basis._tree.local), basis.size))
    nodes: Indices = np.array([hierarchy.root])
    while reduce_max(basis.comm, len(nodes)):
        width = reduce_max(basis.comm, counts[nodes].max(initial=0))
        own = nodes[hierarchy.is_owned[nodes]]
        unit_vectors = np.zeros((len(basis.rows), max(width, 1)))
        rows = ranges(firsts[own] - basis.rows.start, counts[own])
        unit_vectors[rows, ranges(np.zeros_like(own), counts[own])] = 1
        weights = basis._synthesise(unit_vectors)

        lengths = bounds[nodes, 1] - bounds[nodes, 0]
        points, holders = ranges(bounds[nodes, 0], lengths), nodes.repeat(lengths)
        points, samplets = points.repeat(counts[holders]), ranges(firsts[holders], counts[holders])
        k = ranges(np.zeros_like(holders), counts[holders])
        matrix += csr_matrix((weights[points, k], (points, samplets)), matrix.shape)
        nodes = hierarchy.nodes[nodes[hierarchy.is_inner[nodes]], CHILDREN].ravel()
    return matrix


def _point_ranges(basis: SampletBasis) -> Indices:
    tree = basis._tree
    return np.clip(basis._hierarchy.nodes[:, [BEGIN, END]] - tree.first, 0, len(tree.local))
