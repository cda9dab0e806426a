// The weights of a partition of unity on a lattice, and their products with the patches' polynomials.
#pragma once

#include "patches/chebyshev_blocks.hpp"

namespace hpcms {

// Stored models rely on these three. A cell's weight falls from 1 to 0 within RAMP of its side on either side
// of a face. It fades out between PLATEAU and the edge of the polynomial's box, in the box's coordinate. The
// root instead levels off there, and fades out from the edge to ROOT_REACH.
constexpr double RAMP = 0.1, PLATEAU = 0.88, ROOT_REACH = 4;

// A function of one coordinate, with its derivative.
struct Sloped {
    double value, slope;
};

// Falls from 1 at |t| = from to 0 at |t| = to, with two continuous derivatives.
inline Sloped falling(double t, double from, double to) {
    const double scale = 1 / (to - from), u = std::min(std::max((to - std::abs(t)) * scale, 0.0), 1.0);
    return {u * u * u * (10 + u * (6 * u - 15)), std::copysign(30 * scale * u * u * (1 - u) * (1 - u), -t)};
}

// Equals t on the plateau, and comes to rest at ±1, with two continuous derivatives.
inline Sloped levelling(double t) {
    const double width = 2 * (1 - PLATEAU), u = std::min(std::max((std::abs(t) - PLATEAU) / width, 0.0), 1.0);
    const double size = std::min(std::abs(t), PLATEAU) + width * (u - u * u * u * (1 - u / 2));
    return {std::copysign(size, t), 1 - u * u * (3 - 2 * u)};
}

struct PatchSum {
    AxisTables tables;
    std::vector<Index> places;
    int axis;  // of the derivative, or -1 for the values

    PatchSum(Polynomials space, int axis)
        : tables(space.dim, space.degree), places(tables.places_in(space)), axis(axis) {}

    // Writes the box outside which a patch has no weight. A root has no centre.
    void support(const double* centre, double side, const double* box, double* out) const {
        for (int dim = tables.dim, k = 0; k < dim; ++k) {
            const double beyond = (ROOT_REACH - 1) / 2 * (box[dim + k] - box[k]), reach = (0.5 + RAMP) * side;
            out[k] = centre ? std::max(box[k], centre[k] - reach) : box[k] - beyond;
            out[dim + k] = centre ? std::min(box[dim + k], centre[k] + reach) : box[dim + k] + beyond;
        }
    }

    inline void tabulate(int k, const double* x, const double* centre, double side, const double* box) {
        const double lower = box[k], scale = 2 / (box[tables.dim + k] - lower), per_side = 1 / side;
        double t[BLOCK], t_slope[BLOCK], weight[BLOCK], weight_slope[BLOCK];
        if (centre) {
            const double middle = centre[k];
#pragma omp simd
            for (Index i = 0; i < BLOCK; ++i) {
                t[i] = (x[i] - lower) * scale - 1, t_slope[i] = scale;
                const Sloped fade = falling(t[i], PLATEAU, 1);
                const Sloped ramp = falling((x[i] - middle) * per_side, 0.5 - RAMP, 0.5 + RAMP);
                weight[i] = fade.value * ramp.value;
                weight_slope[i] = scale * fade.slope * ramp.value + per_side * fade.value * ramp.slope;
            }
        } else {
#pragma omp simd
            for (Index i = 0; i < BLOCK; ++i) {
                const double straight = (x[i] - lower) * scale - 1;
                const Sloped fade = falling(straight, 1, ROOT_REACH), bent = levelling(straight);
                t[i] = bent.value, t_slope[i] = scale * bent.slope;
                weight[i] = fade.value, weight_slope[i] = scale * fade.slope;
            }
        }
        tables.fill(k, t, weight);
        if (k == axis) tables.differentiate(k, t, t_slope, weight_slope);
    }
};

// Adds a patch's weight to `weights`, and the weight times its polynomials to `sums`, at the given rows.
VECTORISED void add_patch(PatchSum& sum, const double* centre, double side, const double* box, Matrix coefficients,
                          const double* points, const Index* rows, Index count, double* weights, Matrix sums) {
    AxisTables& tables = sum.tables;
    double x[BLOCK], found[BLOCK];
    for (; count > 0; rows += BLOCK, count -= BLOCK) {
        const Index size = std::min(BLOCK, count);
        for (int k = 0; k < tables.dim; ++k) {
            for (Index i = 0; i < BLOCK; ++i) x[i] = points[rows[std::min(i, size - 1)] * tables.dim + k];
            sum.tabulate(k, x, centre, side, box);
        }
        const double *first = tables.row(0, 0), *second = tables.row(1, 0), *third = tables.row(2, 0);
        for (Index i = 0; i < size; ++i) weights[rows[i]] += first[i] * second[i] * third[i];
        for (Index column = 0; column < sums.width; ++column) {
            tables.sum(coefficients.row(column), sum.places.data(), found);
            for (Index i = 0; i < size; ++i) sums.row(rows[i])[column] += found[i];
        }
    }
}

}  // namespace hpcms
