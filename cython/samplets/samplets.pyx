"""The construction of the samplet basis, and the fast samplet transform and its inverse.

See Harbrecht, Kempf and Multerer, "On quasi-localized dual pairs in reproducing kernel Hilbert
spaces", Section 5.1: (19) is a cluster's two-scale transform, and (20) the QR factorisation of the
moment matrix that yields it. Children are numbered before their parents.
"""

from common.dense cimport Matrix, Scratch, householder_qr, link_blas, multiply
from common.views cimport Index
from linalg.box_polynomials cimport Polynomials, polynomials_view
from samplets.clusters cimport (
    Clusters, TwoScale, box_at, clusters_view, has_points, run_of, transform_of, two_scale_view,
)


def compute_moments(object hierarchy, object two_scale, object polynomials, Index first, Index last,
                  double[:, :, ::1] moments, bint find_transforms):
    cdef Clusters tree = clusters_view(hierarchy)
    cdef TwoScale basis = two_scale_view(two_scale)
    cdef Polynomials space = polynomials_view(polynomials)
    cdef Scratch input_moments, work
    cdef Matrix inputs, transform
    cdef Index node, child, done, scaling
    link_blas()
    with nogil:
        for node in range(first, last):
            transform = transform_of(&basis, node)
            inputs = input_moments.shape(transform.width, space.size)
            if has_points(&tree, node):
                space.evaluate(box_at(&tree, node), run_of(&tree.points, node), inputs)
            else:
                done = 0
                for child in tree.nodes[node].children:
                    scaling = basis.counts[child].scaling
                    space.restriction(box_at(&tree, child), box_at(&tree, node),
                                      work.shape(space.size, space.size))
                    multiply(Matrix(&moments[child, 0, 0], scaling, space.size), work.all(),
                             inputs.rows(done, scaling))
                    done += scaling
            if find_transforms:
                find_transform(inputs, transform, &work)
            scaling = basis.counts[node].scaling
            multiply(transform.rows(0, scaling), inputs,
                     Matrix(&moments[node, 0, 0], scaling, space.size))


cdef int find_transform(Matrix moments, Matrix transform, Scratch* work) except -1 nogil:
    """Find the orthogonal transform Qᵀ that makes `moments` upper triangular, by QR.

    The rows that it turns into zeros are the samplets, whose moments vanish.
    """
    cdef Index i, size = transform.height
    cdef Matrix augmented = work.shape(size, moments.width + size)
    augmented.clear()
    augmented.columns(0, moments.width).assign(moments)
    for i in range(size):
        augmented.row(i)[moments.width + i] = 1
    if size > moments.width:
        householder_qr(augmented, moments.width)
    transform.assign(augmented.columns(moments.width, size))
    return 0


def analyse(object hierarchy, object two_scale, const Index[::1] slots, Index first, Index last,
            const double[:, ::1] values, double[:, ::1] outputs):
    cdef Clusters tree = clusters_view(hierarchy)
    cdef TwoScale basis = two_scale_view(two_scale)
    cdef Matrix data = Matrix(&values[0, 0], values.shape[0], values.shape[1])
    cdef Matrix slotted = Matrix(&outputs[0, 0], outputs.shape[0], outputs.shape[1])
    cdef Matrix inputs, transform
    cdef Scratch joined
    cdef Index node, child, scaling, offset = hierarchy.tree.first
    link_blas()
    with nogil:
        for node in range(first, last):
            transform = transform_of(&basis, node)
            if has_points(&tree, node):
                inputs = data.rows(tree.nodes[node].begin - offset, transform.width)
            else:
                joined.shape(0, data.width)
                for child in tree.nodes[node].children:
                    scaling = basis.counts[child].scaling
                    joined.append(scaling).assign(slotted.rows(slots[child], scaling))
                inputs = joined.all()
            multiply(transform, inputs, slotted.rows(slots[node], transform.height))


def synthesise(object hierarchy, object two_scale, const Index[::1] slots, Index first, Index last,
               double[:, ::1] values, double[:, ::1] outputs):
    cdef Clusters tree = clusters_view(hierarchy)
    cdef TwoScale basis = two_scale_view(two_scale)
    cdef Matrix data = Matrix(&values[0, 0], values.shape[0], values.shape[1])
    cdef Matrix slotted = Matrix(&outputs[0, 0], outputs.shape[0], outputs.shape[1])
    cdef Matrix own, transform
    cdef Index node, child, done, scaling, offset = hierarchy.tree.first
    link_blas()
    with nogil:
        for node in range(last - 1, first - 1, -1):
            transform = transform_of(&basis, node)
            own = slotted.rows(slots[node], transform.height)
            if has_points(&tree, node):
                multiply(transform.t(), own, data.rows(tree.nodes[node].begin - offset, own.height))
                continue
            done = 0
            for child in tree.nodes[node].children:
                scaling = basis.counts[child].scaling
                multiply(transform.columns(done, scaling).t(), own,
                         slotted.rows(slots[child], scaling))
                done += scaling
