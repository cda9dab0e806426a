"""The fast multipole method, with polynomial interpolation for any smooth kernel.

A leaf acts through its points. Any other node acts on distant targets through its grid, whose
weights have the moments of its points' coefficients.
"""

cimport cython
from libcpp.deque cimport deque
from libcpp.vector cimport vector

from clusters cimport (
    Clusters, Matrix, Polynomials, Ragged, Scratch, box_at, clusters_view, count_of, diameter2,
    has_points, interpolation_view, link_blas, multiply, piece, place_points, polynomials_view,
    ragged_view, tabulate,
)
from views cimport (
    Index, Profile, Tree, add_products, apply_profile, box_gap2, box_of, distance2, is_leaf,
    profile_view, project_slopes, squared_distances, tree_view,
)

cdef enum:
    TILE_SOURCES = 256
    TILE_TARGETS = 8


def raise_moments(object hierarchy, object polynomials, const double[:, ::1] coefficients,
                  Index first, Index last, double[:, :, ::1] moments):
    cdef Clusters tree = clusters_view(hierarchy)
    cdef Polynomials space = polynomials_view(polynomials)
    cdef Index node, child, count, width = coefficients.shape[1], offset = hierarchy.tree.first
    cdef Scratch work
    cdef Matrix own
    link_blas()
    with nogil:
        for node in range(first, last):
            own = Matrix(&moments[node, 0, 0], space.size, width)
            if has_points(&tree, node):
                count = count_of(&tree, node)
                space.evaluate(box_at(&tree, node), piece(&tree.points, node),
                               work.shape(count, space.size))
                multiply(work.all().t(),
                         Matrix(&coefficients[tree.nodes[node].begin - offset, 0], count, width), own)
                continue
            for child in tree.nodes[node].children:
                space.restriction(box_at(&tree, child), box_at(&tree, node),
                                  work.shape(space.size, space.size))
                multiply(work.all().t(), Matrix(&moments[child, 0, 0], space.size, width), own, 1)


# What a group of targets keeps while its parts are visited.
cdef cppclass Frame:
    vector[Index] near
    Scratch series  # the coefficients of a polynomial for all that is far


# A node of the target tree, or one of a leaf's points.
cdef struct Group:
    Index node
    Index begin
    Index end
    const double* box


@cython.final
cdef class Summation:
    cdef Tree targets
    cdef Clusters sources
    cdef Ragged weights
    cdef Polynomials space
    cdef Profile phi
    cdef double ratio2
    cdef Index width, rows_each
    cdef bint gradient
    cdef Matrix out
    cdef deque[Frame] frames
    cdef vector[Index] far
    cdef Scratch places, columns, gathered, table, slopes, work, values, point_box

    def __init__(self, targets, sources, weights, polynomials, profile, double admissibility,
                 bint gradient):
        link_blas()
        self.targets, self.sources = tree_view(targets), clusters_view(sources)
        self.weights, self.space = ragged_view(weights), interpolation_view(polynomials)
        self.phi, self.ratio2, self.gradient = profile_view(profile), admissibility ** 2, gradient
        self.rows_each = self.targets.dim if gradient else 1

    def add_to(self, double[:, ::1] out):
        cdef Index root = 0
        self.out = Matrix(&out[0, 0], out.shape[0], out.shape[1])
        self.width = out.shape[1] // self.rows_each
        self.frames.resize(1)
        self.frames[0].near.assign(1, self.sources.root)
        with nogil:
            while root < self.targets.size:
                self.visit(self.group_at(root), NULL, 1)
                root = self.targets.nodes[root].skip

    cdef inline Group group_at(self, Index node) noexcept nogil:
        return Group(node, self.targets.nodes[node].begin, self.targets.nodes[node].end,
                     box_of(&self.targets, node))

    cdef int visit(self, Group group, const double* parent_box, size_t depth) except -1 nogil:
        """`parent_box` is that of the parent's series, if it has one."""
        if self.frames.size() == depth:
            self.frames.resize(depth + 1)
        cdef Frame* above = &self.frames[depth - 1]
        cdef Frame* frame = &self.frames[depth]
        cdef Index node, count = group.end - group.begin
        cdef bint has_grid = count > self.space.size and not is_leaf(&self.targets, group.node)
        frame.near.clear()
        self.far.clear()
        for node in above.near:
            self.sort(group, has_grid, node, frame)
        if has_grid:
            self.expand(group.box, parent_box, above.series.all(), frame)
        else:
            self.finish(group, parent_box, above.series.all())
            if frame.near.empty():
                return 0
        if not is_leaf(&self.targets, group.node):
            parent_box = group.box if has_grid else NULL
            self.visit(self.group_at(group.node + 1), parent_box, depth + 1)
            return self.visit(self.group_at(self.targets.nodes[group.node + 1].skip), parent_box,
                              depth + 1)
        cdef Matrix box = self.point_box.shape(2, self.targets.dim)
        for node in range(group.begin, group.end):
            box.rows(0, 1).assign(Matrix(self.targets.points + node * box.width, 1, box.width))
            box.rows(1, 1).assign(box)
            self.visit(Group(group.node, node, node + 1, box.data), NULL, depth + 1)
        return 0

    cdef int sort(self, Group group, bint has_grid, Index node, Frame* frame) except -1 nogil:
        """Take a source now, open it, or leave it to the group's parts.

        A node whose children this rank lacks is distant from every point of the rank's cells.
        """
        cdef int dim = self.targets.dim
        cdef double gap2 = box_gap2(dim, group.box, box_at(&self.sources, node))
        if gap2 >= self.phi.radius2:
            return 0
        cdef double own2 = distance2(dim, group.box, group.box + dim)
        cdef double size2 = diameter2(&self.sources, node)
        cdef Index child
        if self.sources.nodes[node].children[0] < 0 or gap2 > self.ratio2 * size2:
            if has_grid and gap2 <= self.ratio2 * own2:
                frame.near.push_back(node)
            else:
                self.far.push_back(node)
        elif size2 < own2:
            frame.near.push_back(node)
        else:
            for child in self.sources.nodes[node].children:
                self.sort(group, has_grid, child, frame)
        return 0

    cdef int expand(self, const double* box, const double* parent_box, Matrix inherited,
                    Frame* frame) except -1 nogil:
        cdef Index size = self.space.size
        cdef Matrix values = self.values.shape(size, self.out.width)
        values.clear()
        self.space.place_grid(box, box, self.places.shape(size, self.targets.dim))
        self.add_far(box, values)
        multiply(self.space.lagrange, values, frame.series.shape(size, values.width))
        if parent_box:
            self.space.restriction(box, parent_box, self.work.shape(size, size))
            multiply(self.work.all(), inherited, frame.series.all(), 1)
        return 0

    cdef int finish(self, Group group, const double* parent_box, Matrix inherited) except -1 nogil:
        cdef const double* points = self.targets.points + group.begin * self.targets.dim
        cdef Matrix out = self.out.rows(group.begin, group.end - group.begin)
        cdef int k, dim = self.targets.dim
        # A corner of the box could be an outlier, whose distance would cost the others digits.
        cdef double* origin = self.values.shape(1, dim).data
        cdef const double* of_sources = box_at(&self.sources, self.sources.root)
        for k in range(dim):
            origin[k] = min(max(of_sources[k], group.box[k]), group.box[dim + k])
        place_points(points, origin, self.places.shape(out.height, dim))
        self.add_far(origin, out)
        if parent_box:
            self.space.evaluate(parent_box, points, self.work.shape(out.height, self.space.size))
            multiply(self.work.all(), inherited, out, 1)
        return 0

    cdef int add_far(self, const double* origin, Matrix out) except -1 nogil:
        """Add the sources listed as far, at the `places`, in tiles that stay in the cache."""
        cdef Matrix places = self.places.all(), sums, tile
        cdef Index first, start, count, rows, total = self.gather(origin)
        for first from 0 <= first < total by TILE_SOURCES:
            count = min(TILE_SOURCES, total - first)
            for start from 0 <= start < places.height by TILE_TARGETS:
                rows = min(TILE_TARGETS, places.height - start)
                tile = self.table.shape(rows * self.rows_each, count)
                self.fill(tile, places.rows(start, rows), self.columns.all().columns(first, count))
                sums = Matrix(out.row(start), tile.height, self.width)
                if self.width == 1:
                    add_products(tile.data, tile.height, count, self.gathered.all().row(first),
                                 sums.data, 1)
                else:
                    multiply(tile, self.gathered.all().rows(first, count), sums, 1)
        return 0

    cdef inline Index proxies(self, Index node) noexcept nogil:
        return count_of(&self.sources, node) if has_points(&self.sources, node) else self.space.size

    cdef Index gather(self, const double* origin) except -1 nogil:
        """Copy the far sources to `columns`, and their weights to `gathered`."""
        cdef Index node, count, total = 0
        for node in self.far:
            total += self.proxies(node)
        cdef Matrix part, columns = self.columns.shape(self.sources.dim, total)
        self.gathered.shape(0, self.width)
        for node in self.far:
            count = self.proxies(node)
            part = columns.columns(self.gathered.all().height, count).t()
            if has_points(&self.sources, node):
                place_points(piece(&self.sources.points, node), origin, part)
            else:
                self.space.place_grid(box_at(&self.sources, node), origin, part)
            self.gathered.append(count).assign(Matrix(piece(&self.weights, node), count, self.width))
        return total

    cdef int fill(self, Matrix tile, Matrix places, Matrix columns) except -1 nogil:
        """A row of kernel values for each place, or one of derivatives for each place and axis."""
        if not self.gradient:
            tabulate(&self.phi, places, columns, tile)
            return 0
        cdef Matrix radial = self.slopes.shape(2, columns.width)
        cdef Index i
        for i in range(places.height):
            squared_distances(places.width, places.row(i), columns.data, columns.stride,
                              columns.width, radial.row(0))
            radial.rows(1, 1).assign(radial)
            apply_profile(&self.phi, radial.row(1), columns.width)
            project_slopes(places.width, places.row(i), columns.data, columns.stride, columns.width,
                           radial.row(0), radial.row(1), tile.row(i * places.width))
        return 0
