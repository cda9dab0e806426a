// The kernel between a row cluster's points or interpolation nodes, the targets, and those of column clusters.
#pragma once

#include "linalg/box_polynomials.hpp"
#include "samplets/lines.hpp"

namespace hpcms {

// Returns exp(-x) for x >= 0, to single precision, as `exp_negative` does to double precision.
inline float exp_negative_single(float x) {
    constexpr float round_to_integer = 0x1.8p23f + 127;
    x = x < 80.0f ? x : 80.0f;
    const std::uint32_t bits = bit_cast<std::uint32_t>(round_to_integer - x * 1.44269504f);
    const float octaves = static_cast<std::int32_t>(bits - bit_cast<std::uint32_t>(round_to_integer));
    const float t = -x - octaves * 0.693147181f, t2 = t * t;
    const float high = (1.0f / 24 + t * (1.0f / 120)) + t2 * (1.0f / 720 + t * (1.0f / 5040));
    return bit_cast<float>(bits << 23) * (1.0f + (t + t2 * ((0.5f + t * (1.0f / 6)) + t2 * high)));
}

template <class Real>
class KernelSampler {
    // Coordinates are relative to the targets' box. Rounding them to single precision shifts a distance by a
    // fraction of that box's size, so it may span at most this many of the kernel's lengths.
    static constexpr double WIDEST_BOX = 8;
    static constexpr Index LANES = LINE_LANES<float>;

    const Profile phi;
    const Polynomials& space;
    const int dim;
    const double* origin = nullptr;
    bool is_single = false;
    Scratch targets, sources, table;
    LineBuffer<float> single_grid, single_targets, single_sources;  // a line for each axis

  public:
    KernelSampler(Profile phi, const Polynomials& space) : phi(phi), space(space), dim(space.dim) {
        const Lines<float> grid = single_grid.shape(dim, space.size);
        for (int k = 0; k < dim; ++k)
            for (Index i = 0; i < space.size; ++i) grid.row(k)[i] = space.grid[i * dim + k];
    }

    // The targets are `count` points in the box, or its interpolation nodes if `points` is null.
    void aim_at(const double* box, const double* points, Index count) {
        origin = box;
        is_single = std::is_same_v<Real, float> && phi.family == EXPONENTIAL && phi.size <= 3;
        for (int k = 0; k < dim; ++k) is_single &= (box[dim + k] - box[k]) * phi.rate <= WIDEST_BOX;
        if (is_single) {
            single_targets.shape(dim, count).clear();
            return place_single(box, points, single_targets.all());
        }
        const Matrix all = targets.shape(dim, padded<double>(count));
        all.clear();
        place(box, points, all.columns(0, count).t());
    }

    // Writes a line for each source, which are given like the targets.
    void sample(const double* box, const double* points, Lines<Real> out) {
        if constexpr (std::is_same_v<Real, float>)
            if (is_single) return sample_single(box, points, out);
        place(box, points, sources.shape(out.height, dim));
        if constexpr (std::is_same_v<Real, double>) {
            kernel_block(&phi, sources.all(), targets.all(), Matrix(out.data, out.height, out.stride));
        } else {
            const Matrix values = table.shape(out.height, targets.all().width);
            kernel_block(&phi, sources.all(), targets.all(), values);
            with_vectors([&](auto) {
                for (Index i = 0; i < out.height; ++i) std::copy_n(values.row(i), values.width, out.row(i));
            });
        }
    }

  private:
    void place(const double* box, const double* points, Matrix out) const {
        if (points) place_points(points, origin, out);
        else space.place_grid(box, origin, out);
    }

    // In units of the kernel's length.
    inline void place_single(const double* box, const double* points, Lines<float> out) const {
        for (int k = 0; k < dim; ++k) {
            float* axis = out.row(k);
            if (points) {
                for (Index i = 0; i < out.width; ++i) axis[i] = (points[i * dim + k] - origin[k]) * phi.rate;
                continue;
            }
            const float corner = (box[k] - origin[k]) * phi.rate, side = (box[dim + k] - box[k]) * phi.rate;
            const float* grid = single_grid.all().row(k);
#pragma omp simd
            for (Index i = 0; i < out.stride; ++i) axis[i] = corner + side * grid[i];
        }
    }

    void sample_single(const double* box, const double* points, Lines<float> out) {
        const Lines<float> from = single_sources.shape(dim, out.height), to = single_targets.all();
        const float radius = std::min(std::sqrt(phi.radius2) * phi.rate, 1e6);
        float c[3] = {};
        std::copy_n(phi.coefficients, phi.size, c + 3 - phi.size);
        with_vectors([&, from, to, out](auto) {
            place_single(box, points, from);
            with_dimension(dim, [=](auto axes) {
                for (Index first = 0; first < out.width; first += LANES)
                    for (Index i = 0; i < out.height; ++i) {
                        float* __restrict distances = out.row(i) + first;
#pragma omp simd
                        for (Index j = 0; j < LANES; ++j) {
                            float sum = 0;
                            for (int k = 0; k < axes; ++k) {
                                const float step = from.row(k)[i] - to.row(k)[first + j];
                                sum += step * step;
                            }
                            distances[j] = std::sqrt(sum);
                        }
                    }
            });
            const float c0 = c[0], c1 = c[1], c2 = c[2], reach = radius;
#pragma omp simd
            for (Index j = 0; j < out.height * out.stride; ++j) {
                const float r = out.data[j], value = exp_negative_single(r) * ((c0 * r + c1) * r + c2);
                out.data[j] = r < reach ? value : 0.0f;
            }
        });
    }
};

}  // namespace hpcms
