# Which pairs of a row cluster and a column cluster the compressed matrix stores, and where.

from libc.math cimport INFINITY

from clusters cimport Clusters, box_at, count_of, diameter2
from views cimport Index, box_gap2

cdef struct Pairing:
    Clusters rows
    Clusters columns
    double ratio2     # the admissibility parameter, squared
    double radius2    # from here on the kernel is negligible
    bint has_edge     # whether it is not smooth there, as at the end of a support
    bint takes_ties   # whether clusters that rank alike belong to this half


cdef inline double size2(const Clusters* tree, Index node) noexcept nogil:
    """A root's scaling functions have no vanishing moments, so nothing is far from a root."""
    return INFINITY if node == tree.root else diameter2(tree, node)


cdef inline double gap2(const Pairing* pairs, Index row, Index column) noexcept nogil:
    return box_gap2(pairs.rows.dim, box_at(&pairs.rows, row), box_at(&pairs.columns, column))


cdef inline bint is_smooth(const Pairing* pairs, Index row, Index column, double gap2,
                           double size2) noexcept nogil:
    """Whether polynomials on boxes of that size catch the kernel between the two clusters."""
    cdef const double* a = box_at(&pairs.rows, row)
    cdef const double* b = box_at(&pairs.columns, column)
    cdef double span2 = 0
    cdef int k, dim = pairs.rows.dim
    if pairs.has_edge:
        for k in range(dim):
            span2 += max(a[dim + k] - b[k], b[dim + k] - a[k]) ** 2
    return gap2 > pairs.ratio2 * size2 and span2 <= pairs.radius2


cdef inline bint is_coarser(const Pairing* pairs, Index column, Index row) noexcept nogil:
    """A strict order of all clusters, in which parents come after their children."""
    cdef double lead = size2(&pairs.columns, column), lag = size2(&pairs.rows, row)
    if lead != lag:
        return lead > lag
    if count_of(&pairs.columns, column) != count_of(&pairs.rows, row):
        return count_of(&pairs.columns, column) > count_of(&pairs.rows, row)
    return pairs.columns.nodes[column].begin + pairs.takes_ties > pairs.rows.nodes[row].begin


cdef inline bint is_stored(const Pairing* pairs, Index row, Index column) noexcept nogil:
    """Whether the pair is not admissible, and `row` is the finer of the two."""
    cdef double apart2 = gap2(pairs, row, column)
    return (apart2 < pairs.radius2 and is_coarser(pairs, column, row)
            and not is_smooth(pairs, row, column, apart2, size2(&pairs.columns, column)))
