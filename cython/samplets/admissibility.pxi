# The admissibility condition, which decides the blocks that a compressed matrix stores.
#
# It is (18) in Avesani, Kempf, Multerer and Wendland, "Multiscale scattered data analysis in
# samplet coordinates". A block is a pair of a row cluster and a column cluster.

from libc.math cimport INFINITY

from samplets.clusters cimport Clusters, box_at, count_of, diameter2
from common.views cimport Index, box_gap2

cdef struct BlockTree:
    Clusters rows, columns
    double ratio2     # the admissibility parameter, squared
    double radius2    # the kernel is negligible beyond this radius
    bint has_edge     # whether the kernel is not smooth at the radius, as with compact support
    bint takes_ties   # whether this half of the matrix stores blocks of equally coarse clusters


cdef inline double size2(const Clusters* tree, Index node) noexcept nogil:
    """Return the squared diameter, or infinity for the root.

    The root's scaling functions have no vanishing moments, so no block with it is admissible.
    """
    return INFINITY if node == tree.root else diameter2(tree, node)


cdef inline double gap2(const BlockTree* blocks, Index row, Index column) noexcept nogil:
    return box_gap2(blocks.rows.dim, box_at(&blocks.rows, row), box_at(&blocks.columns, column))


cdef inline bint is_admissible(const BlockTree* blocks, Index row, Index column, double gap2,
                               double size2) noexcept nogil:
    """Return whether polynomials on boxes of that size approximate the kernel on the block."""
    cdef const double* a = box_at(&blocks.rows, row)
    cdef const double* b = box_at(&blocks.columns, column)
    cdef double span2 = 0
    cdef int k, dim = blocks.rows.dim
    if blocks.has_edge:
        for k in range(dim):
            span2 += max(a[dim + k] - b[k], b[dim + k] - a[k]) ** 2
    return gap2 > blocks.ratio2 * size2 and span2 <= blocks.radius2


cdef inline bint is_coarser(const BlockTree* blocks, Index column, Index row) noexcept nogil:
    """Compare two clusters in a strict order, in which parents are coarser than their children."""
    cdef double column2 = size2(&blocks.columns, column), row2 = size2(&blocks.rows, row)
    if column2 != row2:
        return column2 > row2
    if count_of(&blocks.columns, column) != count_of(&blocks.rows, row):
        return count_of(&blocks.columns, column) > count_of(&blocks.rows, row)
    return blocks.columns.nodes[column].begin + blocks.takes_ties > blocks.rows.nodes[row].begin


cdef inline bint is_stored(const BlockTree* blocks, Index row, Index column) noexcept nogil:
    """Return whether the block is within the radius, inadmissible, and finer in its rows."""
    cdef double apart2 = gap2(blocks, row, column)
    return (apart2 < blocks.radius2 and is_coarser(blocks, column, row)
            and not is_admissible(blocks, row, column, apart2, size2(&blocks.columns, column)))
