# The FMM's P2P stage: direct summation from runs of sources to one run of targets.

from linalg.box_polynomials cimport kernel_block
from common.views cimport (
    add_products, add_weighted_sums, apply_profile, project_slopes, squared_distances,
)

cdef enum:
    TILE_SOURCES = 512  # a tile's row takes 4 KiB
    TILE_TARGETS = 8  # a tile of values takes 32 KiB, the size of a usual L1 cache
    LANES = 8  # doubles in the widest vector


@cython.final
cdef class NearField:
    """A buffer of sources that stays in the cache, and is summed at the targets when it is full.

    With `gradient`, the profile `phi` is the kernel's radial derivative.
    """

    cdef const double* points
    cdef const double* weights
    cdef int dim
    cdef Index width, count
    cdef Profile phi
    cdef bint gradient
    cdef Matrix targets, out
    cdef Scratch columns, gathered, table, radial

    def __init__(self, const double[:, ::1] points, const double[:, ::1] weights, bint gradient):
        self.points, self.dim = &points[0, 0], points.shape[1]
        self.weights, self.width = &weights[0, 0], weights.shape[1]
        self.gradient = gradient
        self.columns.shape(self.dim, TILE_SOURCES)
        self.gathered.shape(TILE_SOURCES, self.width)

    cdef inline void set_targets(self, const double* targets, Matrix out, Index begin,
                                 Index end) noexcept nogil:
        self.targets = Matrix(targets + begin * self.dim, end - begin, self.dim)
        self.out = out.rows(begin, end - begin)

    cdef inline int add_sources(self, Index begin, Index end) except -1 nogil:
        cdef Index count
        while begin < end:
            count = min(end - begin, TILE_SOURCES - self.count)
            self.columns.all().columns(self.count, count).assign_transposed(
                Matrix(self.points + begin * self.dim, count, self.dim))
            self.gathered.all().rows(self.count, count).assign(
                Matrix(self.weights + begin * self.width, count, self.width))
            begin, self.count = begin + count, self.count + count
            if self.count == TILE_SOURCES:
                self.flush()
        return 0

    cdef int flush(self) except -1 nogil:
        """Add the buffered sources' terms to the targets' sums, and empty the buffer."""
        cdef Matrix columns = self.columns.all().columns(0, self.count), tile
        cdef Index first, rows, padded, rows_each = self.dim if self.gradient else 1
        self.count = 0
        if not columns.width:
            return 0
        if self.width == 1 and not self.gradient:
            # Sources with weight zero fill the last vector, so no scalar loop is needed.
            padded = (columns.width + LANES - 1) // LANES * LANES
            self.gathered.all().rows(columns.width, padded - columns.width).clear()
            add_weighted_sums(&self.phi, self.dim, self.targets.data, self.targets.height, columns.data,
                              columns.stride, padded, self.gathered.all().data, self.out.data)
            return 0
        for first from 0 <= first < self.targets.height by TILE_TARGETS:
            rows = min(TILE_TARGETS, self.targets.height - first)
            tile = self.table.shape(rows * rows_each, columns.width)
            self.fill(tile, self.targets.rows(first, rows), columns)
            if self.width == 1:
                add_products(tile.data, tile.height, tile.width, self.gathered.all().data,
                             self.out.row(first), 1)
            else:
                multiply(tile, self.gathered.all().rows(0, tile.width),
                         Matrix(self.out.row(first), tile.height, self.width), 1)
        return 0

    cdef int fill(self, Matrix tile, Matrix targets, Matrix columns) except -1 nogil:
        """Write each target's row of kernel values, or its row of derivatives for each axis."""
        if not self.gradient:
            kernel_block(&self.phi, targets, columns, tile)
            return 0
        cdef Matrix radial = self.radial.shape(2, columns.width)
        cdef Index i
        for i in range(targets.height):
            squared_distances(self.dim, targets.row(i), columns.data, columns.stride, columns.width,
                              radial.row(0))
            radial.rows(1, 1).assign(radial)
            apply_profile(&self.phi, radial.row(1), columns.width)
            project_slopes(self.dim, targets.row(i), columns.data, columns.stride, columns.width,
                           radial.row(0), radial.row(1), tile.row(i * self.dim))
        return 0
