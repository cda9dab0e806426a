# The cubes of a 2^d-tree (octree) in one to three dimensions. Points in Morton order form one
# contiguous run in each cube.

from libcpp.vector cimport vector

from common.views cimport Index, partition_rows


# One row of `CubeTree.table`, whose docstring explains the fields.
cdef struct Cube:
    Index level
    Index place[3]
    Index begin, end
    Index first_child, children

cdef struct Lattice:
    int dim, depth
    double side
    double origin[3]


cdef Lattice lattice_view(object lattice) except *:
    cdef Lattice view
    view.dim, view.depth, view.side = len(lattice.origin), lattice.depth, lattice.side
    for k in range(view.dim):
        view.origin[k] = lattice.origin[k]
    return view


cdef inline Cube root_cube(Index count) noexcept nogil:
    cdef Cube root
    root.level = root.place[0] = root.place[1] = root.place[2] = 0
    root.begin = root.first_child = root.children = 0
    root.end = count
    return root


cdef inline double centre_of(const Lattice* lattice, const Cube* cube, int axis) noexcept nogil:
    return lattice.origin[axis] + (cube.place[axis] + 0.5) * (lattice.side / (1LL << cube.level))


cdef inline Cube half_of(Cube cube, int axis, int upper, Index middle) noexcept nogil:
    """Return the lower or upper half along one axis, given where the upper half's points begin."""
    cube.place[axis] = 2 * cube.place[axis] + upper
    (&cube.begin)[1 - upper] = middle
    return cube


cdef void morton_sort(const Lattice* lattice, Cube cube, int axis, double* points,
                   Index* order) noexcept nogil:
    """Sort the cube's points into Morton order, by partitioning along one axis at a time."""
    cdef int upper, dim = lattice.dim
    if axis == dim:
        cube.level, axis = cube.level + 1, 0
    if cube.end - cube.begin < 2 or cube.level == lattice.depth:
        return
    cdef Index middle = cube.begin + partition_rows(
        dim, points + cube.begin * dim, order + cube.begin, cube.end - cube.begin, axis,
        centre_of(lattice, &cube, axis))
    for upper in range(2):
        morton_sort(lattice, half_of(cube, axis, upper, middle), axis + 1, points, order)


cdef int split_cube(const Lattice* lattice, Cube cube, int axis, const double* points,
               vector[Cube]& children) except -1 nogil:
    """Append the cube's children that hold any of the sorted points."""
    if cube.begin == cube.end:
        return 0
    if axis == lattice.dim:
        cube.level, cube.children = cube.level + 1, 0
        children.push_back(cube)
        return 0
    cdef double plane = centre_of(lattice, &cube, axis)
    cdef Index probe, low = cube.begin, high = cube.end
    while low < high:
        probe = (low + high) // 2
        if points[probe * lattice.dim + axis] < plane:
            low = probe + 1
        else:
            high = probe
    split_cube(lattice, half_of(cube, axis, 0, low), axis + 1, points, children)
    return split_cube(lattice, half_of(cube, axis, 1, low), axis + 1, points, children)
