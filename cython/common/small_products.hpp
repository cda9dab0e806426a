// A GEMM micro-kernel for matrices so small that BLAS would spend longer on packing than on multiplying.
#pragma once

#include <cstring>

#include "common/dispatch.hpp"

namespace hpcms {

constexpr Index QUAD = 4;  // doubles in an AVX2 register
using Quad = double __attribute__((vector_size(QUAD * sizeof(double))));

// The product out = a b + beta out, with a[i, k] at a[i * a_row + k * a_column] and width >= QUAD.
struct SmallProduct {
    const double *a, *b;
    double* out;
    Index height, depth, width, a_row, a_column, b_row, out_row;
    double beta;
};

// The sums of a tile stay in registers. A vector that would pass the right edge moves left, and so
// repeats some of its neighbour's columns: all of the tile is read before any of it is written.
template <int ROWS, int QUADS>
inline void multiply_tile(const SmallProduct& p, Index row, Index column) {
    Index starts[QUADS];
    for (int q = 0; q < QUADS; ++q) starts[q] = column + q * QUAD;
    if (starts[QUADS - 1] > p.width - QUAD) starts[QUADS - 1] = p.width - QUAD;
    const double *a = p.a + row * p.a_row, *b = p.b;
    double* out = p.out + row * p.out_row;
    const Index a_row = p.a_row, a_column = p.a_column, b_row = p.b_row, out_row = p.out_row;

    Quad sums[ROWS][QUADS] = {}, right[QUADS], quad;
    for (Index k = p.depth; k; --k, a += a_column, b += b_row) {
#pragma GCC unroll 4
        for (int q = 0; q < QUADS; ++q) {
            std::memcpy(&quad, b + starts[q], sizeof quad);
            right[q] = quad;
        }
#pragma GCC unroll 16
        for (int t = 0; t < ROWS * QUADS; ++t) sums[t / QUADS][t % QUADS] += a[t / QUADS * a_row] * right[t % QUADS];
    }
    if (const double beta = p.beta) {
#pragma GCC unroll 16
        for (int t = 0; t < ROWS * QUADS; ++t) {
            std::memcpy(&quad, out + t / QUADS * out_row + starts[t % QUADS], sizeof quad);
            sums[t / QUADS][t % QUADS] += beta * quad;
        }
    }
#pragma GCC unroll 16
    for (int t = 0; t < ROWS * QUADS; ++t) {
        quad = sums[t / QUADS][t % QUADS];
        std::memcpy(out + t / QUADS * out_row + starts[t % QUADS], &quad, sizeof quad);
    }
}

// A tile of 4 rows by 3 vectors, with its operands, fills the 16 registers of AVX2. The last tile is one
// vector wide only if it is the only tile.
template <int ROWS>
inline void multiply_rows(const SmallProduct& p, Index row) {
    Index column = 0, quads = (p.width + QUAD - 1) / QUAD;
    if (quads == 1) return multiply_tile<ROWS, 1>(p, row, 0);
    for (; quads == 3 || quads > 4; quads -= 3, column += 3 * QUAD) multiply_tile<ROWS, 3>(p, row, column);
    for (; quads; quads -= 2, column += 2 * QUAD) multiply_tile<ROWS, 2>(p, row, column);
}

VECTORISED void multiply_small(const SmallProduct& p) {
    Index row = 0;
    for (; row + 4 <= p.height; row += 4) multiply_rows<4>(p, row);
    if (row + 2 <= p.height) multiply_rows<2>(p, row), row += 2;
    if (row < p.height) multiply_rows<1>(p, row);
}

}  // namespace hpcms
