// A rank's rows of half of a compressed matrix, as strips: their growth, thresholding, products and copies.
#pragma once

#include <tuple>

#include "samplets/pages.hpp"
#include "samplets/strips_avx2.hpp"
#include "samplets/strips_avx512.hpp"

namespace hpcms {

class StripStore {
    struct Strip {
        Index row, offset, entries;
        std::uint32_t lines;
        std::uint8_t height, value_bytes;
    };

    // Room for the lines of one strip.
    template <class Value>
    struct Draft {
        std::vector<std::uint32_t> columns;
        std::vector<std::uint16_t> masks;
        std::vector<Value> values;

        StripLines<Value> emptied(std::size_t lines) {
            if (columns.size() <= lines)
                columns.resize(lines + 1), masks.resize(lines + 1), values.resize((lines + 1) * STRIP_ROWS);
            return {columns.data(), masks.data(), values.data()};
        }
    };

    static constexpr Index SPARE = STRIP_ROWS * sizeof(double), HUGE_PAGE = 1 << 21;
    std::vector<Strip> strips;
    Pages pages;
    std::tuple<Draft<std::int16_t>, Draft<std::int32_t>, Draft<double>> drafts;
    const Index first_row, limit;
    const Index diagonal_column;  // that of the first row's diagonal entry
    double* const diagonal;       // null unless the matrix is symmetric; it gets half of each entry
    const double quantum;

    template <class Body>
    static void with_loops(const Body& body) {
#ifdef FOR_AVX512
        if (vector_bytes == 64) return body(Avx512Strips{});
        if (vector_bytes == 32) return body(Avx2Strips{});
#endif
        body(PortableStrips{});
    }

    // A strip's values come first, then its columns, and then its masks.
    static Index aligned(Index bytes) { return (bytes + 7) / 8 * 8; }

    template <class Value>
    StripLines<Value> lines_of(const Strip& strip) const {
        char* start = pages.data() + strip.offset;
        auto* columns = reinterpret_cast<std::uint32_t*>(start + aligned(strip.entries * sizeof(Value)));
        return {columns, reinterpret_cast<std::uint16_t*>(columns + strip.lines), reinterpret_cast<Value*>(start),
                strip.lines, strip.entries};
    }

    // Calls body(lines, the unit of their values).
    template <class Body>
    void with_lines(const Strip& strip, const Body& body) const {
        if (strip.value_bytes == 2) body(lines_of<std::int16_t>(strip), quantum);
        else if (strip.value_bytes == 4) body(lines_of<std::int32_t>(strip), quantum);
        else body(lines_of<double>(strip), 1.0);
    }

    template <class Value>
    Strip put(Index row, Index height, StripLines<Value> given) {
        const Strip strip{row, bytes, given.entries, std::uint32_t(given.lines), std::uint8_t(height), sizeof(Value)};
        bytes += aligned(given.entries * sizeof(Value)) + aligned(6 * given.lines), entries += given.entries;
        if (bytes > limit) throw std::bad_alloc();
        if (bytes + SPARE > Index(pages.size())) pages.resize(((bytes + bytes / 2) / HUGE_PAGE + 1) * HUGE_PAGE);
        const StripLines<Value> out = lines_of<Value>(strip);
        std::copy_n(given.values, given.entries, out.values);
        std::copy_n(given.columns, given.lines, out.columns);
        std::copy_n(given.masks, given.lines, out.masks);
        return strip;
    }

    template <class Value>
    void count_and_put(Index row, Index height, StripLines<Value> given) {
        if (!given.lines) return;
        Index* const counts = histogram.data();
        strips.push_back(put(row, height, given));
        // The draft's values turn into their bins. Large ones are many, and would queue for one counter.
        with_vectors([=, unit = quantum](auto) {
            for (Index i = 0; i < given.entries; ++i) {
                const Value size = std::is_integral_v<Value> ? std::abs(given.values[i])
                                                             : Value(std::abs(given.values[i]) / unit + 0.5);
                given.values[i] = std::min(size, Value(BINS - 1 - (i & (SPREAD - 1))));
            }
        });
        for (Index i = 0; i < given.entries; ++i) ++counts[int(given.values[i])];
    }

  public:
    static constexpr int BINS = 4096, SPREAD = 8;
    const double floor;
    double squares = 0;  // of all entries that were offered, with the whole diagonal's counted half
    double dropped = 0;  // the squares of what was dropped or rounded off
    Index bytes = 0, entries = 0;
    std::vector<Index> histogram = std::vector<Index>(BINS);  // by quanta; the last SPREAD bins have all larger ones

    StripStore(double floor, Index limit, Index first_row, Index diagonal_column, double* diagonal)
        : first_row(first_row), limit(limit), diagonal_column(diagonal_column), diagonal(diagonal),
          quantum(floor / QUANTA), floor(floor) {}

    // Adds the rows of a cluster, given as lines. Of a diagonal block, this half stores one triangle.
    template <class Real>
    void add(Index row, const std::uint32_t* columns, Lines<Real> lines) {
        row -= first_row;
        for (Index line = 0; diagonal && line < lines.height; ++line) {
            const std::size_t i = columns[line] - (diagonal_column + row);
            if (i >= std::size_t(lines.width)) continue;
            const double half = diagonal[row + i] = lines.row(line)[i] / 2;
            squares += 2 * half * half;
            std::fill(lines.row(line) + i, lines.row(line) + lines.width, Real(0));
        }
        for (Index first = 0; first < lines.width; first += STRIP_ROWS) {
            const Index height = std::min<Index>(STRIP_ROWS, lines.width - first), most = lines.height;
            NewStrips found{std::get<0>(drafts).emptied(most), std::get<1>(drafts).emptied(most),
                            std::get<2>(drafts).emptied(most)};
            with_loops([&](auto loops) { loops.encode(columns, lines.columns(first, height), quantum, found); });
            squares += found.squares, dropped += found.lost * quantum * quantum;
            count_and_put(row + first, height, found.shorts);
            count_and_put(row + first, height, found.longs);
            count_and_put(row + first, height, found.doubles);
        }
    }

    void add_dense(Index row, const std::uint32_t* columns, double* values, Index lines, Index rows) {
        add(row, columns, Lines<double>{values, lines, rows, rows});
    }

    // Drops the entries of fewer quanta in place, and marks the columns that are left.
    void sift(int least, std::uint8_t* is_used) {
        std::size_t kept = 0;
        bytes = entries = 0;
        for (const Strip strip : strips)
            with_lines(strip, [&](auto lines, double) {
                using Value = std::remove_pointer_t<decltype(lines.values)>;
                StripLines<Value> out = std::get<Draft<Value>>(drafts).emptied(lines.lines);
                const Value bound = std::is_integral_v<Value> ? least : (least - 0.5) * quantum;
                with_loops([&](auto loops) { loops.sift(lines, bound, out); });
                for (Index line = 0; line < out.lines; ++line) is_used[out.columns[line]] = 1;
                if (out.lines) strips[kept++] = put(strip.row, strip.height, out);
            });
        strips.resize(kept), strips.shrink_to_fit(), drafts = {};
        pages.resize(bytes + SPARE);
    }

    void renumber(const std::uint32_t* new_columns) {
        for (const Strip& strip : strips)
            with_lines(strip, [&](auto lines, double) {
                for (Index line = 0; line < lines.lines; ++line) lines.columns[line] = new_columns[lines.columns[line]];
            });
    }

    // Adds H x_columns to y_rows and Hᵀ x_rows to y_columns, without the diagonal. The width is 1 or PANEL.
    void multiply(Index width, const double* x_rows, const double* x_columns, double* y_rows, double* y_columns) const {
        for (const Strip& strip : strips)
            with_lines(strip, [&](auto lines, double unit) {
                const StripProduct p{x_rows ? x_rows + strip.row * width : nullptr, x_columns,
                                     x_columns ? y_rows + strip.row * width : nullptr, y_columns, strip.height, unit};
                with_loops([&](auto loops) {
                    if (width == 1) loops.template multiply<1>(lines, p);
                    else loops.template multiply<PANEL>(lines, p);
                });
            });
    }

    // Adds each row's number of entries, without the diagonal.
    void count_rows(Index* counts) const {
        for (const Strip& strip : strips)
            with_lines(strip, [&](auto lines, double) {
                for (int i = 0; i < strip.height; ++i) {
                    std::uint32_t count = 0;
                    for (Index line = 0; line < lines.lines; ++line) count += lines.masks[line] >> i & 1;
                    counts[strip.row + i] += count;
                }
            });
    }

    // Writes CSR rows with ascending columns. Row i goes to ends[i], which moves on to its end. Column j gets
    // the number numbers[j], and the numbers ascend.
    template <class Column>
    void copy_rows(const Index* numbers, Index* ends, Index height, Column* columns, double* values) const {
        struct Line {
            std::uint32_t column;
            std::uint16_t mask;
            Index start;
        };
        std::vector<Line> sorted;
        std::vector<double> entries_of_rows;
        for (std::size_t next = 0; next < strips.size();) {
            const Index row = strips[next].row;
            sorted.clear(), entries_of_rows.clear();
            for (; next < strips.size() && strips[next].row == row; ++next)
                with_lines(strips[next], [&](auto lines, double unit) {
                    Index start = entries_of_rows.size();
                    entries_of_rows.resize(start + lines.entries);
                    for (Index i = 0; i < lines.entries; ++i) entries_of_rows[start + i] = unit * lines.values[i];
                    for (Index line = 0; line < lines.lines; start += __builtin_popcount(lines.masks[line++]))
                        sorted.push_back({lines.columns[line], lines.masks[line], start});
                });
            std::stable_sort(sorted.begin(), sorted.end(),
                             [](const Line& a, const Line& b) { return a.column < b.column; });
            for (Line line : sorted)
                for (unsigned bits = line.mask; bits; bits &= bits - 1) {
                    const Index place = ends[row + __builtin_ctz(bits)]++;
                    columns[place] = numbers[line.column], values[place] = entries_of_rows[line.start++];
                }
        }
        for (Index row = 0, start = 0; diagonal && row < height; start = ++ends[row++]) {
            const Index place = std::lower_bound(columns + start, columns + ends[row], first_row + row) - columns;
            std::copy_backward(columns + place, columns + ends[row], columns + ends[row] + 1);
            std::copy_backward(values + place, values + ends[row], values + ends[row] + 1);
            columns[place] = first_row + row, values[place] = diagonal[row];
        }
    }
};

}  // namespace hpcms
