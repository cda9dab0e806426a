// Products of some rows of a sparse matrix with `width` vectors, which are interleaved. The matrix is read once.
#pragma once

#include <algorithm>
#include <cstdint>

#include "common/dispatch.hpp"

namespace hpcms {

// A view of the Python class `RowBlock`: its i-th row in CSR format is row `rows[i]` of the matrix.
struct RowBlock {
    Index count;
    const Index* rows;
    const Index* starts;
    const std::int32_t* columns;
    const double* weights;
};

// The rows of a block lie anywhere in the result, so their places are fetched this many rows ahead.
constexpr Index AHEAD = 8;

// Calls body(first, size) for groups of up to three vectors, with `size` a compile-time constant.
template <class Body>
inline void in_groups(Index width, Body body) {
    Index first = 0;
    for (; first + 3 <= width; first += 3) body(first, Fixed<3>{});
    if (width - first == 2) body(first, Fixed<2>{});
    if (width - first == 1) body(first, Fixed<1>{});
}

template <class Width>
inline void multiply_block_of(const RowBlock& block, const double* x, Width width, double* out) {
    const std::int32_t* columns = block.columns;
    const double* weights = block.weights;
    for (Index r = 0; r < block.count; ++r) {
        __builtin_prefetch(out + block.rows[std::min(r + AHEAD, block.count - 1)] * width, 1);
        in_groups(width, [&](Index first, auto size) {
            double even[size] = {}, odd[size] = {};  // with two sums, neither addition waits for the other
            Index i = block.starts[r];
            for (const Index end = block.starts[r + 1]; i + 1 < end; i += 2)
                for (int k = 0; k < size; ++k) {
                    even[k] += weights[i] * x[columns[i] * Index(width) + first + k];
                    odd[k] += weights[i + 1] * x[columns[i + 1] * Index(width) + first + k];
                }
            if (i < block.starts[r + 1])
                for (int k = 0; k < size; ++k) even[k] += weights[i] * x[columns[i] * Index(width) + first + k];
            for (int k = 0; k < size; ++k) out[block.rows[r] * width + first + k] = even[k] + odd[k];
        });
    }
}

template <class Width>
inline void add_transposed_block_of(const RowBlock& block, const double* y, Width width, double* out) {
    for (Index r = 0; r < block.count; ++r) {
        __builtin_prefetch(y + block.rows[std::min(r + AHEAD, block.count - 1)] * width);
        in_groups(width, [&](Index first, auto size) {
            double loads[size];
            for (int k = 0; k < size; ++k) loads[k] = y[block.rows[r] * width + first + k];
            for (Index i = block.starts[r], end = block.starts[r + 1]; i < end; ++i) {
                const double weight = block.weights[i];
                for (int k = 0; k < size; ++k) out[block.columns[i] * Index(width) + first + k] += weight * loads[k];
            }
        });
    }
}

VECTORISED void multiply_block(const RowBlock& block, const double* x, Index width, double* out) {
    with_dimension(width, [&](auto fixed) { multiply_block_of(block, x, fixed, out); });
}

VECTORISED void add_transposed_block(const RowBlock& block, const double* y, Index width, double* out) {
    with_dimension(width, [&](auto fixed) { add_transposed_block_of(block, y, fixed, out); });
}

}  // namespace hpcms
