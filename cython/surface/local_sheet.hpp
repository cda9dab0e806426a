// The sheet of a scanned surface that passes through one of its points. At a sharp edge, a thin part or a narrow
// gap, only some of the point's neighbours lie on it.
#pragma once

#include "surface/quadric.hpp"

namespace hpcms {

class LocalSheet {
    static constexpr int CORNERS = 9, JUDGES = 20;  // the nearest points that span trial planes, and that score them
    static constexpr double LEAST_SINE = 0.3;       // a narrower triangle has no reliable plane
    static constexpr double SLOPE = 0.12;           // at which a sheet may curve away from a plane through its point
    static constexpr double CUT = 3;                // in standard deviations, for the points of a sheet
    static constexpr double BANDWIDTH = 0.55;       // of a Gaussian weight, in radii of the support
    static constexpr double GROWING_CUT = 2.3;      // a wider one would leap the gap to a near sheet
    static constexpr int REFITS = 4, FEWEST = 5;

    std::vector<Vector3> offsets, inliers;  // nearest first, in units of the radius
    std::vector<double> tolerances;

    // Rewards the neighbours on the plane. A surface bounds empty space, so those on its emptier side count against it.
    double score(const Vector3& normal, int count) const {
        double on = 0, above = 0, below = 0;
        for (int j = 1; j < count; ++j) {
            const double height = dot3(normal, offsets[j]) * tolerances[j], weight = 1 - 0.6 * j / count;
            const double off = weight * std::min(height * height, 1.0);
            on += weight - off;
            above += height > 0 ? off : 0;
            below += height > 0 ? 0 : off;
        }
        return on - 2 * std::min(above, below);
    }

    // Starts from the best of the planes through the point and two near neighbours, as RANSAC would.
    void find_inliers_of_best_plane(double noise, int count) {
        for (int j = 0; j < count; ++j)
            tolerances[j] = 0.5 / std::sqrt(2 * noise * noise + SLOPE * SLOPE * dot3(offsets[j], offsets[j]) + 1e-30);
        const int judges = std::min(count, JUDGES), corners = std::min(count, CORNERS + 1);
        Vector3 best = quadric.normal();
        double best_score = score(best, judges);
        for (int a = 1; a < corners; ++a)
            for (int b = 1; b < a; ++b) {
                const Vector3 spanned = cross3(offsets[a], offsets[b]);
                const double area2 = dot3(spanned, spanned);
                if (!(area2 > LEAST_SINE * LEAST_SINE * dot3(offsets[a], offsets[a]) * dot3(offsets[b], offsets[b])))
                    continue;
                const Vector3 normal = scaled3(spanned, 1 / std::sqrt(area2));
                if (const double found = score(normal, judges); found > best_score) best = normal, best_score = found;
            }
        plane = best;
        inliers.clear();
        for (int j = 0; j < count; ++j)
            if (std::abs(dot3(best, offsets[j])) * tolerances[j] < 1) inliers.push_back(offsets[j]);
    }

  public:
    Quadric quadric;
    Vector3 plane;  // the normal of the best plane
    double radius;

    // The first of the `count` rows is the point itself.
    void load(const double* points, const Index* rows, int count) {
        offsets.resize(count), tolerances.resize(count);
        for (int j = 0; j < count; ++j)
            for (int a = 0; a < 3; ++a) offsets[j][a] = points[3 * rows[j] + a] - points[3 * rows[0] + a];
        radius = std::sqrt(dot3(offsets.back(), offsets.back())) + 1e-300;
        for (Vector3& offset : offsets) offset = scaled3(offset, 1 / radius);
    }

    void fit_range(int begin, int end) { quadric.fit(&offsets[begin], end - begin); }

    void fit_nearer_inliers(int count) { quadric.fit(inliers.data(), count); }

    // Fits all neighbours again, with Gaussian weights of their distances and of their residuals so far.
    void refit_weighted(int support, double noise) {
        const double reach2 = BANDWIDTH * BANDWIDTH * dot3(offsets[support - 1], offsets[support - 1]);
        const auto weight_of = [&](int j) {
            const double deviations = quadric.residual(offsets[j]) / (CUT * noise);
            return std::exp(-0.5 * (dot3(offsets[j], offsets[j]) / reach2 + deviations * deviations));
        };
        quadric.fit_in_frame(offsets.data(), offsets.size(), weight_of);
    }

    // Fits the point's own sheet among the nearest `count`, and returns how many lie on it, or 0 if too few do. The
    // cut follows the inliers' own scatter if `adapts`, and so grows until it meets a gap. `quadric` must hold a fit.
    int fit_own(int count, double noise, bool adapts) {
        find_inliers_of_best_plane(noise, count);
        for (int refit = 1;; ++refit) {
            const int size = inliers.size();
            if (size < FEWEST) return 0;
            quadric.fit(inliers.data(), size);
            if (refit == REFITS || size == count) return size;
            // Few degrees of freedom give Student's t its long tails.
            const double own = GROWING_CUT * quadric.scatter * (1 + 3.0 / std::max(quadric.freedom, 1));
            const double cut = (adapts ? own : CUT * std::max(noise, 0.5 * quadric.scatter)) + 1e-7;
            inliers.clear();
            for (int j = 0; j < count; ++j)
                if (std::abs(quadric.residual(offsets[j])) < cut) inliers.push_back(offsets[j]);
            if (int(inliers.size()) == size) return size;
        }
    }
};

}  // namespace hpcms
