"""Where the samplets of a basis live, among this rank's points in tree order."""

import numpy as np
from scipy.sparse import csr_matrix

from ..arrays import Indices, ranges
from ..geometry.hierarchy import BEGIN, CHILDREN, END
from ..parallel import reduce_max
from .basis import SampletBasis
from .two_scale import FIRST


def spans_of(basis: SampletBasis) -> Indices:
    """(len(rows), 2): the run of points of each own samplet's cluster."""
    owned = basis._two_scale.owned
    return _runs(basis)[owned].repeat(basis._two_scale.samplets[owned], axis=0)


def transposed_transform(basis: SampletBasis) -> csr_matrix:
    """A row for each point, of all samplets' weights there. Collective.

    Clusters of one depth are disjoint, so one inverse transform gives the k-th samplets of all.
    """
    hierarchy, two_scale, runs = basis._hierarchy, basis._two_scale, _runs(basis)
    counts, firsts = two_scale.samplets, two_scale.counts[:, FIRST]
    matrix = csr_matrix((len(basis._tree.local), basis.size))
    nodes: Indices = np.array([hierarchy.root])
    while reduce_max(basis.comm, len(nodes)):
        width = reduce_max(basis.comm, counts[nodes].max(initial=0))
        own = nodes[hierarchy.is_owned[nodes]]
        units = np.zeros((len(basis.rows), max(width, 1)))
        rows = ranges(firsts[own] - basis.rows.start, counts[own])
        units[rows, ranges(np.zeros_like(own), counts[own])] = 1
        weights = basis._synthesise(units)

        lengths = runs[nodes, 1] - runs[nodes, 0]
        points, homes = ranges(runs[nodes, 0], lengths), nodes.repeat(lengths)
        points, ranks = points.repeat(counts[homes]), ranges(np.zeros_like(homes), counts[homes])
        samplets = ranges(firsts[homes], counts[homes])
        matrix += csr_matrix((weights[points, ranks], (points, samplets)), matrix.shape)
        nodes = hierarchy.nodes[nodes[hierarchy.is_inner[nodes]], CHILDREN].ravel()
    return matrix


def _runs(basis: SampletBasis) -> Indices:
    tree = basis._tree
    return np.clip(basis._hierarchy.nodes[:, [BEGIN, END]] - tree.first, 0, len(tree.local))
