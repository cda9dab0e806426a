// Karcher means of unit vectors, by Riemannian gradient descent, and parallel transport on the sphere.
// Rotations are unit quaternions in projective space, where q and -q are the same point.
#pragma once

#include "quasi/mls_weights.hpp"

namespace hpcms {

// Returns θ / sin θ, given cos θ. Unlike acos, it vectorises. After the angle is halved twice, 17 terms of a
// series reach rounding level for all θ up to π. The floor of 1e-16 keeps the result finite at θ = π.
inline double angle_over_sine(double cosine) {
    const double half = std::sqrt(std::max(0.5 + 0.5 * cosine, 1e-16)), quarter = std::sqrt(0.5 + 0.5 * half);
    double series = 1;
#pragma GCC unroll 17
    for (int k = 17; k; --k) series = 1 + series * ((1 - quarter) * (k / (2.0 * k + 1)));
    return series / (half * quarter);
}

inline double normalise(double* x, int width) {
    double norm2 = 0;
    for (int k = 0; k < width; ++k) norm2 += x[k] * x[k];
    const double norm = std::sqrt(norm2);
    for (int k = 0; k < width; ++k) x[k] *= 1 / norm;
    return norm;
}

// The mean of one stencil. Its points are stored by coordinate, and padded with copies of weight zero.
class SphereMean {
    int width;
    bool is_projective;
    Index count = 0;
    std::vector<double> coordinates, weights, factors, update;

  public:
    SphereMean(int width, bool is_projective) : width(width), is_projective(is_projective), update(width) {}

    // Starts from the normalised weighted sum, with signs that agree with the heaviest point.
    inline void start(const double* points, const Index* columns, const double* given, Index given_count, double* mean) {
        count = (given_count + 7) / 8 * 8;  // whole vectors of 8 doubles
        coordinates.resize(width * count), weights.resize(count), factors.resize(count);
        const double* heaviest = points + columns[0] * width;
        double largest = given[0];
        for (Index i = 0; i < count; ++i) {
            const double* point = points + columns[std::min(i, given_count - 1)] * width;
            for (int k = 0; k < width; ++k) coordinates[k * count + i] = point[k];
            weights[i] = i < given_count ? given[i] : 0;
            // The order of a row depends on the number of ranks, and must not break a tie.
            if (weights[i] > largest || (weights[i] == largest &&
                                         std::lexicographical_compare(heaviest, heaviest + width, point, point + width)))
                heaviest = point, largest = weights[i];
        }
        find_cosines(heaviest);
        for (Index i = 0; i < count; ++i) factors[i] = is_projective && factors[i] < 0 ? -weights[i] : weights[i];
        for (int k = 0; k < width; ++k) mean[k] = dot(factors.data(), &coordinates[k * count], count);
        if (!(normalise(mean, width) > 1e-3)) std::copy_n(heaviest, width, mean);  // the sum cancels
    }

    // Takes a step along the weighted sum of logarithms. Returns an estimate of the remaining error.
    inline double step(double* mean) {
        find_cosines(mean);
        // The Hessian's eigenvalues lie between 1 and `along`, the weighted sum of θ cot θ.
        double along = 0, curvature = 0;
        const double least = is_projective ? 0 : -2;  // on the sphere, no cosine is below -2: no sign flips
        double* factor = factors.data();
        const double* weight = weights.data();
#pragma omp simd reduction(+ : along, curvature)
        for (Index i = 0; i < count; ++i) {
            const double sign = factor[i] < least ? -1 : 1, cosine = sign * factor[i];
            const double ratio = angle_over_sine(cosine);
            along += weight[i] * ratio * cosine;
            curvature += std::abs(weight[i] * (1 - ratio * cosine));
            factor[i] = sign * weight[i] * ratio;
        }
        const double size = 2 / (1 + std::max(along, 0.25));  // optimal for that range, but at most 1.6
        double angle2 = 0;
        for (int k = 0; k < width; ++k) {
            update[k] = size * (dot(factor, &coordinates[k * count], count) - along * mean[k]);
            angle2 += update[k] * update[k];
        }
        const double angle = std::sqrt(angle2);
        // Below 1e-4 the series is exact to rounding. The cap of 1.5 stays short of the pole at π/2.
        const double tangent_over_angle = angle < 1e-4 ? 1 + angle2 / 3 : std::tan(std::min(angle, 1.5)) / angle;
        for (int k = 0; k < width; ++k) mean[k] += tangent_over_angle * update[k];
        normalise(mean, width);
        return angle * std::min(1.0, 2 * curvature);
    }

  private:
    inline void find_cosines(const double* x) {
        std::fill(factors.begin(), factors.end(), 0.0);
        for (int k = 0; k < width; ++k) add_multiple(x[k], &coordinates[k * count], factors.data(), count);
    }
};

struct Convergence {
    Index steps = 0;  // the steps that the slowest row took
    Index unconverged = 0;
};

VECTORISED Convergence sphere_means(Stencils rows, const double* points, int width, bool is_projective,
                                    Index most_steps, double tolerance, double* means) {
    SphereMean row(width, is_projective);
    Convergence convergence;
    for (Index r = 0; r < rows.count; ++r) {
        const Index first = rows.begins[r];
        row.start(points, rows.columns + first, rows.weights + first, rows.ends[r] - first, means + r * width);
        Index steps = 0;
        bool is_done = false;
        for (; !is_done && steps < most_steps; ++steps) is_done = row.step(means + r * width) <= tolerance;
        convergence.steps = std::max(convergence.steps, steps);
        convergence.unconverged += !is_done;
    }
    return convergence;
}

// Parallel transport. A pair is a base and a point. Each entry's pair is rotated along the great circle from
// its base to the row's base, which transports the point's logarithm. `out` has a row for each entry.
VECTORISED void transport_on_sphere(Stencils rows, const double* bases, const double* pairs, int width, double* out) {
    for (Index r = 0; r < rows.count; ++r)
        for (Index i = rows.begins[r]; i < rows.ends[r]; ++i) {
            const double *to = bases + r * width, *from = pairs + rows.columns[i] * 2 * width, *point = from + width;
            double gap = 0, along_from = 0, along_both = 0;
            for (int k = 0; k < width; ++k) {
                gap += 0.5 * (from[k] + to[k]) * (from[k] + to[k]);
                along_from += from[k] * point[k];
                along_both += (from[k] + to[k]) * point[k];
            }
            const double factor = gap > 1e-24 ? along_both / gap : 0;  // antipodal bases have no unique great circle
            for (int k = 0; k < width; ++k)
                out[i * width + k] = point[k] - factor * (from[k] + to[k]) + 2 * along_from * to[k];
        }
}

// Multiplies quaternions that are stored as (x, y, z, w), with the scalar part last.
VECTORISED void multiply_quaternions(const double* a, const double* b, Index count, double* out) {
    for (Index i = 0; i < count; ++i, a += 4, b += 4, out += 4) {
        out[0] = a[3] * b[0] + a[0] * b[3] + a[1] * b[2] - a[2] * b[1];
        out[1] = a[3] * b[1] + a[1] * b[3] + a[2] * b[0] - a[0] * b[2];
        out[2] = a[3] * b[2] + a[2] * b[3] + a[0] * b[1] - a[1] * b[0];
        out[3] = a[3] * b[3] - a[0] * b[0] - a[1] * b[1] - a[2] * b[2];
    }
}

}  // namespace hpcms
