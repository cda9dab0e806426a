// The weights of moving least squares (MLS) and of Shepard's method, with their gradients. The polynomials
// use only the directions that each neighbourhood resolves.
#pragma once

#include "quasi/principal_axes.hpp"

namespace hpcms {

// A view of the Python class `Stencils`: row r has the entries in [begins[r], ends[r]).
struct Stencils {
    Index count;
    const Index* begins;
    const Index* ends;
    const Index* columns;
    const double* weights;
};

struct Weighting {
    int dim;
    int degree;
    double growth;
    double full_weight;  // a row whose kernel values sum to less gets a share below 1
    double flatness;  // see PrincipalAxes; with 0, all directions count as resolved
    double reach;
    double support;
};

// A blend is fitted in two places. Cloned by themselves, its steps are compiled only once.
VECTORISED void find_axes(PrincipalAxes& axes, const Neighbourhood& near) { axes.find(near); }

VECTORISED void fit_resolved(LocalFit& local, const Neighbourhood& near, int degree) {
    local.fit(near, degree, [](Spread) { return true; });
}

// One row's MLS weights: a blend of the fits in its leading principal axes, by the shares of those axes.
class ResolvedFit {
    static constexpr double STEP = 1e-5;  // relative step of central differences: about the cube root of eps

    Weighting options;
    LocalFit local;
    PrincipalAxes axes;
    Neighbourhood near{};
    bool is_plain = true;
    double narrowest = 1;  // the least standard deviation along an axis in use
    std::vector<int> degrees;  // the degree that the fit has reached, for each number of axes
    std::vector<double> offsets, projected, blend, slopes, moved_offsets, moved_weights, moved_kernel;

  public:
    const double* kernel = nullptr;  // the MLS weights divided by the kernel's values
    bool is_lowered = false;

    explicit ResolvedFit(Weighting options)
        : options(options), local(options.dim, options.degree, options.growth, options.flatness / 4),
          axes(options.dim, options.flatness, options.reach, options.support), degrees(options.dim + 1) {}

    inline void fit(const double* x, const double* points, const Index* neighbours, const double* w, Index count, double total) {
        const int dim = options.dim;
        offsets.resize(dim * count);
        double largest = 0, *all = offsets.data();
        for (int k = 0; k < dim; ++k) {
            const double origin = x[k];
            for (Index i = 0; i < count; ++i) all[k * count + i] = points[neighbours[i] * dim + k] - origin;
        }
#pragma omp simd reduction(max : largest)
        for (Index i = 0; i < dim * count; ++i) largest = std::max(largest, std::abs(all[i]));
        const double scale = largest > 0 ? 1 / largest : 1;
        for (double& offset : offsets) offset *= scale;
        near = {dim, count, offsets.data(), w, total, scale};
        std::fill(degrees.begin(), degrees.end(), -1);
        const auto is_resolved = [this](Spread spread) {
            return !(options.flatness > 0) || axes.are_clearly_resolved(near, spread);
        };
        if (local.fit(near, -1, is_resolved)) {
            degrees[dim] = local.degree_used, is_lowered = local.is_lowered, is_plain = local.is_plain;
            narrowest = options.flatness;
            kernel = is_plain ? local.kernel.data() : (blend = local.kernel).data();  // differences reuse `local`
            return;
        }
        is_lowered = fit_blend(near, blend);
        is_plain = axes.shares[dim - 1] == 1 && local.is_plain;
        narrowest = 1;
        for (int k = 0; k < dim && axes.shares[k] > 0; ++k) narrowest = axes.deviations[k];
        kernel = blend.data();
    }

    // Writes the weights' derivatives along an axis, given the radial ones of w. Returns the derivative of Σ
    // w.
    inline double differentiate(int axis, const double* radial, double* out) {
        const Index count = near.count;
        slopes.resize(count);
        double total_slope = 0, sizes = 0;
        for (Index i = 0; i < count; ++i) {
            double distance2 = 0;
            for (int k = 0; k < options.dim; ++k) distance2 += offsets[k * count + i] * offsets[k * count + i];
            slopes[i] = distance2 > 0 ? -radial[i] * offsets[axis * count + i] / std::sqrt(distance2) : 0;
            total_slope += slopes[i], sizes += std::abs(slopes[i]);
        }
        if (is_plain) {
            local.differentiate(axis, slopes.data(), out);
            return total_slope;
        }
        // The axes and their shares also move with x, which central differences take into account.
        const double step = STEP / (near.scale / narrowest + sizes / near.total);
        std::fill_n(out, count, 0.0);
        for (const double move : {step, -step}) {
            moved_offsets = offsets, moved_weights.resize(count);
            Neighbourhood moved{options.dim, count, moved_offsets.data(), moved_weights.data(), 0, near.scale};
            for (Index i = 0; i < count; ++i) {
                moved_offsets[axis * count + i] -= move * near.scale;
                moved.total += moved_weights[i] = std::max(near.weights[i] + move * slopes[i], 0.0);
            }
            fit_blend(moved, moved_kernel);
            for (Index i = 0; i < count; ++i) out[i] += moved_weights[i] * moved_kernel[i] / (2 * move);
        }
        // Rounding must not give a constant a slope.
        const double drift = std::accumulate(out, out + count, 0.0);
        add_multiple(-drift / near.total, near.weights, out, count);
        return total_slope;
    }

  private:
    // Writes the blended fit's kernel, and returns whether the degree fell.
    inline bool fit_blend(const Neighbourhood& whole, std::vector<double>& out) {
        const int dim = options.dim;
        find_axes(axes, whole);
        out.assign(whole.count, (1 - axes.shares[0]) / whole.total);
        bool has_fallen = axes.shares[0] < 1;
        for (int used = 1; used <= dim; ++used) {
            const double share = axes.shares[used - 1] - (used < dim ? axes.shares[used] : 0);
            if (!(share > 0)) continue;
            Neighbourhood part = whole;
            if (used < dim) {
                axes.project(whole, used, projected);
                part.dim = used, part.offsets = projected.data();
            }
            fit_resolved(local, part, degrees[used]);
            degrees[used] = local.degree_used, has_fallen |= local.is_lowered;
            add_multiple(share, local.kernel.data(), out.data(), whole.count);
        }
        return has_fallen;
    }
};

constexpr double NO_WEIGHT = 1e-200;  // a smaller sum counts as 0, so that its reciprocal cannot overflow

// A row's share is 1 - deficit², which falls smoothly to 0 with the sum of its kernel values.
inline double deficit_of(double total, double full_weight) { return total < full_weight ? 1 - total / full_weight : 0; }

// Turns each row's kernel values, which `weights` holds, into weights that sum to 1. Given their
// radial derivatives, row k of `gradients` gets the derivatives of share times weight along axis k.
// Returns how many rows fell to a lower degree.
VECTORISED Index weigh_rows(Weighting options, Stencils rows, const double* targets, const double* points,
                            double* weights, double* shares, const double* radial, double* gradients,
                            Index stride) {
    ResolvedFit local(options);
    Index lowered = 0;
    for (Index r = 0; r < rows.count; ++r) {
        const Index first = rows.begins[r], count = rows.ends[r] - first;
        double* w = weights + first;
        double total = 0;
#pragma omp simd reduction(+ : total)
        for (Index i = 0; i < count; ++i) total += w[i];
        if (!(total > NO_WEIGHT)) {  // all neighbours are on the support's very edge
            std::fill_n(w, count, 1.0 / count);
            shares[r] = 0;
            continue;
        }
        const double deficit = deficit_of(total, options.full_weight);
        shares[r] = 1 - deficit * deficit;
        if (!options.degree && !gradients) {
            for (Index i = 0; i < count; ++i) w[i] *= 1 / total;
            continue;
        }
        local.fit(targets + r * options.dim, points, rows.columns + first, w, count, total);
        lowered += local.is_lowered;
        for (int k = 0; gradients && k < options.dim; ++k) {
            double* out = gradients + k * stride + first;
            const double total_slope = local.differentiate(k, radial + first, out);
            const double share_slope = deficit > 0 ? 2 * deficit * total_slope / options.full_weight : 0;
            for (Index i = 0; i < count; ++i) out[i] = shares[r] * out[i] + share_slope * w[i] * local.kernel[i];
        }
        for (Index i = 0; i < count; ++i) w[i] *= local.kernel[i];
    }
    return lowered;
}

// Adds Shepard's quotients. A row of `sums` has `width` weighted sums and then the sum of the weights.
inline void add_shepard(const double* sums, Index count, Index width, double full_weight, double* out) {
    for (Index r = 0; r < count; ++r, sums += width + 1, out += width) {
        const double total = sums[width], deficit = deficit_of(total, full_weight);
        if (total > NO_WEIGHT)
            for (Index k = 0; k < width; ++k) out[k] += (1 - deficit * deficit) * (sums[k] / total);
    }
}

VECTORISED void sum_rows(Stencils rows, const double* values, Index width, double* out) {
    for (Index r = 0; r < rows.count; ++r)
        for (Index i = rows.begins[r]; i < rows.ends[r]; ++i)
            add_multiple(rows.weights[i], values + rows.columns[i] * width, out + r * width, width);
}

}  // namespace hpcms
