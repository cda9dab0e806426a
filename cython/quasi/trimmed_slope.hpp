// The slope of the values around a site, on the site's own side of any jump.
//
// It is a fit by least trimmed squares, with the concentration steps of Rousseeuw and Van Driessen, "Computing LTS
// regression for large data sets". The subsets that it starts from are the neighbours in one direction.
#pragma once

#include "common/small_algebra.hpp"

namespace hpcms {

class TrimmedSlope {
    static constexpr double RIDGE = 1e-3;  // of the trace: no slope is taken across a thin neighbourhood
    static constexpr double OUTLYING = 3.5;  // RMS residuals, beyond which a neighbour stays out of the fit
    // A slope counts as missing by this part of itself. On a grid, a steep one may else fit the step to a thin layer.
    static constexpr double STEEPNESS = 0.05;
    static constexpr int WIDENINGS = 3;

    const int count, dim, width, kept;
    const double *offsets = nullptr, *rises = nullptr;
    std::vector<double> normal, slope, squares, sorted;

  public:
    // Of `count` neighbours, at least `kept` must lie on the site's side.
    TrimmedSlope(int count, int dim, int width, int kept)
        : count(count), dim(dim), width(width), kept(kept), normal(dim * dim), slope(dim * width), squares(count),
          sorted(count) {}

    // Writes the (dim, width) slope. The first `directions` neighbours give the starts. No start is tried if the
    // fit to all neighbours misses none by more than `enough`.
    void fit(const double* site_offsets, const double* site_rises, int directions, double enough, double* out) {
        offsets = site_offsets, rises = site_rises;
        std::fill(squares.begin(), squares.end(), 0.0);
        refit(0);
        std::copy(slope.begin(), slope.end(), out);
        if (*std::max_element(squares.begin(), squares.end()) <= enough * enough) return;
        double least = INFINITY, bound = 0;
        for (int start = -2; start < directions; ++start) {
            if (start == -1) std::fill(slope.begin(), slope.end(), 0.0), find_squares();
            if (start >= 0) rank_by_angle(offsets + start * dim), refit(last_kept());
            refit(last_kept());
            const double trimmed = last_kept();
            const double cost = trimmed + STEEPNESS * STEEPNESS * dot(slope.data(), slope.data(), slope.size());
            if (cost >= least) continue;
            least = cost, bound = OUTLYING * OUTLYING * trimmed;
            std::copy(slope.begin(), slope.end(), out);
        }
        // So few neighbours follow their noise. All that agree with them are taken in.
        std::copy_n(out, slope.size(), slope.begin());
        find_squares();
        for (int step = 0; step < WIDENINGS; ++step) {
            refit(bound);
            double sum = 0, inliers = 0;
            for (double square : squares)
                if (square <= bound) sum += square, ++inliers;
            bound = std::max(bound, OUTLYING * OUTLYING * sum / std::max(inliers, 1.0));
        }
        std::copy(slope.begin(), slope.end(), out);
    }

  private:
    double last_kept() {
        sorted = squares;
        std::nth_element(sorted.begin(), sorted.begin() + kept - 1, sorted.end());
        return sorted[kept - 1];
    }

    void rank_by_angle(const double* direction) {
        for (int j = 0; j < count; ++j) {
            double along = 0, length2 = 0;
            for (int a = 0; a < dim; ++a)
                along += offsets[j * dim + a] * direction[a], length2 += offsets[j * dim + a] * offsets[j * dim + a];
            squares[j] = -along * std::abs(along) / length2;
        }
    }

    // Fits the neighbours whose entry of `squares` is within the bound, by Gauss-Jordan elimination.
    void refit(double bound) {
        std::fill(normal.begin(), normal.end(), 0.0);
        std::fill(slope.begin(), slope.end(), 0.0);
        for (int j = 0; j < count; ++j) {
            if (!(squares[j] <= bound)) continue;
            for (int a = 0; a < dim; ++a) {
                const double x = offsets[j * dim + a];
                for (int b = 0; b < dim; ++b) normal[a * dim + b] += x * offsets[j * dim + b];
                for (int c = 0; c < width; ++c) slope[a * width + c] += x * rises[j * width + c];
            }
        }
        double trace = 1e-100;
        for (int a = 0; a < dim; ++a) trace += normal[a * (dim + 1)];
        for (int a = 0; a < dim; ++a) normal[a * (dim + 1)] += RIDGE * trace;
        for (int a = 0; a < dim; ++a)
            for (int other = 0; other < dim; ++other) {
                if (other == a) continue;
                const double factor = normal[other * dim + a] / normal[a * (dim + 1)];
                for (int b = 0; b < dim; ++b) normal[other * dim + b] -= factor * normal[a * dim + b];
                for (int c = 0; c < width; ++c) slope[other * width + c] -= factor * slope[a * width + c];
            }
        for (int a = 0; a < dim; ++a)
            for (int c = 0; c < width; ++c) slope[a * width + c] /= normal[a * (dim + 1)];
        find_squares();
    }

    void find_squares() {
        for (int j = 0; j < count; ++j) {
            double square = 0;
            for (int c = 0; c < width; ++c) {
                double miss = rises[j * width + c];
                for (int a = 0; a < dim; ++a) miss -= offsets[j * dim + a] * slope[a * width + c];
                square += miss * miss;
            }
            squares[j] = square;
        }
    }
};

inline void trimmed_slopes(const double* offsets, const double* rises, Index sites, int count, int dim, int width,
                           int kept, int directions, double enough, double* out) {
    TrimmedSlope site(count, dim, width, kept);
    for (Index i = 0; i < sites; ++i)
        site.fit(offsets + i * count * dim, rises + i * count * width, directions, enough, out + i * dim * width);
}

}  // namespace hpcms
