// The principal axes of a target's neighbours. They split into tangential axes, along which the neighbours
// spread, and normal ones, as across a surface or a line.
#pragma once

#include "transfer/polynomial_fit.hpp"

namespace hpcms {

class LocalFrame {
    // Two shares of the largest deviation. Below the first, an axis may be normal to a surface: half a ball has
    // 0.55, and a spherical cap stays below it almost up to a hemisphere. Below the second, a volume is a slab.
    static constexpr double NARROW = 0.45, THIN = 0.25;
    // A deviation below both this share of the largest, and that share of the coordinates' size, may be no
    // more than their rounding to single precision.
    static constexpr double FLAT = 1e-4, SINGLE_ROUNDING = 3e-7;
    static constexpr double THICK = 3e-3;  // rounding to a hundredth of the spacing stays below this share
    static constexpr double NEAR_SLAB = 4;  // deviations from the mean: layers reach to 1 to √3 of them
    static constexpr double STEEP = 3;  // a slope that no cap has near its middle
    static constexpr double REACH = 1.1;  // where the weights vanish, over the distance of the farthest point

    std::vector<double> centred, mean, covariance, axes, deviations, radii2, scaled2, sorted2;
    std::vector<int> order;
    double inverse_scale = 1;  // from offsets to coordinates

  public:
    int dim, tangents = 0;
    Index count = 0, stride = 0;
    double spread = 0;  // the root mean square distance from the mean
    std::vector<double> coordinates, root_weights, target;

    explicit LocalFrame(int dim)
        : mean(dim), covariance(dim * dim), deviations(dim), order(dim), dim(dim), target(dim) {}

    // Takes the offsets from the target, one coordinate after the other, and padded with zeros.
    inline void find(const double* offsets, Index points, Index padded_points) {
        count = points, stride = padded_points;
        centred.assign(dim * stride, 0.0);
        for (int k = 0; k < dim; ++k) {
            const double* from = offsets + k * stride;
            double sum = 0, *own = &centred[k * stride];
#pragma omp simd reduction(+ : sum)
            for (Index i = 0; i < stride; ++i) sum += from[i];
            const double middle = mean[k] = sum / count;
            for (Index i = 0; i < count; ++i) own[i] = from[i] - middle;
            for (int j = 0; j <= k; ++j)
                covariance[k * dim + j] = covariance[j * dim + k] = dot(own, &centred[j * stride], stride) / count;
        }
        diagonalise(dim, covariance.data(), axes, order);
        for (int k = 0; k < dim; ++k) deviations[k] = std::sqrt(std::max(covariance[order[k] * (dim + 1)], 0.0));
        spread = std::sqrt(dot(deviations.data(), deviations.data(), dim));
        for (tangents = 0; tangents < dim && deviations[tangents] > NARROW * deviations[0];) ++tangents;
    }

    inline int normals() const { return dim - tangents; }
    inline bool is_slab() const {
        bool has_thin_tangent = false;
        for (int k = 0; k < tangents; ++k) has_thin_tangent |= is_thin(k);
        return has_thin_tangent;
    }

    // Returns the deviation along a normal axis that rounding could explain.
    inline double noise(double coordinates_size) const {
        return std::min(FLAT * deviations[0], SINGLE_ROUNDING * (coordinates_size + deviations[0]));
    }

    // Returns whether a normal axis could belong to a volume, and if it is thin, to one that holds the target.
    inline bool may_be_slab(int normal, double noise) const {
        const int k = tangents + normal;
        if (!is_thin(k)) return true;
        return deviations[k] > noise && std::abs(dot(axis(k), mean.data(), dim)) < NEAR_SLAB * deviations[k];
    }

    // Returns whether scatter along a normal axis is too large to be the inaccuracy of a mesh file or a scan.
    inline bool is_thick(int normal) const { return deviations[tangents + normal] > THICK * deviations[0]; }

    // Returns whether another point lies above or below the given one along a normal axis, as in layers.
    inline bool is_stacked(int normal, Index point, double noise) const {
        const double* heights = &coordinates[(tangents + normal) * stride];
        const double least = noise * inverse_scale;
        bool has_steep_pair = false;
        for (Index i = 0; i < count; ++i) {
            double run2 = least * least;
            for (int k = 0; k < tangents; ++k)
                run2 += std::pow(coordinates[k * stride + i] - coordinates[k * stride + point], 2);
            has_steep_pair |= std::pow(heights[i] - heights[point], 2) > STEEP * STEEP * run2;
        }
        return has_steep_pair;
    }

    inline void make_tangential(int normal) {
        std::swap(order[tangents], order[tangents + normal]);
        std::swap(deviations[tangents], deviations[tangents + normal]);
        ++tangents;
    }

    // Sets the coordinates and the weights, which vanish just beyond the `kept` nearest points. They grow as
    // 1/r² towards the target, so that the fit interpolates. With `widens_slabs`, a thin tangential axis is
    // stretched to the width of the others.
    inline Samples sample(const double* offsets, Index kept, bool widens_slabs) {
        coordinates.assign(dim * stride, 0.0), radii2.assign(stride, 0.0), scaled2.assign(stride, 0.0);
        for (int k = 0; k < dim; ++k) {
            double* own = &coordinates[k * stride];
            const double stretch = widens_slabs && k < tangents && is_thin(k) ? deviations[0] / deviations[k] : 1;
            for (int j = 0; j < dim; ++j) add_multiple(stretch * axis(k)[j], offsets + j * stride, own, stride);
            if (k < tangents && !is_thin(k)) add_squares(own, radii2.data());
            if (k < tangents) add_squares(own, scaled2.data());
        }
        double reach2 = REACH * REACH * largest(radii2), scale2 = largest(scaled2);
        if (kept < count && !is_slab()) {
            sorted2.assign(radii2.begin(), radii2.begin() + count);
            std::nth_element(sorted2.begin(), sorted2.begin() + kept - 1, sorted2.end());
            scale2 = sorted2[kept - 1], reach2 = REACH * REACH * scale2;
        }
        const double inverse_reach2 = reach2 > 0 ? 1 / reach2 : 0, inverse_scale2 = scale2 > 0 ? 1 / scale2 : 1;

        root_weights.assign(stride, 0.0);
        double typical_total = 0;  // leaves out the pole, which would otherwise dominate
#pragma omp simd reduction(+ : typical_total)
        for (Index i = 0; i < count; ++i) {
            const double bump = std::max(0.0, 1 - radii2[i] * inverse_reach2), root_window = bump * bump;
            const double r2 = scaled2[i] * inverse_scale2;
            root_weights[i] = root_window / std::sqrt(r2 + 1e-20);
            typical_total += root_window * root_window / (r2 + 0.1);
        }
        const double norm = 1 / std::sqrt(typical_total);
        inverse_scale = std::sqrt(inverse_scale2);
        for (double& weight : root_weights) weight *= norm;
        for (double& coordinate : coordinates) coordinate *= inverse_scale;

        // Heights count from the heaviest point, or its weight would swamp their variance.
        std::fill(target.begin(), target.end(), 0.0);
        if (tangents < dim) {
            const Index heaviest = std::min_element(scaled2.begin(), scaled2.begin() + count) - scaled2.begin();
            for (int k = tangents; k < dim; ++k) {
                const double shift = target[k] = -coordinates[k * stride + heaviest];
                for (Index i = 0; i < count; ++i) coordinates[k * stride + i] += shift;
            }
        }
        return {stride, coordinates.data(), root_weights.data(), target.data()};
    }

  private:
    inline bool is_thin(int k) const { return deviations[k] <= THIN * deviations[0]; }
    inline const double* axis(int k) const { return &axes[order[k] * dim]; }

    inline void add_squares(const double* numbers, double* out) const {
#pragma omp simd
        for (Index i = 0; i < stride; ++i) out[i] += numbers[i] * numbers[i];
    }

    inline double largest(const std::vector<double>& numbers) const {
        double most = 0;
#pragma omp simd reduction(max : most)
        for (Index i = 0; i < stride; ++i) most = std::max(most, numbers[i]);
        return most;
    }
};

}  // namespace hpcms
