// A least-squares quadric through some of a point's neighbours, as a height over their principal plane.
#pragma once

#include <array>

#include "common/small_algebra.hpp"

namespace hpcms {

using Vector3 = std::array<double, 3>;

inline double dot3(const Vector3& a, const Vector3& b) { return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]; }

inline Vector3 cross3(const Vector3& a, const Vector3& b) {
    return {a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]};
}

inline Vector3 scaled3(const Vector3& a, double factor) { return {factor * a[0], factor * a[1], factor * a[2]}; }

// The offsets are those from the point, in units of the neighbourhood's radius.
class Quadric {
    static constexpr int TERMS = 6, PLANE_TERMS = 3;
    static constexpr double LEAST_PIVOT = 1e-6;  // of a term's norm: below it, the points do not determine the term
    using Terms = std::array<double, TERMS>;

    std::vector<double> vectors;
    std::vector<int> order = {0, 1, 2};
    Vector3 frame[3];
    double factor[TERMS][TERMS];  // Cholesky's, with reciprocal pivots, which are 0 for terms that are left out
    Terms components, coefficients;  // in the orthonormal and in the monomial basis

    Terms terms_at(const Vector3& offset) const {
        const double x = dot3(offset, frame[0]), y = dot3(offset, frame[1]);
        return {1, x, y, x * x, x * y, y * y};
    }

    Terms forward_substituted(Terms right) const {
        for (int a = 0; a < TERMS; ++a) {
            for (int b = 0; b < a; ++b) right[a] -= factor[a][b] * right[b];
            right[a] *= factor[a][a];
        }
        return right;
    }

    void back_substitute() {
        coefficients = components;
        for (int a = TERMS - 1; a >= 0; --a) {
            for (int b = a + 1; b < TERMS; ++b) coefficients[a] -= factor[b][a] * coefficients[b];
            coefficients[a] *= factor[a][a];
        }
    }

    void find_frame(const Vector3* offsets, int count) {
        Vector3 mean = {};
        double moments[9] = {};
        for (int j = 0; j < count; ++j)
            for (int a = 0; a < 3; ++a) {
                mean[a] += offsets[j][a];
                for (int b = 0; b < 3; ++b) moments[3 * a + b] += offsets[j][a] * offsets[j][b];
            }
        for (int a = 0; a < 3; ++a)
            for (int b = 0; b < 3; ++b) moments[3 * a + b] = (moments[3 * a + b] - mean[a] * mean[b] / count) / count;
        diagonalise(3, moments, vectors, order);
        for (int a = 0; a < 3; ++a) std::copy_n(&vectors[3 * order[a]], 3, frame[a].begin());
        width = std::sqrt(std::max(moments[4 * order[1]], 0.0));
    }

  public:
    double width;    // the points' standard deviation along their second principal axis
    double scatter;  // the root of their squared residuals' sum over the degrees of freedom
    int freedom;

    void fit(const Vector3* offsets, int count) {
        find_frame(offsets, count);
        fit_in_frame(offsets, count, [](int) { return 1.0; });
    }

    // Keeps the last fit's plane. The scatter is that of unit weights only.
    template <class Weight>
    void fit_in_frame(const Vector3* offsets, int count, Weight weight_of) {
        double gram[TERMS][TERMS] = {}, squares = 0;
        Terms right = {};
        for (int j = 0; j < count; ++j) {
            const Terms terms = terms_at(offsets[j]);
            const double height = dot3(offsets[j], frame[2]), weight = weight_of(j);
            squares += weight * height * height;
            for (int a = 0; a < TERMS; ++a) {
                right[a] += weight * terms[a] * height;
                for (int b = 0; b < TERMS; ++b) gram[a][b] += weight * terms[a] * terms[b];
            }
        }
        // A quadric through hardly more points than it has terms would swing wildly.
        const int wanted = count >= TERMS + 3 ? TERMS : PLANE_TERMS;
        freedom = count;
        for (int a = 0; a < TERMS; ++a)
            for (int b = 0; b <= a; ++b) {
                double rest = gram[a][b];
                for (int c = 0; c < b; ++c) rest -= factor[a][c] * factor[b][c];
                if (b < a) factor[a][b] = rest * factor[b][b];
                else {
                    const bool is_used = a < wanted && rest > LEAST_PIVOT * gram[a][a] + 1e-20;
                    factor[a][a] = is_used ? 1 / std::sqrt(rest) : 0;
                    freedom -= is_used;
                }
            }
        components = forward_substituted(right);
        for (const double component : components) squares -= component * component;
        scatter = std::sqrt(std::max(squares, 0.0) / std::max(freedom, 1));
        back_substitute();
    }

    // Shrinks the curvature by as much as noise would explain of it (James and Stein). Returns the share that is left.
    double shrink_curvature(double noise) {
        double squares = 1e-300;
        for (int a = PLANE_TERMS; a < TERMS; ++a) squares += components[a] * components[a];
        const double share = std::max(0.0, 1 - (TERMS - PLANE_TERMS) * noise * noise / squares);
        for (int a = PLANE_TERMS; a < TERMS; ++a) components[a] *= share;
        back_substitute();
        return share;
    }

    double residual(const Vector3& offset) const {
        const Terms terms = terms_at(offset);
        return dot3(offset, frame[2]) - std::inner_product(terms.begin(), terms.end(), coefficients.begin(), 0.0);
    }

    Vector3 normal() const {
        Vector3 slanted;
        for (int a = 0; a < 3; ++a)
            slanted[a] = frame[2][a] - coefficients[1] * frame[0][a] - coefficients[2] * frame[1][a];
        return scaled3(slanted, 1 / std::sqrt(dot3(slanted, slanted)));
    }

    // The point's height over the quadric, along `normal()`.
    double height() const { return -coefficients[0] * dot3(normal(), frame[2]); }
};

}  // namespace hpcms
