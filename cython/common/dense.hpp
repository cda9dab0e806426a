// Small dense matrices in row-major order, and their products.
#pragma once

#include <algorithm>
#include <cmath>
#include <vector>

#include "common/dispatch.hpp"
#include "common/small_products.hpp"

namespace hpcms {

constexpr Index LANES = 8;  // doubles in the widest vector

// A view that does not own its entries. Only the factors passed to `multiply` may be transposed.
struct Matrix {
    double* data = nullptr;
    Index height = 0, width = 0, stride = 0;
    bool is_transposed = false;

    Matrix() = default;
    Matrix(const double* data, Index height, Index width) : Matrix(data, height, width, width) {}
    Matrix(const double* data, Index height, Index width, Index stride)
        : data(const_cast<double*>(data)), height(height), width(width), stride(stride) {}

    double* row(Index i) const { return data + i * stride; }
    Matrix rows(Index first, Index count) const { return {row(first), count, width, stride}; }
    Matrix columns(Index first, Index count) const { return {data + first, height, count, stride}; }
    Matrix t() const {
        Matrix transposed(data, width, height, stride);
        transposed.is_transposed = true;
        return transposed;
    }

    void clear() const {
        for (Index i = 0; i < height; ++i) std::fill_n(row(i), width, 0.0);
    }
    void assign(Matrix other) const {
        if (stride == width && other.stride == width) std::copy_n(other.data, height * width, data);
        else for (Index i = 0; i < height; ++i) std::copy_n(other.row(i), width, row(i));
    }
    void assign_transposed(Matrix other) const {
        for (Index i = 0; i < height; ++i)
            for (Index j = 0; j < width; ++j) row(i)[j] = other.row(j)[i];
    }
    void add(Matrix other) const {
        for (Index i = 0; i < height; ++i)
            for (Index j = 0; j < width; ++j) row(i)[j] += other.row(i)[j];
    }
    double sum_of_squares() const {
        double sum = 0;
        for (Index i = 0; i < height; ++i) {
            const double* x = row(i);
#pragma omp simd reduction(+ : sum)
            for (Index j = 0; j < width; ++j) sum += x[j] * x[j];
        }
        return sum;
    }
};

// A workspace matrix whose memory is reused. It is padded, so loops may run one vector past its end.
class Scratch {
    std::vector<double> memory;
    Index height = 0, width = 0;

  public:
    Matrix all() { return {memory.data(), height, width}; }
    Matrix shape(Index rows, Index columns) {
        height = 0;
        width = columns;
        return append(rows);
    }
    // Returns the appended rows. The old rows keep their values, but may move in memory.
    Matrix append(Index rows) {
        height += rows;
        const std::size_t needed = height * width + LANES;
        if (needed > memory.size()) memory.resize(needed);
        return all().rows(height - rows, rows);
    }
    void drop(Index rows) { height -= rows; }
};

using Gemm = void(const char*, const char*, const int*, const int*, const int*, const double*,
                  const double*, const int*, const double*, const int*, const double*, double*,
                  const int*);
static Gemm* dgemm;

inline void use_gemm(void* address) { dgemm = reinterpret_cast<Gemm*>(address); }

// A right factor of up to this many entries (28 KiB) fits into an L1 cache of 32 KiB.
constexpr Index SMALL_FACTOR = 3584;

// Computes out = a b + beta out. BLAS is column-major, so it is asked for the transposed product.
inline Matrix multiply(Matrix a, Matrix b, Matrix out, double beta = 0) {
    if (!out.height || !out.width) return out;
    if (!a.width) {
        if (!beta) out.clear();
        return out;
    }
    if (HAS_ONLY_AVX2 && out.width >= QUAD && a.width * out.width <= SMALL_FACTOR) {
        double transposed[SMALL_FACTOR];
        if (b.is_transposed) {
            const Matrix stored(b.data, out.width, a.width, b.stride);
            (b = Matrix(transposed, a.width, out.width)).assign_transposed(stored);
        }
        multiply_small({a.data, b.data, out.data, out.height, a.width, out.width,
                        a.is_transposed ? 1 : a.stride, a.is_transposed ? a.stride : 1, b.stride,
                        out.stride, beta});
        return out;
    }
    const int m = out.width, n = out.height, k = a.width;
    const int a_stride = a.stride, b_stride = b.stride, out_stride = out.stride;
    const double one = 1;
    dgemm(b.is_transposed ? "T" : "N", a.is_transposed ? "T" : "N", &m, &n, &k, &one, b.data,
          &b_stride, a.data, &a_stride, &beta, out.data, &out_stride);
    return out;
}

}  // namespace hpcms
