// The least-squares polynomial of one patch, with a ridge that keeps it tame where the patch has no sites.
#pragma once

#include <numeric>

#include "linalg/footprint_systems.hpp"
#include "patches/chebyshev_blocks.hpp"

namespace hpcms {

// The least ridge for each site: a few hundred times the rounding error of the Gram matrix.
constexpr double LEAST_RIDGE = 1e-13;
// A coefficient is expected to be this many times the amplitude that its degree has on the sites. The sites
// fill only part of the box, which hides more of each higher degree; the exponent allows for that.
constexpr double PRIOR_WIDTH = 2, PRIOR_GROWTH = 0.1;
// The norm of a correction's coefficients bounds it in gaps. It may be this many times the misfit that it
// corrects, and more once it lowers that misfit by more than CONVINCING: only a true correction can do that.
constexpr double LARGEST_GROWTH = 2, CONVINCING = 20;
constexpr double LARGEST_OVER_VARIATION = 6;  // in no case may it dwarf both the values and the parent
constexpr double STIFFER = 30;  // the factor on the ridge after a failed attempt; few attempts are then needed
constexpr int ATTEMPTS = 14;    // by then the ridge outweighs the sites
// A term with a smaller mean square of its own nearly vanishes on the sites, and only the prior can settle it.
constexpr double WELL_POSED = 1e-7;
// Sites in one cell of a lattice, which is finer than the highest degree can resolve, count as one place.
constexpr Index CELLS_PER_DEGREE = 4;
// The sites determine a term if its pivot is this many times its ridge. A fit needs some more places than those.
constexpr double TOLD = 100, PLACES_PER_TERM = 1.3;

class PatchFit {
    Polynomials space;
    AxisTables tables, doubled;
    std::vector<Index> places, degrees, in_cube;
    std::vector<double> sums, moments, misfit, products, solution, ridge, cube;
    Scratch gram, plain, damped;
    const double *box = nullptr, *points = nullptr;
    Index count = 0;
    bool is_overdetermined = false;

  public:
    explicit PatchFit(Polynomials space)
        : space(space), tables(space.dim, space.degree), doubled(space.dim, 2 * space.degree),
          places(tables.places_in(space)), degrees(space.size), in_cube(space.size), products(space.size),
          solution(space.size), ridge(space.size), cube(std::pow(space.degree + 1, space.dim)) {
        for (Index a = 0; a < space.size; ++a)
            for (int k = 0; k < space.dim; ++k) {
                degrees[a] += space.exponents[a * space.dim + k];
                in_cube[a] = in_cube[a] * (space.degree + 1) + space.exponents[a * space.dim + k];
            }
    }

    // Takes the sites of the next patch, and factors their Gram matrix.
    inline void set_sites(const double* new_box, const double* new_points, Index new_count) {
        box = new_box, points = new_points, count = new_count;
        assemble_gram();
        std::fill(ridge.begin(), ridge.end(), LEAST_RIDGE * count);
        for (int attempt = 0; attempt < ATTEMPTS && !factor(plain); ++attempt)
            for (double& entry : ridge) entry *= STIFFER;
        is_overdetermined = has_places_to_spare();
    }

    // Writes, for each degree, the least mean square of a new term's part that the earlier terms lack.
    inline void least_pivots(double* out) {
        std::fill_n(out, space.degree + 1, 1.0);
        for (Index a = 0; a < space.size; ++a) {
            const double pivot = plain.all().row(a)[a];
            out[degrees[a]] = std::min(out[degrees[a]], pivot * pivot / count);
        }
    }

    // Writes, for each degree, the sum of the squared residuals of the fit up to that degree.
    inline void residuals_by_degree(const double* values, Index stride, double* out) {
        start_from(nullptr, values, stride);
        std::vector<double> energies(space.degree + 1);
        double left = plain_fit(energies.data());
        for (int n = space.degree; n >= 0; left += energies[n--]) out[n] = left;
    }

    inline void set_parent(const double* parent_box) { space.restrict_axes(box, parent_box); }

    // Fits one column. It is a correction to the parent's polynomial, unless the mean is a better start.
    // Where the sites cannot check a correction, the parent stays.
    inline void fit(const double* values, Index stride, const double* parent, double* out) {
        std::fill_n(out, space.size, 0.0);
        const double about_mean = start_from(nullptr, values, stride);
        if (parent) restrict(parent, out);
        if (parent && !is_overdetermined) return;
        if (!parent || !(start_from(out, values, stride) < about_mean)) {
            std::fill_n(out, space.size, 0.0);
            out[0] = mean_of(values, stride);
            start_from(out, values, stride);
        }
        if (tame_fit(about_mean / count + Matrix(out + 1, 1, space.size - 1).sum_of_squares()))
            for (Index a = 0; a < space.size; ++a) out[a] += solution[a];
    }

  private:
    template <class Body>
    inline void each_block(AxisTables& of, Body body) {
        for (Index first = 0; first < count; first += BLOCK) {
            of.fill(box, points + first * space.dim, std::min(BLOCK, count - first));
            body(first);
        }
    }

    // Writes the parent's series on this patch's box, changing one axis at a time in a cube of coefficients.
    inline void restrict(const double* parent, double* out) {
        const Index side = space.degree + 1;
        for (Index a = 0; a < space.size; ++a) out[a] = parent[a];
        for (Index k = space.dim - 1, step = 1; k >= 0; --k, step *= side) {
            for (Index a = 0; a < space.size; ++a) cube[in_cube[a]] = out[a];
            for (Index a = 0; a < space.size; ++a) {
                const Index own = space.exponents[a * space.dim + k];
                const double* factors = &space.factors[(k * side + own) * side + own];
                out[a] = 0;
                for (Index n = 0; n <= space.degree - degrees[a]; ++n) out[a] += factors[n] * cube[in_cube[a] + n * step];
            }
        }
    }

    inline double lanes_sum(Index term) const {
        return std::accumulate(&sums[term * QUAD], &sums[term * QUAD] + QUAD, 0.0);
    }

    // Since 2 T_a T_b = T_(a+b) + T_|a-b|, the moments up to twice the degree give all entries.
    inline void assemble_gram() {
        const Index side = doubled.degree + 1;
        Index terms = 0;
        doubled.each_line([&](int, int, int length) { terms += length; });
        sums.assign(terms * QUAD, 0.0);
        double ones[BLOCK];
        std::fill_n(ones, BLOCK, 1.0 / (1 << AXES));
        each_block(doubled, [&](Index) { doubled.add_moments(ones, sums.data()); });
        moments.resize(space.dim == 3 ? side * side * side : side * side);
        terms = 0;
        doubled.each_line([&](int a, int b, int length) {
            for (int c = 0; c < length; ++c) moments[(a * side + b) * side + c] = lanes_sum(terms++);
        });

        // Terms that differ only along the last axis share a line of sums over the other axes.
        const Matrix out = gram.shape(space.size, space.size);
        std::vector<double> line(side);
        const Index* row = places.data();
        tables.each_line([&](int a, int b, int length) {
            const Index* column = places.data();
            tables.each_line([&](int other_a, int other_b, int other_length) {
                if (column <= row) {
                    std::fill(line.begin(), line.end(), 0.0);
                    for (int first : {a + other_a, std::abs(a - other_a)})
                        for (int second : {b + other_b, std::abs(b - other_b)})
                            for (int c = 0; c < length + other_length - 1; ++c)
                                line[c] += moments[(first * side + second) * side + c];
                    for (int c = 0; c < length; ++c)
                        for (int d = 0; d < other_length; ++d)
                            out.row(std::max(row[c], column[d]))[std::min(row[c], column[d])] =
                                line[c + d] + line[std::abs(c - d)];
                }
                column += other_length;
            });
            row += length;
        });
    }

    // Tells whether the sites lie at clearly more places than they determine terms. Else a small residual is no merit.
    inline bool has_places_to_spare() {
        const Index cells = CELLS_PER_DEGREE * space.degree;
        std::vector<bool> is_taken(std::pow(cells, space.dim));
        Index places = 0, terms = 0;
        for (Index i = 0; i < count; ++i) {
            Index cell = 0;
            for (int k = 0; k < space.dim; ++k) {
                const double side = box[space.dim + k] - box[k], share = (points[i * space.dim + k] - box[k]) / side;
                cell = cell * cells + (side > 0 ? std::clamp<Index>(share * cells, 0, cells - 1) : 0);
            }
            places += !is_taken[cell];
            is_taken[cell] = true;
        }
        for (Index a = 0; a < space.size; ++a) terms += std::pow(plain.all().row(a)[a], 2) > TOLD * ridge[a];
        return places >= PLACES_PER_TERM * terms;
    }

    inline bool is_well_posed() {
        for (Index a = 0; a < space.size; ++a)
            if (std::pow(plain.all().row(a)[a], 2) < WELL_POSED * count) return false;
        return true;
    }

    inline bool factor(Scratch& into) {
        const Matrix out = into.shape(space.size, space.size);
        out.assign(gram.all());
        for (Index a = 0; a < space.size; ++a) out.row(a)[a] += ridge[a];
        return cholesky_small(out) > 0;
    }

    // The factor is mirrored, so both substitutions run along its rows.
    inline void forward(Matrix factor) {
        solution = products;
        for (Index a = 0; a < space.size; ++a) {
            const double *row = factor.row(a), value = solution[a] /= row[a];
#pragma omp simd
            for (Index b = a + 1; b < space.size; ++b) solution[b] -= value * row[b];
        }
    }
    inline void backward(Matrix factor) {
        for (Index a = space.size - 1; a >= 0; --a) {
            const double *row = factor.row(a), value = solution[a] /= row[a];
#pragma omp simd
            for (Index b = 0; b < a; ++b) solution[b] -= value * row[b];
        }
    }

    inline double mean_of(const double* values, Index stride) const {
        double sum = 0;
        for (Index i = 0; i < count; ++i) sum += values[i * stride];
        return sum / count;
    }

    // Sets the misfit of a polynomial, or else of the mean, and returns its sum of squares.
    inline double start_from(const double* coefficients, const double* values, Index stride) {
        misfit.assign(count + BLOCK, 0.0);
        const double mean = coefficients ? 0 : mean_of(values, stride);
        if (coefficients) each_block(tables, [&](Index first) { tables.sum(coefficients, places.data(), &misfit[first]); });
        for (Index i = 0; i < count; ++i) misfit[i] = values[i * stride] - mean - misfit[i];
        return Matrix(misfit.data(), 1, count).sum_of_squares();
    }

    // Fits the misfit. Adds up the squares that each degree explains, and returns those that are left.
    inline double plain_fit(double* energies) {
        sums.assign(space.size * QUAD, 0.0);
        each_block(tables, [&](Index first) { tables.add_moments(&misfit[first], sums.data()); });
        for (Index term = 0; term < space.size; ++term) products[places[term]] = lanes_sum(term);
        forward(plain.all());
        for (Index a = 0; a < space.size; ++a) energies[degrees[a]] += solution[a] * solution[a];
        backward(plain.all());
        double left = 0, fitted[BLOCK];
        each_block(tables, [&](Index first) {
            tables.sum(solution.data(), places.data(), fitted);
            for (Index i = 0; i < BLOCK; ++i) left += (misfit[first + i] - fitted[i]) * (misfit[first + i] - fitted[i]);
        });
        return left;
    }

    // Takes a sound plain fit as it is. Else it is damped by empirical Bayes: its residual is the noise, and
    // its spectrum the prior. `variation` is the square of how far the values and the start stray from their means.
    inline bool tame_fit(double variation) {
        std::vector<double> variances(space.degree + 1), terms(space.degree + 1);
        const double noise = plain_fit(variances.data()) / std::max<Index>(count - space.size, 1);
        const double whole = Matrix(misfit.data(), 1, count).sum_of_squares() / count;
        if (!(whole > 1e-60)) return false;
        double assumed = std::max(noise, 1e-16 * whole);
        auto is_tame = [&] {
            const double size = Matrix(solution.data(), 1, space.size).sum_of_squares();
            const double growth = LARGEST_GROWTH * std::max(1.0, whole / assumed / (CONVINCING * CONVINCING));
            return size <= growth * growth * whole && size <= std::pow(LARGEST_OVER_VARIATION, 2) * variation;
        };
        if (is_well_posed() && is_tame()) return true;

        for (Index degree : degrees) ++terms[degree];
        double highest = std::max(noise / count, 1e-32 * whole);
        for (int n = space.degree; n >= 0; --n) {
            highest = std::max(highest, variances[n] / (terms[n] * count));
            variances[n] = PRIOR_WIDTH * PRIOR_WIDTH * highest * std::pow(whole / highest, PRIOR_GROWTH);
        }
        // Clustered sites hide the noise. The coefficients then outgrow their prior, and the ridge must rise.
        for (int attempt = 0; attempt < ATTEMPTS; ++attempt, assumed *= STIFFER) {
            for (Index a = 0; a < space.size; ++a) ridge[a] = assumed / variances[degrees[a]] + LEAST_RIDGE * count;
            if (!factor(damped)) continue;
            forward(damped.all());
            backward(damped.all());
            if (is_tame()) return true;
        }
        return false;
    }
};

// `values` has a row for each site, `parent` and `out` one for each column. A root has no parent.
VECTORISED void fit_patch(PatchFit& fit, const double* box, Matrix points, Matrix values, const double* parent_box,
                          Matrix parent, Matrix out) {
    fit.set_sites(box, points.data, points.height);
    if (parent_box) fit.set_parent(parent_box);
    for (Index column = 0; column < values.width; ++column)
        fit.fit(values.data + column, values.stride, parent_box ? parent.row(column) : nullptr, out.row(column));
}

// `residuals` has a row for each column, and like `pivots` an entry for each degree.
VECTORISED void judge_patch(PatchFit& fit, const double* box, Matrix points, Matrix values, double* pivots,
                            Matrix residuals) {
    fit.set_sites(box, points.data, points.height);
    fit.least_pivots(pivots);
    for (Index column = 0; column < values.width; ++column)
        fit.residuals_by_degree(values.data + column, values.stride, residuals.row(column));
}

}  // namespace hpcms
