"""Half of a kernel matrix in samplet coordinates: each row's entries with coarser samplets.

One walk goes over the row clusters. Each has a cut through the column tree. What is far on that
cut becomes polynomials on the cluster's box, which its descendants inherit while they matter. What
is near goes to the children, who return its products with their scaling functions.
"""

from libcpp.deque cimport deque

from clusters cimport (
    Counts, Polynomials, Ragged, clusters_view, interpolation_view, link_blas, operations, piece,
    place_points, ragged_view, tabulate,
)
from views cimport Profile, profile_view

include "pairing.pxi"
include "ascent.pxi"
include "row_store.pxi"

cdef double MEAN_SQUARE = 0.25  # of a product of Chebyshev polynomials on its box


def operations_so_far():
    return operations


cdef struct Line:
    Samplet samplet
    double* values


# What a row cluster keeps while its children work.
cdef cppclass Frame:
    vector[Part] near, far, whole
    Index near_lines, far_lines
    Scratch restriction     # from the parent's polynomials to the cluster's
    Scratch near_products   # with the cluster's inputs
    Scratch far_series      # the coefficients of polynomials
    Scratch moments         # of the cluster's inputs
    Listing expansion       # all that is far, by samplets, less the degrees that samplets annihilate


@cython.final
cdef class Compressor:
    cdef Pairing pairs
    cdef TwoScale row_basis, column_basis
    cdef Ragged weights
    cdef Polynomials space
    cdef Profile phi
    cdef Index annihilated, first_point, last_point
    cdef bint is_symmetric
    cdef double floor
    cdef Ascent ascent
    cdef deque[Frame] frames
    cdef Scratch targets, sources, table, products, own_moments, inherited, flipped
    cdef Listing fresh
    cdef vector[Line] merged

    cdef RowStore owned, foreign
    cdef readonly double dropped

    def __init__(self, rows, row_basis, columns, column_basis, weights, polynomials, profile,
                 double admissibility, bint has_edge, bint takes_ties, bint is_symmetric,
                 double floor):
        link_blas()
        self.phi = profile_view(profile)
        self.pairs = Pairing(clusters_view(rows), clusters_view(columns), admissibility ** 2,
                             self.phi.radius2, has_edge, takes_ties)
        self.row_basis, self.column_basis = two_scale_view(row_basis), two_scale_view(column_basis)
        self.weights, self.space = ragged_view(weights), interpolation_view(polynomials)
        self.annihilated, self.is_symmetric, self.floor = row_basis.annihilated, is_symmetric, floor
        self.first_point, self.last_point = rows.tree.first, rows.tree.first + len(rows.tree.local)
        self.ascent = Ascent()
        self.ascent.pairs, self.ascent.basis = &self.pairs, self.column_basis

    def fill(self, RowStore owned, RowStore foreign):
        cdef Matrix nothing
        self.owned, self.foreign = owned, foreign
        if self.last_point > self.first_point:
            self.frames.resize(1)
            self.frames[0].expansion.lines.shape(0, self.space.size - self.annihilated)
            self.frames[0].near.assign(1, Part(self.pairs.columns.root, False, 0, 0))
            with nogil:
                self.visit(self.pairs.rows.root, self.pairs.rows.root, 1, nothing, nothing)

    cdef int visit(self, Index row, Index parent, size_t depth, Matrix products,
                   Matrix moments) except -1 nogil:
        """Write the rows of the cluster and below, and fill in its columns of the parent's frame.

        All is linear in the points, so a rank leaves out those of the others. The shares that
        ranks have in one row are added later.
        """
        cdef const Clusters* tree = &self.pairs.rows
        if tree.nodes[row].begin >= self.last_point or tree.nodes[row].end <= self.first_point:
            products.clear()
            moments.clear()
            return 0
        if self.frames.size() == depth:
            self.frames.resize(depth + 1)
        cdef Frame* above = &self.frames[depth - 1]
        cdef Frame* frame = &self.frames[depth]
        self.space.restriction(box_at(tree, row), box_at(tree, parent),
                               frame.restriction.shape(self.space.size, self.space.size))
        self.cut(row, above.near, frame)
        if not has_points(tree, row):
            self.expand(row, above, frame)
        self.collect(row, depth, frame)

        cdef Matrix transform = transform_of(&self.row_basis, row)
        cdef Index scaling = self.row_basis.counts[row].scaling
        cdef Index samplets = transform.height - scaling
        cdef Matrix own = self.own_moments.shape(transform.height, self.space.size)
        multiply(transform, frame.moments.all(), own)
        multiply(own.rows(0, scaling), frame.restriction.all(), moments)

        cdef Matrix lines = self.products.shape(frame.near_lines + frame.far_lines, scaling)
        multiply(frame.near_products.all(), transform.rows(0, scaling).t(),
                 lines.rows(0, frame.near_lines))
        if frame.far_lines:
            multiply(frame.far_series.all(), own.rows(0, scaling).t(),
                     lines.rows(frame.near_lines, frame.far_lines))
        if scaling:
            self.ascent.to_cut(frame.whole, lines, above.near, products)
        if samplets:
            self.combine(row, above, frame, transform.rows(scaling, samplets),
                         own.rows(scaling, samplets))
            self.write(row, samplets)
        return 0

    cdef int cut(self, Index row, vector[Part]& above, Frame* frame) except -1 nogil:
        """Refine the parent's cut. In `whole`, the far lines come after all near ones."""
        cdef Part part
        cdef size_t i
        frame.near.clear()
        frame.far.clear()
        frame.whole.clear()
        frame.near_lines = frame.far_lines = 0
        for part in above:
            self.refine(row, part.node, part.by_points, frame)
        for i in range(frame.whole.size()):
            if frame.whole[i].line < 0:
                frame.whole[i].line = frame.near_lines + ~frame.whole[i].line
        return 0

    cdef int refine(self, Index row, Index node, bint by_points, Frame* frame) except -1 nogil:
        """Points need no interpolation. So they count as small, and for a leaf all is near."""
        cdef const Clusters* tree = &self.pairs.columns
        cdef double apart2 = gap2(&self.pairs, row, node)
        if apart2 >= self.pairs.radius2:
            return 0
        cdef bint is_leaf = has_points(&self.pairs.rows, row)
        cdef double largest2 = max(0.0 if is_leaf else size2(&self.pairs.rows, row),
                                   0.0 if by_points else size2(tree, node))
        cdef bint is_far = is_smooth(&self.pairs, row, node, apart2, largest2)
        cdef Index child
        if not (is_far or by_points) and (is_leaf or is_coarser(&self.pairs, node, row)):
            if has_points(tree, node):
                return self.refine(row, node, True, frame)
            if tree.nodes[node].children[0] < 0:
                raise RuntimeError("a cluster of another rank is missing")
            for child in tree.nodes[node].children:
                self.refine(row, child, False, frame)
            return 0
        cdef const Counts* counts = &self.column_basis.counts[node]
        cdef Index lines = counts.inputs if by_points else counts.scaling
        if is_far and not is_leaf:
            frame.far.push_back(Part(node, by_points, frame.far_lines, lines))
            frame.whole.push_back(Part(node, by_points, ~frame.far_lines, lines))
            frame.far_lines += lines
        else:
            frame.near.push_back(Part(node, by_points, frame.near_lines, lines))
            frame.whole.push_back(frame.near.back())
            frame.near_lines += lines
        return 0

    cdef int expand(self, Index row, Frame* above, Frame* frame) except -1 nogil:
        """Interpolate what has become far, and add it to what the parent hands down."""
        cdef const double* box = box_at(&self.pairs.rows, row)
        cdef Index size = self.space.size, low = self.annihilated, high = size - low
        self.space.place_grid(box, box, self.targets.shape(self.space.dim, size).t())
        self.sample(frame.far, box, &self.products)
        cdef Matrix series = frame.far_series.shape(frame.far_lines, size)
        multiply(self.products.all(), self.space.lagrange.t(), series)
        self.ascent.to_samplets(frame.far, series.columns(low, high), row, &self.fresh)
        self.merge(row, &above.expansion, frame.restriction.all().rows(low, high).columns(low, high),
                   True)
        # A line is worth about this much to all rows below, which see only its high degrees.
        self.drop_small(high, MEAN_SQUARE * count_of(&self.pairs.rows, row), self.floor_of(row), -high)
        cdef Matrix kept = frame.expansion.lines.shape(self.merged.size(), high)
        cdef Index i
        frame.expansion.samplets.clear()
        for i in range(kept.height):
            frame.expansion.samplets.push_back(self.merged[i].samplet)
            kept.rows(i, 1).assign(Matrix(self.merged[i].values, 1, high))
        return 0

    cdef int collect(self, Index row, size_t depth, Frame* frame) except -1 nogil:
        """The moments of the cluster's inputs, and their products with what is near."""
        cdef const Clusters* tree = &self.pairs.rows
        cdef Index child, scaling, done = 0, inputs = self.row_basis.counts[row].inputs
        cdef Matrix moments = frame.moments.shape(inputs, self.space.size)
        if has_points(tree, row):
            self.space.evaluate(box_at(tree, row), piece(&tree.points, row), moments)
            place_points(piece(&tree.points, row), box_at(tree, row),
                         self.targets.shape(tree.dim, inputs).t())
            return self.sample(frame.near, box_at(tree, row), &frame.near_products)
        cdef Matrix products = frame.near_products.shape(frame.near_lines, inputs)
        for child in tree.nodes[row].children:
            scaling = self.row_basis.counts[child].scaling
            self.visit(child, row, depth + 1, products.columns(done, scaling),
                       moments.rows(done, scaling))
            done += scaling
        return 0

    cdef int sample(self, vector[Part]& cut, const double* origin, Scratch* out) except -1 nogil:
        """The cut's functions under the kernel, at the targets."""
        cdef const Clusters* tree = &self.pairs.columns
        cdef Matrix sources, weights, targets = self.targets.all()
        cdef Part part
        out.shape(0, targets.width)
        for part in cut:
            if has_points(tree, part.node):
                sources = self.sources.shape(count_of(tree, part.node), tree.dim)
                place_points(piece(&tree.points, part.node), origin, sources)
                weights = transform_of(&self.column_basis, part.node).rows(0, part.lines)
            else:
                sources = self.sources.shape(self.space.size, tree.dim)
                self.space.place_grid(box_at(tree, part.node), origin, sources)
                weights = Matrix(piece(&self.weights, part.node), part.lines, sources.height)
            if part.by_points:
                tabulate(&self.phi, sources, targets, out.append(part.lines))
            else:
                tabulate(&self.phi, sources, targets, self.table.shape(sources.height, targets.width))
                multiply(weights, self.table.all(), out.append(part.lines))
        return 0

    cdef int combine(self, Index row, Frame* above, Frame* frame, Matrix samplets,
                     Matrix moments) except -1 nogil:
        """List the lines of the cluster's samplets, from the near and the far."""
        cdef Index low = self.annihilated, high = moments.width - low
        cdef Matrix near = multiply(frame.near_products.all(), samplets.t(),
                                    self.products.shape(frame.near_lines, samplets.height))
        self.ascent.to_samplets(frame.near, near, row, &self.fresh)
        if not has_points(&self.pairs.rows, row):
            return self.merge(row, &frame.expansion, moments.columns(low, high), False)
        moments = multiply(moments, frame.restriction.all().columns(low, high),
                           self.table.shape(moments.height, high))
        return self.merge(row, &above.expansion, moments, False)

    cdef int merge(self, Index row, Listing* expansion, Matrix mapping,
                   bint is_upper) except -1 nogil:
        """List the sum of `fresh` and a mapped expansion, but for what has become admissible."""
        cdef Matrix series = expansion.lines.all(), new = self.fresh.lines.all()
        cdef Matrix old = self.inherited.shape(series.height, mapping.height)
        cdef Matrix flipped = self.flipped.shape(mapping.width, mapping.height)
        flipped.assign_transposed(mapping)  # BLAS has its fastest small products for this form
        multiply(series, flipped, old, 0, is_upper)
        cdef Samplet samplet
        cdef Index i = 0, j, judged = -1
        cdef bint is_wanted = False
        self.merged.clear()
        for j in range(old.height):
            samplet = expansion.samplets[j]
            while i < new.height and self.fresh.samplets[i].number < samplet.number:
                self.merged.push_back(Line(self.fresh.samplets[i], new.row(i)))
                i += 1
            if i < new.height and self.fresh.samplets[i].number == samplet.number:
                new.rows(i, 1).add(old.rows(j, 1))
                continue
            if samplet.node != judged:
                judged, is_wanted = samplet.node, is_stored(&self.pairs, row, samplet.node)
            if is_wanted:
                self.merged.push_back(Line(samplet, old.row(j)))
        for i in range(i, new.height):
            self.merged.push_back(Line(self.fresh.samplets[i], new.row(i)))
        return 0

    cdef inline double floor_of(self, Index row) noexcept nogil:
        """Rows that ranks share lose nothing yet, so that their patterns are equal."""
        cdef bint is_shared = (self.pairs.rows.nodes[row].begin < self.first_point
                               or self.pairs.rows.nodes[row].end > self.last_point)
        return 0 if is_shared else self.floor

    cdef void drop_small(self, Index width, double weight, double floor,
                         Index spared) noexcept nogil:
        """Unlist the lines whose weighted squares are small, but for `width` from `spared` on."""
        cdef Line line
        cdef size_t kept = 0
        cdef double squares, lost = 0
        cdef bint is_kept
        for line in self.merged:
            squares = weight * Matrix(line.values, 1, width).sum_of_squares()
            is_kept = (squares >= floor * floor) | (0 <= line.samplet.number - spared < width)
            self.merged[kept] = line
            kept += is_kept
            lost += (1 - is_kept) * squares
        self.merged.erase(self.merged.begin() + kept, self.merged.end())
        self.dropped += lost

    cdef int write(self, Index row, Index count) except -1 nogil:
        """Turn the listed lines into rows. Of a block on the diagonal, half is ours."""
        cdef Index i, j, first = self.row_basis.counts[row].first
        cdef Index diagonal = first if self.is_symmetric else -count
        cdef double value, lost = 0, floor = self.floor_of(row)
        cdef bint is_kept, is_owned = self.pairs.rows.nodes[row].end <= self.last_point
        cdef void* rows = <void*>self.owned if is_owned else <void*>self.foreign
        cdef Line line
        self.drop_small(count, 1, floor, diagonal)
        for line in self.merged:
            j = line.samplet.number - diagonal
            if 0 <= j < count:
                line.values[j] /= 2
                Matrix(line.values + j + 1, 1, count - j - 1).clear()
        for i in range(count):
            (<RowStore>rows).reserve(self.merged.size())
            for line in self.merged:
                value = line.values[i]
                is_kept = (fabs(value) >= floor) | (line.samplet.number == diagonal + i)
                (<RowStore>rows).offer(line.samplet.number, value, is_kept)
                lost += (1 - is_kept) * value * value
            (<RowStore>rows).end_row(first + i)
        self.dropped += lost
        return 0
