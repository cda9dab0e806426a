// Chebyshev polynomials of bounded total degree on boxes, and kernel matrices between their interpolation
// nodes. Samplets use them for moments, and for the interpolation of the far field.
#pragma once

#include "common/dense.hpp"
#include "kernels/profiles.hpp"

namespace hpcms {

// Products of Chebyshev polynomials up to a total degree, lowest degree first, scaled to a box. Along an axis
// on which the box is flat, the scaled coordinate is 0.
struct Polynomials {
    int dim, degree;
    Index size;
    const Index* exponents;  // (size, dim)
    const double* grid;      // (size, dim): the interpolation nodes, in the box [0, 1]^dim
    Matrix lagrange;         // maps values at the nodes to coefficients
    std::vector<double> factors;

    // Sets factors[k, j, n] to the coefficient of the inner box's T_j in the outer box's T_n, along axis k.
    void restrict_axes(const double* inner, const double* outer) {
        const int terms = degree + 1;
        factors.assign(dim * terms * terms, 0.0);
        for (int k = 0; k < dim; ++k) {
            const double side = outer[dim + k] - outer[k];
            const double slope = side > 0 ? (inner[dim + k] - inner[k]) / side : 0;
            const double offset = side > 0 ? 2 * ((inner[k] - outer[k]) / side) + slope - 1 : 0;
            restrict_axis(slope, offset, Matrix(&factors[k * terms * terms], terms, terms));
        }
    }

    // Writes the box's nodes relative to a nearby origin, so that large coordinates cost no digits.
    void place_grid(const double* box, const double* origin, Matrix out) const {
        const Index step = out.is_transposed ? 1 : out.stride, axis_step = out.is_transposed ? out.stride : 1;
        for (int k = 0; k < dim; ++k) {
            const double corner = box[k] - origin[k], side = box[dim + k] - box[k];
            for (Index i = 0; i < size; ++i) out.data[i * step + k * axis_step] = corner + side * grid[i * dim + k];
        }
    }

  private:
    // Column n becomes the Chebyshev series of T_n(slope t + offset), by the three-term recurrence.
    static void restrict_axis(double slope, double offset, Matrix series) {
        series.row(0)[0] = 1;
        for (Index n = 1; n < series.width; ++n) {
            for (Index j = 0; j < n; ++j) {
                const double term = (n == 1 ? 1 : 2) * series.row(j)[n - 1];
                series.row(j)[n] += offset * term - (n == 1 ? 0 : series.row(j)[n - 2]);
                series.row(j + 1)[n] += slope * term / 2;
                series.row(j ? j - 1 : 1)[n] += slope * term / 2;
            }
        }
    }
};

// Writes the rows of `points` relative to a nearby origin, as `place_grid` does for the nodes.
inline void place_points(const double* points, const double* origin, Matrix out) {
    const Index step = out.is_transposed ? 1 : out.stride, axis_step = out.is_transposed ? out.stride : 1;
    for (Index k = 0; k < out.width; ++k)
        for (Index i = 0; i < out.height; ++i)
            out.data[i * step + k * axis_step] = points[i * out.width + k] - origin[k];
}

// out[i, j] = phi(|rows[i] - columns[:, j]|). All loops run in whole vectors, and so past the ends of
// `columns` and `out`: each must be the end of a `Scratch`.
VECTORISED Matrix kernel_block(const Profile* profile, Matrix rows, Matrix columns, Matrix out) {
    const Index count = out.height * out.width;
    with_dimension(rows.width, [=](auto dim) {
        for (Index i = 0; i < out.height; ++i)
            for (Index first = 0; first < out.width; first += LANES) {
                const double *x = rows.row(i), *y = columns.data + first;
                double* distances2 = out.row(i) + first;
#pragma omp simd
                for (Index j = 0; j < LANES; ++j) distances2[j] = squared_distance(dim, x, y + j, columns.stride);
            }
    });
    std::fill_n(out.data + count, LANES, 0.0);
    apply_profile(profile, out.data, (count + LANES - 1) / LANES * LANES);
    return out;
}

}  // namespace hpcms
