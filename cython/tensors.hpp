// Innermost loops over small tensors, each seen as a matrix with one direction in its rows.
#pragma once

#include "dense.hpp"

namespace hpcms {

// `count` entries, from entry `first` on, of the sequence that repeats each of the `size` values
// `stride` times and then starts again.
VECTORISED void fill_cyclic(const double* values, Index size, Index stride, Index first, Index count, double* out) {
    if (size == 1) return (void)std::fill_n(out, count, values[0]);
    const Index period = std::min(size * stride, count);
    Index place = first / stride % size, run = stride - first % stride;
    for (Index done = 0; done < period; done += run, run = stride, place = place + 1 < size ? place + 1 : 0)
        std::fill_n(out + done, std::min(run, period - done), values[place]);
    for (Index done = period; done < count; done *= 2) std::copy_n(out, std::min(done, count - done), out + done);
}

// x = (L Lᵀ)⁻¹ x
VECTORISED void substitute(Matrix factor, Matrix x) {
    constexpr Index STRIP = 256;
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

// out[o, a, i] += sum over b of weights[a, b] in[o, b, i]
VECTORISED void add_along_middle(Matrix weights, const double* in, Index outer, Index inner, double* out) {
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

// Each of the first `count` rows of `products` becomes its products with all rows of the table.
VECTORISED void spread_rows(Matrix products, Index count, Matrix table) {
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

}  // namespace hpcms
