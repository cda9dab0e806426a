// The storage format of a compressed matrix, and its loops for any processor.
//
// A strip is up to 16 consecutive rows. For each column in which it has entries, it holds a line: the column's
// number, a bit mask of the rows, and the values of those alone. Entries below a floor are dropped anyway, so
// the others are rounded to multiples of a quantum, which is an eighth of the floor. Most then fit in 16 bits.
// The lines that need 32 bits, and those that need doubles, form strips of their own.
#pragma once

#include <cmath>

#include "samplets/lines.hpp"

namespace hpcms {

constexpr int STRIP_ROWS = 16;
constexpr int QUANTA = 8;  // in the floor
constexpr int PANEL = 8;   // the vectors that a product with several of them takes at a time
constexpr Index LINES_AT_ONCE = 64;  // a product ends their sums before it adds any to its column
constexpr double SHORT_LIMIT = 32767, LONG_LIMIT = 2147483647;

// A view of a strip's lines. Loops may read and write 16 values past the last.
template <class Value>
struct StripLines {
    std::uint32_t* columns;
    std::uint16_t* masks;
    Value* values;
    Index lines = 0, entries = 0;
};

// A strip's arrays are too short for the processor to foresee them. So a product prefetches the strips that
// follow in memory, at the pace at which it reads this one.
class Lookahead {
    static constexpr std::uintptr_t LEAD = 1 << 14;  // bytes; a few strips
    std::uintptr_t next, reached, line_bytes;

  public:
    template <class Value>
    explicit Lookahead(const StripLines<Value>& strip)
        : next(reinterpret_cast<std::uintptr_t>(strip.values) + LEAD), reached(next),
          line_bytes(7 + strip.entries * sizeof(Value) / strip.lines) {}

    inline void pass(Index lines) {
        for (reached += lines * line_bytes; next < reached; next += 64)
            __builtin_prefetch(reinterpret_cast<const void*>(next), 0, 2);
    }
};

// The lines of some rows while they are written, by the type of their values.
struct NewStrips {
    StripLines<std::int16_t> shorts;
    StripLines<std::int32_t> longs;
    StripLines<double> doubles;
    double squares = 0;  // of all values
    double lost = 0;     // the squares of what is dropped or rounded off, in quanta
};

// The operands of y_rows += scale S x_columns and y_columns += scale Sᵀ x_rows for a strip S. The row vectors
// start at the strip. A null x leaves its product out.
struct StripProduct {
    const double *x_rows, *x_columns;
    double *y_rows, *y_columns;
    Index height;
    double scale;
};

struct PortableStrips {
    template <class Real>
    static void encode(const std::uint32_t* columns, Lines<Real> lines, double quantum, NewStrips& out) {
        with_vectors([&](auto) {
            const double per_quantum = 1 / quantum;
            for (Index line = 0; line < lines.height; ++line) {
                const Real* values = lines.row(line);
                double scaled[STRIP_ROWS], largest = 0, squares = 0, lost = 0;
                unsigned mask = 0;
                for (Index i = 0; i < lines.width; ++i) {
                    const double exact = values[i] * per_quantum, size = std::abs(exact);
                    const bool is_kept = size >= QUANTA - 0.5;
                    scaled[i] = std::rint(exact);
                    const double error = exact - is_kept * scaled[i];
                    mask |= unsigned(is_kept) << i, largest = std::max(largest, size);
                    squares += double(values[i]) * values[i], lost += error * error;
                }
                out.squares += squares, out.lost += lost;
                if (largest < SHORT_LIMIT) append(columns[line], mask, scaled, lines.width, out.shorts);
                else if (largest < LONG_LIMIT) append(columns[line], mask, scaled, lines.width, out.longs);
                else append(columns[line], mask, values, lines.width, out.doubles);
            }
        });
    }

    // Copies the entries of at least this magnitude.
    template <class Value>
    static void sift(StripLines<Value> strip, Value least, StripLines<Value>& out) {
        for (Index line = 0; line < strip.lines; ++line) {
            unsigned mask = 0;
            for (unsigned bits = strip.masks[line]; bits; bits &= bits - 1) {
                const bool is_kept = std::abs(out.values[out.entries] = *strip.values++) >= least;
                out.entries += is_kept, mask |= is_kept * (bits & -bits);
            }
            out.columns[out.lines] = strip.columns[line], out.masks[out.lines] = mask;
            out.lines += mask != 0;
        }
    }

    template <int WIDTH, class Value>
    static void multiply(StripLines<Value> strip, StripProduct p) {
        with_vectors([&](auto) {
            double x[STRIP_ROWS][WIDTH] = {}, sums[STRIP_ROWS][WIDTH] = {};
            if (p.x_rows) std::copy_n(p.x_rows, p.height * WIDTH, x[0]);
            for (Index line = 0; line < strip.lines; ++line) {
                const Index column = Index(strip.columns[line]) * WIDTH;
                double factor[WIDTH] = {}, sum[WIDTH] = {};
                if (p.x_columns) std::copy_n(p.x_columns + column, WIDTH, factor);
                for (unsigned bits = strip.masks[line]; bits; bits &= bits - 1) {
                    const int i = __builtin_ctz(bits);
                    const double value = *strip.values++;
#pragma omp simd
                    for (int c = 0; c < WIDTH; ++c) sums[i][c] += value * factor[c], sum[c] += value * x[i][c];
                }
                if (p.x_rows)
                    for (int c = 0; c < WIDTH; ++c) p.y_columns[column + c] += p.scale * sum[c];
            }
            if (p.x_columns)
                for (Index i = 0; i < p.height * WIDTH; ++i) p.y_rows[i] += p.scale * sums[i / WIDTH][i % WIDTH];
        });
    }

    template <class Real, class Value>
    static inline void append(std::uint32_t column, unsigned mask, const Real* values, Index count,
                              StripLines<Value>& out) {
        for (Index i = 0; i < count; ++i) out.values[out.entries] = values[i], out.entries += mask >> i & 1;
        out.columns[out.lines] = column, out.masks[out.lines] = mask;
        out.lines += mask != 0;
    }
};

}  // namespace hpcms
