// The innermost loops over small tensors, each unfolded into a matrix with one direction in its rows.
#pragma once

#include "common/dense.hpp"

namespace hpcms {

// Writes `count` entries, from entry `first` on, of the periodic sequence that repeats each of the `size`
// values `stride` times.
VECTORISED void fill_cyclic(const double* values, Index size, Index stride, Index first, Index count, double* out) {
    if (size == 1) return (void)std::fill_n(out, count, values[0]);
    const Index period = std::min(size * stride, count);
    Index place = first / stride % size, run = stride - first % stride;
    for (Index done = 0; done < period; done += run, run = stride, place = place + 1 < size ? place + 1 : 0)
        std::fill_n(out + done, std::min(run, period - done), values[place]);
    for (Index done = period; done < count; done *= 2) std::copy_n(out, std::min(done, count - done), out + done);
}

// Computes x = (L Lᵀ)⁻¹ x, by forward and back substitution.
VECTORISED void cholesky_solve(Matrix factor, Matrix x) {
    constexpr Index STRIP = 256;  // columns at a time: 16 rows, the most that come here, take 32 KiB
    for (Index first = 0; first < x.width; first += STRIP) {
        const Matrix strip = x.columns(first, std::min(STRIP, x.width - first));
        auto eliminate = [=](Index i, Index begin, Index end, auto entry) {
            double* row = strip.row(i);
            for (Index k = begin; k < end; ++k) {
                const double weight = entry(k), *known = strip.row(k);
#pragma omp simd
                for (Index c = 0; c < strip.width; ++c) row[c] -= weight * known[c];
            }
            const double scale = 1 / factor.row(i)[i];
#pragma omp simd
            for (Index c = 0; c < strip.width; ++c) row[c] *= scale;
        };
        for (Index i = 0; i < x.height; ++i) eliminate(i, 0, i, [=](Index k) { return factor.row(i)[k]; });
        for (Index i = x.height - 1; i >= 0; --i)
            eliminate(i, i + 1, x.height, [=](Index k) { return factor.row(k)[i]; });
    }
}

// The mode product: out[o, a, i] += sum over b of weights[a, b] in[o, b, i]
VECTORISED void add_mode_product(Matrix weights, const double* in, Index outer, Index inner, double* out) {
    auto run = [=](auto length) {
        for (Index a = 0; a < weights.height; ++a)
            for (Index b = 0; b < weights.width; ++b) {
                const double weight = weights.row(a)[b], *from = in + b * length;
                double* to = out + a * length;
                for (Index o = 0; o < outer; ++o, from += weights.width * length, to += weights.height * length)
#pragma omp simd
                    for (Index i = 0; i < length; ++i) to[i] += weight * from[i];
            }
    };
    if (inner == 1) run(Fixed<1>{});
    else if (inner == 2) run(Fixed<2>{});
    else if (inner == 4) run(Fixed<4>{});
    else if (inner == 8) run(Fixed<8>{});
    else run(inner);
}

// The Khatri-Rao product, in place: each of the first `count` rows is multiplied by every row of the table.
VECTORISED void khatri_rao(Matrix products, Index count, Matrix table) {
    for (Index a = count - 1; a >= 0; --a)
        for (Index b = table.height - 1; b >= 0; --b) {
            double* out = products.row(a * table.height + b);
#pragma omp simd
            for (Index q = 0; q < table.width; ++q) out[q] = products.row(a)[q] * table.row(b)[q];
        }
}

// out[q] += sum over a of x[a, q] y[a, q]
VECTORISED void add_column_products(Matrix x, Matrix y, double* out) {
    for (Index a = 0; a < x.height; ++a)
#pragma omp simd
        for (Index q = 0; q < x.width; ++q) out[q] += x.row(a)[q] * y.row(a)[q];
}

// out[c, q] += sum over a of x[a, q] y[a out.height + c, q]
VECTORISED void add_scaled_blocks(Matrix x, Matrix y, Matrix out) {
    for (Index a = 0; a < x.height; ++a)
        for (Index c = 0; c < out.height; ++c) {
            const double *scales = x.row(a), *from = y.row(a * out.height + c);
            double* to = out.row(c);
#pragma omp simd
            for (Index q = 0; q < x.width; ++q) to[q] += scales[q] * from[q];
        }
}

// The mode product with the leading rows of `in`, whose middle direction has `height` rows in all.
VECTORISED void add_leading_rows(Matrix weights, const double* in, Index outer, Index height, Index inner, double* out) {
    for (Index a = 0; a < weights.height; ++a)
        for (Index b = 0; b < weights.width; ++b) {
            const double weight = weights.row(a)[b], *from = in + b * inner;
            double* to = out + a * inner;
            for (Index o = 0; o < outer; ++o, from += height * inner, to += weights.height * inner)
                if (inner == 1) to[0] += weight * from[0];
                else
#pragma omp simd
                    for (Index i = 0; i < inner; ++i) to[i] += weight * from[i];
        }
}

constexpr Index SKETCH_WIDTH = 16;  // four AVX2 vectors, so that a few such rows fit into the 16 registers

// A row of SKETCH_WIDTH numbers that stays in registers. Left to itself, the compiler vectorises across the rows.
struct SketchRow {
    typedef double Quad __attribute__((vector_size(32), aligned(8), may_alias));
    Quad a, b, c, d;

    static SketchRow& at(double* numbers) { return *reinterpret_cast<SketchRow*>(numbers); }
    void set_product(const SketchRow& x, const SketchRow& y) { a = x.a * y.a, b = x.b * y.b, c = x.c * y.c, d = x.d * y.d; }
    void add_product(const SketchRow& x, const SketchRow& y) { a += x.a * y.a, b += x.b * y.b, c += x.c * y.c, d += x.d * y.d; }
    void add_multiple(double x, const SketchRow& y) { a += x * y.a, b += x * y.b, c += x * y.c, d += x * y.d; }
    void fill(double x) { a = b = c = d = Quad{x, x, x, x}; }
} __attribute__((may_alias));

// out[q] += sum over k of tensor[k] times the product over i of tables[i][k_i, q], for SKETCH_WIDTH columns q.
// The tensor is a matrix whose rows are the directions before `cut`. `work` has room for its height and width in rows.
VECTORISED void add_sketch(const double* tensor, const Matrix* tables, Index directions, Index cut, double* work,
                           double* out) {
    SketchRow scale, total, sum, next;
    scale.fill(1), total.fill(0);
    auto expand = [&](Index begin, Index end, SketchRow* rows) {
        Index count = 1;
        rows->fill(1);
        for (const Matrix* table = tables + begin; table < tables + end; count *= table++->height) {
            const Index height = table->height;
            if (height == 1) scale.set_product(scale, SketchRow::at(table->data));
            else
                for (Index a = count - 1; a >= 0; --a)
                    for (Index b = height - 1; b >= 0; --b)
                        rows[a * height + b].set_product(rows[a], SketchRow::at(table->row(b)));
        }
        return count;
    };
    SketchRow* left = &SketchRow::at(work);
    const Index height = expand(0, cut, left);
    SketchRow* right = left + height;
    const Index width = expand(cut, directions, right);
    Index a = 0;
    for (; a + 1 < height; a += 2, tensor += 2 * width) {
        sum.fill(0), next.fill(0);
        for (Index b = 0; b < width; ++b) sum.add_multiple(tensor[b], right[b]), next.add_multiple(tensor[width + b], right[b]);
        total.add_product(sum, left[a]), total.add_product(next, left[a + 1]);
    }
    if (a < height) {
        sum.fill(0);
        for (Index b = 0; b < width; ++b) sum.add_multiple(tensor[b], right[b]);
        total.add_product(sum, left[a]);
    }
    SketchRow::at(out).add_product(total, scale);
}

// Adds the sum of the values to out[0], and that of their squares to out[1].
VECTORISED void add_sum_and_squares(const double* values, Index count, double* out) {
    double sum = 0, squares = 0;
#pragma omp simd reduction(+ : sum, squares) simdlen(8)
    for (Index i = 0; i < count; ++i) sum += values[i], squares += values[i] * values[i];
    out[0] += sum, out[1] += squares;
}

// Adds each column's sum to `sums`, and the sum of its squares to `squares`.
VECTORISED void add_column_moments(Matrix x, double* sums, double* squares) {
    for (Index i = 0; i < x.height; ++i) {
        const double* row = x.row(i);
#pragma omp simd
        for (Index c = 0; c < x.width; ++c) sums[c] += row[c], squares[c] += row[c] * row[c];
    }
}

}  // namespace hpcms
