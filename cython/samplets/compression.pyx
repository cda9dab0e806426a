"""The assembly of half of a kernel matrix in samplet coordinates.

Each row gets its entries with coarser column samplets. The matrix is (16), compressed by the
admissibility condition (18), in Avesani, Kempf, Multerer and Wendland, "Multiscale scattered data
analysis in samplet coordinates".

One depth-first traversal visits the row clusters. Each of them has a cut through the column tree.
The far field on that cut is interpolated by polynomials on the cluster's box, which its descendants
inherit until they become negligible. The near field passes to the children, which return its
products with their scaling functions. column_transform.pxi defines cuts and lines.
"""

from libcpp.deque cimport deque

from common.dense cimport link_blas, operations
from common.views cimport Profile, profile_view
from linalg.box_polynomials cimport Polynomials, interpolation_view, kernel_block, place_points
from samplets.clusters cimport Counts, Ragged, clusters_view, ragged_view, run_of, two_scale_view

include "samplets/admissibility.pxi"
include "samplets/column_transform.pxi"
include "samplets/row_store.pxi"

cdef double MEAN_SQUARE = 0.25  # of a product of two Chebyshev polynomials, each with about 1/2


def operations_so_far():
    return operations


cdef struct SampletLine:
    Samplet samplet
    double* values


# The data that a row cluster keeps while its children are visited.
cdef cppclass RowFrame:
    vector[CutNode] near, far, whole
    Index near_lines, far_lines
    Scratch restriction     # maps the parent's polynomials to the cluster's
    Scratch near_products   # the near field's products with the cluster's inputs
    Scratch far_field       # the far field's polynomial coefficients
    Scratch moments         # the moments of the cluster's inputs
    SampletBlock expansion  # the whole far field by column samplets, without annihilated degrees


@cython.final
cdef class Compressor:
    cdef BlockTree blocks
    cdef TwoScale row_basis, column_basis
    cdef Ragged weights
    cdef Polynomials space
    cdef Profile phi
    cdef Index annihilated, first_point, last_point
    cdef bint is_symmetric
    cdef double floor
    cdef ColumnTransform transformer
    cdef deque[RowFrame] frames
    cdef Scratch targets, sources, table, products, own_moments, inherited, transposed
    cdef SampletBlock new_block
    cdef vector[SampletLine] merged

    cdef RowStore owned, foreign
    cdef readonly double dropped

    def __init__(self, rows, row_basis, columns, column_basis, weights, polynomials, profile,
                 double admissibility, bint has_edge, bint takes_ties, bint is_symmetric,
                 double floor):
        link_blas()
        self.phi = profile_view(profile)
        self.blocks = BlockTree(clusters_view(rows), clusters_view(columns), admissibility ** 2,
                                self.phi.radius2, has_edge, takes_ties)
        self.row_basis, self.column_basis = two_scale_view(row_basis), two_scale_view(column_basis)
        self.weights, self.space = ragged_view(weights), interpolation_view(polynomials)
        self.annihilated, self.is_symmetric, self.floor = row_basis.annihilated, is_symmetric, floor
        self.first_point, self.last_point = rows.tree.first, rows.tree.first + len(rows.tree.local)
        self.transformer = ColumnTransform()
        self.transformer.blocks, self.transformer.basis = &self.blocks, self.column_basis

    def fill(self, RowStore owned, RowStore foreign):
        cdef Matrix nothing
        self.owned, self.foreign = owned, foreign
        if self.last_point > self.first_point:
            self.frames.resize(1)
            self.frames[0].expansion.lines.shape(0, self.space.size - self.annihilated)
            self.frames[0].near.assign(1, CutNode(self.blocks.columns.root, False, 0, 0))
            with nogil:
                self.visit(self.blocks.rows.root, self.blocks.rows.root, 1, nothing, nothing)

    cdef int visit(self, Index row, Index parent, size_t depth, Matrix products,
                   Matrix moments) except -1 nogil:
        """Write the rows of the cluster's subtree, and fill in its columns of the parent's frame.

        Every step is linear in the points, so a rank leaves out the points of other ranks. The
        ranks' contributions to a shared row are added later.
        """
        cdef const Clusters* tree = &self.blocks.rows
        if tree.nodes[row].begin >= self.last_point or tree.nodes[row].end <= self.first_point:
            products.clear()
            moments.clear()
            return 0
        if self.frames.size() == depth:
            self.frames.resize(depth + 1)
        cdef RowFrame* above = &self.frames[depth - 1]
        cdef RowFrame* frame = &self.frames[depth]
        self.space.restriction(box_at(tree, row), box_at(tree, parent),
                               frame.restriction.shape(self.space.size, self.space.size))
        self.refine_cut(row, above.near, frame)
        if not has_points(tree, row):
            self.interpolate(row, above, frame)
        self.collect_inputs(row, depth, frame)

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
            multiply(frame.far_field.all(), own.rows(0, scaling).t(),
                     lines.rows(frame.near_lines, frame.far_lines))
        if scaling:
            self.transformer.to_cut(frame.whole, lines, above.near, products)
        if samplets:
            self.combine_fields(row, above, frame, transform.rows(scaling, samplets),
                                own.rows(scaling, samplets))
            self.write_rows(row, samplets)
        return 0

    cdef int refine_cut(self, Index row, vector[CutNode]& above, RowFrame* frame) except -1 nogil:
        """Refine the parent's cut. In `whole`, the far lines come after all near ones."""
        cdef CutNode entry
        cdef size_t i
        frame.near.clear()
        frame.far.clear()
        frame.whole.clear()
        frame.near_lines = frame.far_lines = 0
        for entry in above:
            self.refine(row, entry.node, entry.by_points, frame)
        for i in range(frame.whole.size()):
            if frame.whole[i].line < 0:
                frame.whole[i].line = frame.near_lines + ~frame.whole[i].line
        return 0

    cdef int refine(self, Index row, Index node, bint by_points, RowFrame* frame) except -1 nogil:
        """Add a column cluster, or its descendants, to the near or the far part of the cut.

        Points need no interpolation, so they count as clusters of diameter zero. For a leaf of the
        row tree, everything is near.
        """
        cdef const Clusters* tree = &self.blocks.columns
        cdef double apart2 = gap2(&self.blocks, row, node)
        if apart2 >= self.blocks.radius2:
            return 0
        cdef bint is_leaf = has_points(&self.blocks.rows, row)
        cdef double largest2 = max(0.0 if is_leaf else size2(&self.blocks.rows, row),
                                   0.0 if by_points else size2(tree, node))
        cdef bint is_far = is_admissible(&self.blocks, row, node, apart2, largest2)
        cdef Index child
        if not (is_far or by_points) and (is_leaf or is_coarser(&self.blocks, node, row)):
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
            frame.far.push_back(CutNode(node, by_points, frame.far_lines, lines))
            frame.whole.push_back(CutNode(node, by_points, ~frame.far_lines, lines))
            frame.far_lines += lines
        else:
            frame.near.push_back(CutNode(node, by_points, frame.near_lines, lines))
            frame.whole.push_back(frame.near.back())
            frame.near_lines += lines
        return 0

    cdef int interpolate(self, Index row, RowFrame* above, RowFrame* frame) except -1 nogil:
        """Interpolate the new far field, and add it to the expansion inherited from the parent."""
        cdef const double* box = box_at(&self.blocks.rows, row)
        cdef Index size = self.space.size, low = self.annihilated, high = size - low
        self.space.place_grid(box, box, self.targets.shape(self.space.dim, size).t())
        self.sample_kernel(frame.far, box, &self.products)
        cdef Matrix coefficients = frame.far_field.shape(frame.far_lines, size)
        multiply(self.products.all(), self.space.lagrange.t(), coefficients)
        self.transformer.to_samplets(frame.far, coefficients.columns(low, high), row, &self.new_block)
        self.merge(row, &above.expansion, frame.restriction.all().rows(low, high).columns(low, high),
                   True)
        # This weight estimates a line's squared entries in all rows below, from its high degrees.
        self.drop_small(high, MEAN_SQUARE * count_of(&self.blocks.rows, row), self.floor_of(row), -high)
        cdef Matrix kept = frame.expansion.lines.shape(self.merged.size(), high)
        cdef Index i
        frame.expansion.samplets.clear()
        for i in range(kept.height):
            frame.expansion.samplets.push_back(self.merged[i].samplet)
            kept.rows(i, 1).assign(Matrix(self.merged[i].values, 1, high))
        return 0

    cdef int collect_inputs(self, Index row, size_t depth, RowFrame* frame) except -1 nogil:
        """Compute the moments of the cluster's inputs, and their products with the near field."""
        cdef const Clusters* tree = &self.blocks.rows
        cdef Index child, scaling, done = 0, inputs = self.row_basis.counts[row].inputs
        cdef Matrix moments = frame.moments.shape(inputs, self.space.size)
        if has_points(tree, row):
            self.space.evaluate(box_at(tree, row), run_of(&tree.points, row), moments)
            place_points(run_of(&tree.points, row), box_at(tree, row),
                         self.targets.shape(tree.dim, inputs).t())
            return self.sample_kernel(frame.near, box_at(tree, row), &frame.near_products)
        cdef Matrix products = frame.near_products.shape(frame.near_lines, inputs)
        for child in tree.nodes[row].children:
            scaling = self.row_basis.counts[child].scaling
            self.visit(child, row, depth + 1, products.columns(done, scaling),
                       moments.rows(done, scaling))
            done += scaling
        return 0

    cdef int sample_kernel(self, vector[CutNode]& cut, const double* origin,
                           Scratch* out) except -1 nogil:
        """Apply the kernel to the cut's scaling functions or points, at the targets."""
        cdef const Clusters* tree = &self.blocks.columns
        cdef Matrix sources, weights, targets = self.targets.all()
        cdef CutNode entry
        out.shape(0, targets.width)
        for entry in cut:
            if has_points(tree, entry.node):
                sources = self.sources.shape(count_of(tree, entry.node), tree.dim)
                place_points(run_of(&tree.points, entry.node), origin, sources)
                weights = transform_of(&self.column_basis, entry.node).rows(0, entry.lines)
            else:
                sources = self.sources.shape(self.space.size, tree.dim)
                self.space.place_grid(box_at(tree, entry.node), origin, sources)
                weights = Matrix(run_of(&self.weights, entry.node), entry.lines, sources.height)
            if entry.by_points:
                kernel_block(&self.phi, sources, targets, out.append(entry.lines))
            else:
                kernel_block(&self.phi, sources, targets,
                             self.table.shape(sources.height, targets.width))
                multiply(weights, self.table.all(), out.append(entry.lines))
        return 0

    cdef int combine_fields(self, Index row, RowFrame* above, RowFrame* frame, Matrix samplets,
                            Matrix moments) except -1 nogil:
        """List the lines of the cluster's samplets: the sum of the near field and the far field."""
        cdef Index low = self.annihilated, high = moments.width - low
        cdef Matrix near = multiply(frame.near_products.all(), samplets.t(),
                                    self.products.shape(frame.near_lines, samplets.height))
        self.transformer.to_samplets(frame.near, near, row, &self.new_block)
        if not has_points(&self.blocks.rows, row):
            return self.merge(row, &frame.expansion, moments.columns(low, high), False)
        moments = multiply(moments, frame.restriction.all().columns(low, high),
                           self.table.shape(moments.height, high))
        return self.merge(row, &above.expansion, moments, False)

    cdef int merge(self, Index row, SampletBlock* expansion, Matrix mapping,
                   bint is_upper) except -1 nogil:
        """List the sum of `new_block` and a mapped expansion, without admissible blocks."""
        cdef Matrix coefficients = expansion.lines.all(), new = self.new_block.lines.all()
        cdef Matrix old = self.inherited.shape(coefficients.height, mapping.height)
        cdef Matrix transposed = self.transposed.shape(mapping.width, mapping.height)
        transposed.assign_transposed(mapping)  # BLAS has its fastest small products for this form
        multiply(coefficients, transposed, old, 0, is_upper)
        cdef Samplet samplet
        cdef Index i = 0, j, last_node = -1
        cdef bint is_wanted = False
        self.merged.clear()
        for j in range(old.height):
            samplet = expansion.samplets[j]
            while i < new.height and self.new_block.samplets[i].number < samplet.number:
                self.merged.push_back(SampletLine(self.new_block.samplets[i], new.row(i)))
                i += 1
            if i < new.height and self.new_block.samplets[i].number == samplet.number:
                new.rows(i, 1).add(old.rows(j, 1))
                continue
            if samplet.node != last_node:
                last_node, is_wanted = samplet.node, is_stored(&self.blocks, row, samplet.node)
            if is_wanted:
                self.merged.push_back(SampletLine(samplet, old.row(j)))
        for i in range(i, new.height):
            self.merged.push_back(SampletLine(self.new_block.samplets[i], new.row(i)))
        return 0

    cdef inline double floor_of(self, Index row) noexcept nogil:
        """Return the drop tolerance, which is 0 for shared rows, so that their patterns agree."""
        cdef bint is_shared = (self.blocks.rows.nodes[row].begin < self.first_point
                               or self.blocks.rows.nodes[row].end > self.last_point)
        return 0 if is_shared else self.floor

    cdef void drop_small(self, Index width, double weight, double floor,
                         Index spared) noexcept nogil:
        """Drop the lines of small weighted norm, except for `width` samplets from `spared` on."""
        cdef SampletLine line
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

    cdef int write_rows(self, Index row, Index count) except -1 nogil:
        """Store the listed lines as rows. Of a diagonal block, this half stores one triangle."""
        cdef Index i, j, first = self.row_basis.counts[row].first
        cdef Index diagonal = first if self.is_symmetric else -count
        cdef double value, lost = 0, floor = self.floor_of(row)
        cdef bint is_kept, is_owned = self.blocks.rows.nodes[row].end <= self.last_point
        cdef void* rows = <void*>self.owned if is_owned else <void*>self.foreign
        cdef SampletLine line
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
                (<RowStore>rows).append_if(line.samplet.number, value, is_kept)
                lost += (1 - is_kept) * value * value
            (<RowStore>rows).end_row(first + i)
        self.dropped += lost
        return 0
