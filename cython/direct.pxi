# Term-by-term sums from runs of sources to a run of targets.

from clusters cimport tabulate
from views cimport add_products, add_weighted_sums, apply_profile, project_slopes, squared_distances

cdef enum:
    TILE_SOURCES = 512
    TILE_TARGETS = 8
    VECTOR = 8


@cython.final
cdef class Direct:
    """Collects sources in a tile that stays in the cache. With `gradient`, the profile is a slope."""

    cdef const double* points
    cdef const double* weights
    cdef int dim
    cdef Index width, count
    cdef Profile phi
    cdef bint gradient
    cdef Matrix places, out
    cdef Scratch columns, gathered, table, radial

    def __init__(self, const double[:, ::1] points, const double[:, ::1] weights, bint gradient):
        self.points, self.dim = &points[0, 0], points.shape[1]
        self.weights, self.width = &weights[0, 0], weights.shape[1]
        self.gradient = gradient
        self.columns.shape(self.dim, TILE_SOURCES)
        self.gathered.shape(TILE_SOURCES, self.width)

    cdef inline void aim(self, const double* places, Matrix out, Index begin, Index end) noexcept nogil:
        self.places = Matrix(places + begin * self.dim, end - begin, self.dim)
        self.out = out.rows(begin, end - begin)

    cdef inline int add(self, Index begin, Index end) except -1 nogil:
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
        cdef Matrix columns = self.columns.all().columns(0, self.count), tile
        cdef Index first, rows, padded, rows_each = self.dim if self.gradient else 1
        self.count = 0
        if not columns.width:
            return 0
        if self.width == 1 and not self.gradient:
            # Weightless sources fill the last vector, which spares a scalar loop.
            padded = (columns.width + VECTOR - 1) // VECTOR * VECTOR
            self.gathered.all().rows(columns.width, padded - columns.width).clear()
            add_weighted_sums(&self.phi, self.dim, self.places.data, self.places.height, columns.data,
                              columns.stride, padded, self.gathered.all().data, self.out.data)
            return 0
        for first from 0 <= first < self.places.height by TILE_TARGETS:
            rows = min(TILE_TARGETS, self.places.height - first)
            tile = self.table.shape(rows * rows_each, columns.width)
            self.fill(tile, self.places.rows(first, rows), columns)
            if self.width == 1:
                add_products(tile.data, tile.height, tile.width, self.gathered.all().data,
                             self.out.row(first), 1)
            else:
                multiply(tile, self.gathered.all().rows(0, tile.width),
                         Matrix(self.out.row(first), tile.height, self.width), 1)
        return 0

    cdef int fill(self, Matrix tile, Matrix places, Matrix columns) except -1 nogil:
        """A row of kernel values for each place, or one of derivatives for each place and axis."""
        if not self.gradient:
            tabulate(&self.phi, places, columns, tile)
            return 0
        cdef Matrix radial = self.radial.shape(2, columns.width)
        cdef Index i
        for i in range(places.height):
            squared_distances(self.dim, places.row(i), columns.data, columns.stride, columns.width,
                              radial.row(0))
            radial.rows(1, 1).assign(radial)
            apply_profile(&self.phi, radial.row(1), columns.width)
            project_slopes(self.dim, places.row(i), columns.data, columns.stride, columns.width,
                           radial.row(0), radial.row(1), tile.row(i * self.dim))
        return 0
