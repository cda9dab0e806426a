// Matrices whose rows, the "lines", are padded to whole vectors, and their products in single or double
// precision. The factors are so narrow that BLAS would spend longer on packing than on multiplying.
#pragma once

#include <algorithm>
#include <cstdint>
#include <cstring>
#include <vector>

#include "samplets/vectors.hpp"

namespace hpcms {

// The flops in the products, without the padding, for benchmarks. The process's lock guards it.
static Index line_operations;

template <class Real>
constexpr Index LINE_LANES = 64 / sizeof(Real);

template <class Real>
constexpr Index padded(Index width) {
    return (width + LINE_LANES<Real> - 1) / LINE_LANES<Real> * LINE_LANES<Real>;
}

template <class Real, int BYTES>
struct VectorOf {
    typedef Real Type __attribute__((vector_size(BYTES), aligned(sizeof(Real)), may_alias));
};

// A view of lines. It may be read and written up to the padded width.
template <class Real>
struct Lines {
    Real* data = nullptr;
    Index height = 0, width = 0, stride = 0;

    inline Real* row(Index i) const { return data + i * stride; }
    inline Lines rows(Index first, Index count) const { return {row(first), count, width, stride}; }
    inline Lines columns(Index first, Index count) const { return {data + first, height, count, stride}; }
    void clear() const {
        alignas(64) static const Real zeros[LINE_LANES<Real>] = {};
        copy(zeros, 0, 0);
    }
    void assign(Lines other) const { copy(other.data, other.stride, 1); }

    // Whole vectors are written, since a load that follows narrower stores has to wait for them.
    void copy(const Real* from, Index row_step, Index step) const {
        with_vectors([&](auto bytes) {
            using Vector = typename VectorOf<Real, decltype(bytes)::value>::Type;
            const Lines own = *this;
            const Index down = row_step;
            for (Index j = 0; j < padded<Real>(own.width); j += decltype(bytes)::value / sizeof(Real)) {
                const Real* source = from + j * step;
                for (Index i = 0; i < own.height; ++i)
                    *reinterpret_cast<Vector*>(own.row(i) + j) = *reinterpret_cast<const Vector*>(source + i * down);
            }
        });
    }
};

// The left factor of a product, which needs no padding: entry (i, k) is data[i * row_step + k * step].
template <class Real>
struct Factor {
    const Real* data;
    Index row_step, step;

    Factor(const Real* data, Index row_step, Index step) : data(data), row_step(row_step), step(step) {}
    Factor(Lines<Real> lines) : Factor(lines.data, lines.stride, 1) {}
    inline Factor from(Index i, Index k) const { return {data + i * row_step + k * step, row_step, step}; }
};

// Lines whose memory is reused. It starts on a cache line, and has a spare vector at its end.
template <class Real>
class LineBuffer {
    std::vector<Real> memory;
    Index capacity = -1;
    Lines<Real> lines;

    void grow(Index needed, Index kept) {
        capacity = needed + needed / 2;
        std::vector<Real> larger(capacity + 2 * LINE_LANES<Real>);
        Real* start = larger.data() + -reinterpret_cast<std::uintptr_t>(larger.data()) % 64 / sizeof(Real);
        std::copy_n(lines.data, kept, start);
        memory.swap(larger);
        lines.data = start;
    }

  public:
    inline Lines<Real> all() const { return lines; }
    inline Lines<Real> shape(Index height, Index width) { return shape(height, width, padded<Real>(width)); }
    inline Lines<Real> shape(Index height, Index width, Index stride) {
        lines.height = 0, lines.width = width, lines.stride = stride;
        return append(height);
    }
    // Returns the appended lines. The old ones keep their values, but may move in memory.
    inline Lines<Real> append(Index count) {
        const Index old = lines.height;
        lines.height += count;
        if (lines.height * lines.stride > capacity) grow(lines.height * lines.stride, old * lines.stride);
        return lines.rows(old, count);
    }
    inline void keep(Index height) { lines.height = height; }
};

// Adds the halves of a vector until one number is left.
template <class Real, int BYTES>
inline Real sum_of_lanes(const typename VectorOf<Real, BYTES>::Type& vector) {
    if constexpr (BYTES == 2 * sizeof(Real)) return vector[0] + vector[1];
    else {
        typename VectorOf<Real, BYTES / 2>::Type halves[2];
        std::memcpy(halves, &vector, BYTES);
        return sum_of_lanes<Real, BYTES / 2>(halves[0] + halves[1]);
    }
}

// The sums of ROWS lines of a product, VECTORS wide, in registers.
template <class Real, int BYTES, int ROWS, int VECTORS>
struct Tile {
    using Vector = typename VectorOf<Real, BYTES>::Type;
    static constexpr int LANES = BYTES / sizeof(Real);
    Vector sums[ROWS][VECTORS];

    inline Tile() {
#pragma GCC unroll 32
        for (int t = 0; t < ROWS * VECTORS; ++t) sums[t / VECTORS][t % VECTORS] = Vector{};
    }

    // Adds a(i, k) b[k] for k in [first, last), in the first USED vectors.
    template <int USED, class Left>
    inline void add(Left a, const Real* b, Index stride, Index first, Index last) {
        for (Index k = first; k < last; ++k) {
            Vector right[USED];
#pragma GCC unroll 4
            for (int v = 0; v < USED; ++v) right[v] = reinterpret_cast<const Vector*>(b + k * stride)[v];
#pragma GCC unroll 32
            for (int t = 0; t < ROWS * USED; ++t) sums[t / USED][t % USED] += a(t / USED, k) * right[t % USED];
        }
    }

    // The same for a b that is zero above the diagonal which starts in row `first`.
    template <int USED = 1, class Left>
    inline void add_lower(Left a, const Real* b, Index stride, Index first, Index last) {
        add<USED>(a, b, stride, first, USED == VECTORS ? last : std::min(first + LANES, last));
        if constexpr (USED < VECTORS) add_lower<USED + 1>(a, b, stride, first + LANES, last);
    }

    template <class Out>
    inline void store(Out out, bool adds) {
#pragma GCC unroll 32
        for (int t = 0; t < ROWS * VECTORS; ++t) {
            Vector& place = reinterpret_cast<Vector*>(out(t / VECTORS))[t % VECTORS];
            place = adds ? place + sums[t / VECTORS][t % VECTORS] : sums[t / VECTORS][t % VECTORS];
        }
    }
};

// A tile and its operands must fit in the 32 registers of AVX-512, or else in 16.
constexpr int tile_vectors(int bytes) { return bytes == 64 ? 4 : 2; }
constexpr int tile_rows(int bytes, int vectors) { return bytes < 64 || vectors == 4 ? 6 : vectors == 3 ? 8 : 10; }

// Calls body(column, vectors) for the tiles across a padded line.
template <class Real, int BYTES, class Body>
inline void for_tile_columns(Index width, const Body& body) {
    constexpr Index LANES = BYTES / sizeof(Real), MOST = tile_vectors(BYTES);
    for (Index done = 0, all = padded<Real>(width) / LANES; done < all;) {
        const Index vectors = all - done == MOST + 1 ? MOST - 1 : std::min(all - done, MOST);
        if constexpr (BYTES < 64) body(done * LANES, Fixed<MOST>{});
        else with_count<MOST>(vectors, [&](auto count) { body(done * LANES, count); });
        done += vectors;
    }
}

// Computes out = a b, with the padding of b.
template <class Real>
void multiply_lines(Factor<Real> a, Lines<Real> b, Lines<Real> out) {
    line_operations += 2 * out.height * b.height * b.width;
    with_vectors([&](auto bytes) {
        constexpr int BYTES = decltype(bytes)::value;
        for_tile_columns<Real, BYTES>(b.width, [&](Index column, auto vectors) {
            constexpr int VECTORS = decltype(vectors)::value, MOST = tile_rows(BYTES, VECTORS);
            for (Index row = 0, left = out.height; left;) {
                const Index height = left <= MOST ? left : left < 2 * MOST ? (left + 1) / 2 : MOST;
                with_count<MOST>(height, [&](auto rows) {
                    const Factor<Real> part = a.from(row, 0);
                    Real* const corner = out.row(row) + column;
                    Tile<Real, BYTES, decltype(rows)::value, VECTORS> tile;
                    tile.template add<VECTORS>(
                        [part](int i, Index k) { return part.data[i * part.row_step + k * part.step]; },
                        b.data + column, b.stride, 0, b.height);
                    tile.store([corner, stride = out.stride](int i) { return corner + i * stride; }, false);
                });
                row += height, left -= height;
            }
        });
    });
}

// Some lines of one matrix, each with the line of another that takes its product.
struct LinePair {
    std::uint32_t from, to;
};

// Sets out[to] to a[from] b for each pair, or adds that. Declaring b lower triangular saves work.
template <class Real>
void multiply_pairs(Lines<Real> a, Lines<Real> b, Lines<Real> out, const LinePair* pairs, Index count,
                    bool adds, bool is_b_lower) {
    line_operations += (2 - is_b_lower) * count * b.height * b.width;
    with_vectors([&](auto bytes) {
        constexpr int BYTES = decltype(bytes)::value;
        constexpr Index BATCH = 120;  // lines that stay in the cache for all columns; whole tiles of any height
        for (Index first = 0; first < count; first += BATCH)
            for_tile_columns<Real, BYTES>(b.width, [&](Index column, auto vectors) {
                constexpr int VECTORS = decltype(vectors)::value, ROWS = tile_rows(BYTES, VECTORS);
                alignas(64) Real unused[VECTORS * BYTES / sizeof(Real)] = {};
                for (Index row = first; row < std::min(first + BATCH, count); row += ROWS) {
                    const Real* lines[ROWS];
#pragma GCC unroll 16
                    for (int i = 0; i < ROWS; ++i) lines[i] = a.row(pairs[std::min(row + i, count - 1)].from);
                    const auto left = [&](int i, Index k) { return lines[i][k]; };
                    Tile<Real, BYTES, ROWS, VECTORS> tile;
                    if (is_b_lower) tile.add_lower(left, b.data + column, b.stride, column, b.height);
                    else tile.template add<VECTORS>(left, b.data + column, b.stride, 0, b.height);
                    tile.store([&](int i) { return row + i < count ? out.row(pairs[row + i].to) + column : unused; },
                               adds);
                }
            });
    });
}

}  // namespace hpcms
