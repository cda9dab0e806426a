# Cubes that halve a root cube along all axes, level by level, and runs of points in them.

from libcpp.vector cimport vector

from views cimport Index, partition_rows


# This mirrors the table that `CubeTree` explains.
cdef struct Cube:
    Index level
    Index place[3]
    Index begin
    Index end
    Index first_child
    Index children

cdef struct Lattice:
    int dim
    int depth
    double side
    double origin[3]


cdef Lattice lattice_view(object lattice) except *:
    cdef Lattice view
    view.dim, view.depth, view.side = len(lattice.origin), lattice.depth, lattice.side
    for k in range(view.dim):
        view.origin[k] = lattice.origin[k]
    return view


cdef inline Cube root_of(Index count) noexcept nogil:
    cdef Cube root
    root.level = root.place[0] = root.place[1] = root.place[2] = 0
    root.begin = root.first_child = root.children = 0
    root.end = count
    return root


cdef inline double middle_of(const Lattice* lattice, const Cube* cube, int axis) noexcept nogil:
    return lattice.origin[axis] + (cube.place[axis] + 0.5) * (lattice.side / (1LL << cube.level))


cdef inline Cube half_of(Cube cube, int axis, int upper, Index middle) noexcept nogil:
    cube.place[axis] = 2 * cube.place[axis] + upper
    (&cube.begin)[1 - upper] = middle
    return cube


cdef void sort_run(const Lattice* lattice, Cube cube, int axis, double* points,
                   Index* order) noexcept nogil:
    """Into Morton's order, in which each cube of each level is one run."""
    cdef int upper, dim = lattice.dim
    if axis == dim:
        cube.level, axis = cube.level + 1, 0
    if cube.end - cube.begin < 2 or cube.level == lattice.depth:
        return
    cdef Index middle = cube.begin + partition_rows(
        dim, points + cube.begin * dim, order + cube.begin, cube.end - cube.begin, axis,
        middle_of(lattice, &cube, axis))
    for upper in range(2):
        sort_run(lattice, half_of(cube, axis, upper, middle), axis + 1, points, order)


cdef int split(const Lattice* lattice, Cube cube, int axis, const double* points,
               vector[Cube]& parts) except -1 nogil:
    """Append the cube's children that hold any of the sorted points."""
    if cube.begin == cube.end:
        return 0
    if axis == lattice.dim:
        cube.level, cube.children = cube.level + 1, 0
        parts.push_back(cube)
        return 0
    cdef double plane = middle_of(lattice, &cube, axis)
    cdef Index probe, low = cube.begin, high = cube.end
    while low < high:
        probe = (low + high) // 2
        if points[probe * lattice.dim + axis] < plane:
            low = probe + 1
        else:
            high = probe
    split(lattice, half_of(cube, axis, 0, low), axis + 1, points, parts)
    return split(lattice, half_of(cube, axis, 1, low), axis + 1, points, parts)
