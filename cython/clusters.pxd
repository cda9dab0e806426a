# Dense blocks, polynomials, and C views of a hierarchy of clusters and of what its nodes carry.
# A view borrows its arrays: the caller keeps the object alive.

from cpython.pycapsule cimport PyCapsule_GetName, PyCapsule_GetPointer

from views cimport Index, Profile, distance2

cdef extern from "dense.hpp" namespace "hpcms" nogil:
    cdef cppclass Matrix:
        double* data
        Index height, width, stride
        Matrix()
        Matrix(const double* data, Index height, Index width)
        double* row(Index i)
        Matrix rows(Index first, Index count)
        Matrix columns(Index first, Index count)
        Matrix t()
        void clear()
        void assign(Matrix other)
        void assign_transposed(Matrix other)
        void add(Matrix other)
        double sum_of_squares()

    cdef cppclass Scratch:
        Matrix all()
        Matrix shape(Index rows, Index columns) except +
        Matrix append(Index rows) except +
        void drop(Index rows)

    double operations
    void use_gemm(void* address)
    Matrix multiply(Matrix a, Matrix b, Matrix out)
    Matrix multiply(Matrix a, Matrix b, Matrix out, double keep)
    Matrix multiply(Matrix a, Matrix b, Matrix out, double keep, bint is_b_lower)
    void triangulate(Matrix a, Index count) except +

cdef extern from "far_field.hpp" namespace "hpcms" nogil:
    cdef cppclass Polynomials:
        int dim, degree
        Index size
        const Index* exponents
        const double* grid
        Matrix lagrange
        Matrix evaluate(const double* box, const double* points, Matrix out) except +
        Matrix restriction(const double* inner, const double* outer, Matrix out) except +
        void place_grid(const double* box, const double* origin, Matrix out)

    void place_points(const double* points, const double* origin, Matrix out)
    Matrix tabulate(const Profile* profile, Matrix rows, Matrix columns, Matrix out)


# These mirror the tables that `Hierarchy`, `Ragged` and `TwoScale` explain.
cdef struct Cluster:
    Index children[2]
    Index begin
    Index end
    Index name

cdef struct Ragged:
    const double* values
    const double* copies
    Index size
    const Index* starts

cdef struct Clusters:
    int dim
    Index root
    Cluster* nodes
    const double* boxes
    Ragged points

cdef struct Counts:
    Index inputs
    Index scaling
    Index first

cdef struct TwoScale:
    const Counts* counts
    Ragged transforms


cdef inline void* address_in(str library, str routine) except NULL:
    """Borrow SciPy's BLAS or LAPACK, so that building needs neither. Each module links on first
    use, since SciPy is slow to import.
    """
    from importlib import import_module
    capsule = import_module("scipy.linalg." + library).__pyx_capi__[routine]
    return PyCapsule_GetPointer(capsule, PyCapsule_GetName(capsule))


cdef inline int link_blas() except -1:
    use_gemm(address_in("cython_blas", "dgemm"))
    return 0


cdef inline Polynomials polynomials_view(object polynomials) except *:
    cdef const Index[:, ::1] exponents = polynomials.exponents
    cdef Polynomials view
    view.size, view.dim, view.degree = exponents.shape[0], exponents.shape[1], polynomials.degree
    view.exponents = &exponents[0, 0]
    return view


cdef inline Polynomials interpolation_view(object polynomials) except *:
    cdef const double[:, ::1] grid = polynomials.grid, lagrange = polynomials.lagrange
    cdef Polynomials view = polynomials_view(polynomials)
    view.grid, view.lagrange = &grid[0, 0], Matrix(&lagrange[0, 0], view.size, view.size)
    return view


cdef inline Ragged ragged_view(object ragged) except *:
    cdef const double[::1] values = ragged.values, copies = ragged.copies
    cdef const Index[::1] starts = ragged.starts
    return Ragged(&values[0], &copies[0], values.shape[0], &starts[0])


cdef inline Clusters clusters_view(object tree) except *:
    cdef const Index[:, ::1] nodes = tree.nodes
    cdef const double[:, :, ::1] boxes = tree.boxes
    return Clusters(boxes.shape[2], tree.root, <Cluster*>&nodes[0, 0], &boxes[0, 0, 0],
                    ragged_view(tree.points))


cdef inline TwoScale two_scale_view(object two_scale) except *:
    cdef const Index[:, ::1] counts = two_scale.counts
    return TwoScale(<const Counts*>&counts[0, 0], ragged_view(two_scale.transforms))


cdef inline const double* piece(const Ragged* ragged, Index node) noexcept nogil:
    cdef Index start = ragged.starts[node]
    return ragged.values + start if start < ragged.size else ragged.copies + (start - ragged.size)


cdef inline bint has_points(const Clusters* tree, Index node) noexcept nogil:
    return tree.nodes[node].name % 2 == 0


cdef inline Index count_of(const Clusters* tree, Index node) noexcept nogil:
    return tree.nodes[node].end - tree.nodes[node].begin


cdef inline const double* box_at(const Clusters* tree, Index node) noexcept nogil:
    return tree.boxes + 2 * tree.dim * node


cdef inline double diameter2(const Clusters* tree, Index node) noexcept nogil:
    return distance2(tree.dim, box_at(tree, node), box_at(tree, node) + tree.dim)


cdef inline Matrix transform_of(const TwoScale* basis, Index node) noexcept nogil:
    return Matrix(piece(&basis.transforms, node), basis.counts[node].inputs,
                  basis.counts[node].inputs)
