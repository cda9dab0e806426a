# Declarations of the innermost loops, and C views of the Python classes `BoxTree` and `Profile`.
#
# A view borrows its arrays, so the caller must keep the Python object alive. In all compiled code,
# a name that ends in 2 holds a square, as `radius2` does.

from libc.stdint cimport int32_t, int64_t

ctypedef fused ColumnIndex:
    int32_t
    int64_t

cdef extern from "geometry/points.hpp" namespace "hpcms" nogil:
    ctypedef Py_ssize_t Index

    void bound_rows(int dim, const double* rows, Index count, double* box)
    Index partition_rows(int dim, double* rows, Index* order, Index count, int axis, double plane)
    double box_gap2(int dim, const double* a, const double* b)
    double point_gap2(int dim, const double* x, const double* box)
    void grade_rows(int dim, double* metric)
    double mapped_gap2(int dim, const double* metric, const double* x, const double* box)
    Index gather_near_box(int dim, const double* rows, Index begin, Index end, const double* box,
                          double radius2, double* columns, Index stride, Index* indices)
    void squared_distances(int dim, const double* x, const double* columns, Index stride,
                           Index count, double* out)
    Index keep_within[Column](const double* distances2, const Index* indices, Index count,
                              double radius2, double* kept_distances2, Column* kept_indices)

cdef extern from "kernels/profiles.hpp" namespace "hpcms" nogil:
    ctypedef struct Profile:
        int family, power
        Index size
        const double* coefficients
        double rate, radius2, second_rate

    To bit_cast[To, From](From value)
    void apply_profile(const Profile* profile, double* values, Index count)
    void add_weighted_sums(const Profile* profile, int dim, const double* targets,
                           Index target_count, const double* columns, Index stride, Index count,
                           const double* weights, double* out)
    void project_slopes(int dim, const double* x, const double* columns, Index stride, Index count,
                        const double* distances2, double* slopes, double* out)
    void add_products(const double* block, Index rows, Index count, const double* weights,
                      double* out, Index out_stride)
    enum: PANEL_WIDTH
    void add_panel_products(const double* block, Index rows, Index count, const double* panel,
                            double* out, Index out_stride)


# Nodes are in depth-first order, so a node's first child follows it.
cdef struct Node:
    Index begin  # its first point
    Index end    # one past its last point
    Index skip   # the first node outside its subtree

cdef struct Tree:
    int dim
    Index size
    const double* points
    const Node* nodes
    const double* boxes


cdef inline Tree tree_view(object tree) except *:
    cdef const double[:, ::1] points = tree.points
    cdef const Index[:, ::1] nodes = tree.nodes
    cdef const double[:, :, ::1] boxes = tree.boxes
    return Tree(points.shape[1], nodes.shape[0], &points[0, 0], <const Node*>&nodes[0, 0],
                &boxes[0, 0, 0])


cdef inline Profile profile_view(object profile) except *:
    cdef const double[::1] coefficients = profile.coefficients
    cdef double radius = profile.radius
    return Profile(profile.family, profile.power, coefficients.shape[0], &coefficients[0],
                   profile.rate, radius * radius, profile.second_rate)


cdef inline bint is_leaf(const Tree* tree, Index node) noexcept nogil:
    return tree.nodes[node].skip == node + 1


cdef inline const double* box_of(const Tree* tree, Index node) noexcept nogil:
    return tree.boxes + 2 * tree.dim * node


cdef inline double distance2(int dim, const double* x, const double* y) noexcept nogil:
    cdef double total = 0
    cdef int k
    for k in range(dim):
        total += (x[k] - y[k]) * (x[k] - y[k])
    return total


cdef inline double diagonal2(const Tree* tree, Index node) noexcept nogil:
    return distance2(tree.dim, box_of(tree, node), box_of(tree, node) + tree.dim)


cdef inline bint comes_before(int dim, const double* x, const double* y) noexcept nogil:
    """Compare lexicographically, which breaks ties in the same way on any number of ranks."""
    cdef int k
    for k in range(dim):
        if x[k] != y[k]:
            return x[k] < y[k]
    return False
