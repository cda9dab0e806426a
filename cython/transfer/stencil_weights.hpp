// The rows of a transfer matrix: each target's weights on its neighbours, and how good they are.
#pragma once

#include <array>
#include <cstdint>

#include "transfer/convex_weights.hpp"
#include "transfer/local_frame.hpp"

namespace hpcms {

struct StencilInput {
    int dim, degree, mesh_tangents;
    bool is_convex;
    double most_amplification;  // the degree falls until the sum of absolute weights is below this
    const Index* usual_sizes;  // of a stencil, for each number of tangential axes
    Index count;
    const double* targets;
    const double* metrics;  // a matrix for each target, or null
    const Index* starts;  // the neighbours, in CSR format
    const Index* members;
    const double* points;
    const Index* numbers;  // the points' global numbers
};

// The arrays of the Python class `Stencils`.
struct StencilOutput {
    Index *starts, *sites;
    double* weights;
    Index *degrees, *tangents, *nearest, *is_slab;
    double *amplifications, *distances, *spreads, *defects;
};

// A stencil takes these steps in several places. Cloned by themselves, they are compiled only once.
VECTORISED Samples sample_frame(LocalFrame& frame, const double* offsets, Index kept, bool widens_slabs) {
    return frame.sample(offsets, kept, widens_slabs);
}

VECTORISED void factor_fit(PolynomialFit& fit, const Monomials& space, const Samples& samples, bool uses_normals) {
    fit.factor(space, samples, uses_normals);
}

class StencilBuilder {
    // A thin axis belongs to a volume if this share of its variance is no smooth function of the other axes.
    // Layers or noise leave a third or more, and the height of a surface that the points resolve far less.
    static constexpr double ROUGH = 0.04;
    static constexpr double COINCIDENT = 1e-15;  // relative to the coordinates: a few units of rounding

    const StencilInput in;
    LocalFrame frame;
    PolynomialFit fit;
    ConvexWeights convex;
    std::map<std::array<int, 2>, Monomials> spaces;
    std::vector<Index> members;
    std::vector<double> plain_offsets, mapped_offsets, distances2, weights;
    const double* offsets = nullptr;
    Index count = 0, stride = 0;

  public:
    explicit StencilBuilder(const StencilInput& in) : in(in), frame(in.dim) {}

    inline void build(Index row, const StencilOutput& out) {
        gather(row);
        const Index nearest = std::min_element(distances2.begin(), distances2.begin() + count) - distances2.begin();
        out.nearest[row] = members[nearest], out.distances[row] = std::sqrt(distances2[nearest]);
        weights.assign(stride, 0.0);
        if (coincides(row, nearest)) {
            weights[nearest] = 1;
            out.degrees[row] = in.degree, out.tangents[row] = out.is_slab[row] = 0;
            out.spreads[row] = out.distances[row] = 0;
        } else {
            frame.find(offsets, count, stride);
            out.degrees[row] = weigh(in.targets + row * in.dim, nearest);
            out.tangents[row] = frame.tangents, out.is_slab[row] = frame.is_slab(), out.spreads[row] = frame.spread;
        }
        store(row, out);
    }

  private:
    // Sorting by global number makes every sum, and so every decision, the same on any number of ranks.
    inline void gather(Index row) {
        const int dim = in.dim;
        members.assign(in.members + in.starts[row], in.members + in.starts[row + 1]);
        const auto is_earlier = [this](Index a, Index b) { return in.numbers[a] < in.numbers[b]; };
        if (!std::is_sorted(members.begin(), members.end(), is_earlier))
            std::sort(members.begin(), members.end(), is_earlier);
        count = members.size(), stride = padded(count, 2 * QUAD);
        plain_offsets.assign(dim * stride, 0.0), distances2.assign(stride, 0.0);
        for (int k = 0; k < dim; ++k) {
            const double origin = in.targets[row * dim + k];
            for (Index i = 0; i < count; ++i) plain_offsets[k * stride + i] = in.points[members[i] * dim + k] - origin;
        }
        offsets = plain_offsets.data();
        if (in.metrics) {
            const double* metric = in.metrics + row * dim * dim;
            mapped_offsets.assign(dim * stride, 0.0);
            for (int k = 0; k < dim; ++k)
                for (int j = 0; j < dim; ++j)
                    add_multiple(metric[k * dim + j], offsets + j * stride, &mapped_offsets[k * stride], stride);
            offsets = mapped_offsets.data();
        }
        for (int k = 0; k < dim; ++k)
            for (Index i = 0; i < stride; ++i) distances2[i] += offsets[k * stride + i] * offsets[k * stride + i];
    }

    inline bool coincides(Index row, Index member) const {
        for (int k = 0; k < in.dim; ++k)
            if (std::abs(plain_offsets[k * stride + member]) > COINCIDENT * std::abs(in.targets[row * in.dim + k]))
                return false;
        return true;
    }

    // A polynomial needs coordinates of like size, but the nearest point of a hull needs the true distances.
    inline Samples sample(Index kept) { return sample_frame(frame, offsets, kept, !in.is_convex); }

    // A sheet with fewer axes than the mesh keeps its defect, which shows that it needs other sites.
    inline void factor(int degree, const Samples& samples) {
        factor_fit(fit, space_of(degree), samples, frame.tangents >= in.mesh_tangents);
    }

    NOT_CLONED const Monomials& space_of(int degree) {
        return spaces.try_emplace({frame.tangents, degree}, frame.tangents, frame.normals(), degree).first->second;
    }

    // Sets the weights, and returns the degree that they reproduce along the tangential axes.
    inline int weigh(const double* target, Index nearest) {
        if (frame.tangents) {
            Samples samples = sample(count);
            int factored = find_slab(samples, nearest, frame.noise(std::sqrt(dot(target, target, in.dim))));
            if (in.is_convex) return convex.find(frame.tangents, samples.coordinates, stride, count, weights.data());
            // On a line or a sheet within the mesh, all these points would reach much too far.
            if (frame.tangents < in.mesh_tangents) samples = sample(in.usual_sizes[frame.tangents]), factored = 0;
            for (int degree = in.degree; degree; --degree) {
                if (degree != factored) factor(factored = degree, samples);
                if (fit.write_weights(weights.data()) && amplification() <= in.most_amplification && !strays(nearest)) {
                    weights[nearest] += 1 - std::accumulate(weights.begin(), weights.end(), 0.0);
                    return fit.carried;
                }
            }
        }
        weights.assign(stride, 0.0), weights[nearest] = 1;
        return 0;
    }

    // Makes those thin axes tangential across which there are layers or scattered points, and not one surface.
    // Returns the degree for which `fit` is left factored, or 0.
    inline int find_slab(Samples& samples, Index nearest, double noise) {
        const int degree = std::max(in.degree, 2);  // curvature must not pass for roughness
        int factored = 0;
        const auto is_rough = [&](int normal) {
            if (!frame.is_thick(normal)) return false;
            if (in.degree < 2 && 2 * count < (frame.tangents + 1) * (frame.tangents + 2)) return false;
            if (!factored) factor(factored = degree, samples);
            return fit.unexplained(normal) > ROUGH;
        };
        for (int normal = 0; normal < frame.normals(); ++normal)
            if (frame.may_be_slab(normal, noise) && (frame.is_stacked(normal, nearest, noise) || is_rough(normal))) {
                frame.make_tangential(normal);
                samples = sample(count), factored = 0, normal = -1;
            }
        return factored;
    }

    // Returns whether a sheet has been extrapolated to a place much farther from the target than its nearest point.
    inline bool strays(Index nearest) const {
        double gap2 = 0;
        for (int k = 0; frame.normals() && k < in.dim; ++k)
            gap2 += std::pow(dot(weights.data(), offsets + k * stride, stride), 2);
        return gap2 > 2 * distances2[nearest];
    }

    inline double amplification() const {
        double sum = 0;
#pragma omp simd reduction(+ : sum)
        for (Index i = 0; i < stride; ++i) sum += std::abs(weights[i]);
        return sum;
    }

    inline void store(Index row, const StencilOutput& out) {
        out.amplifications[row] = amplification();
        for (int k = 0; k < in.dim; ++k)
            out.defects[row * in.dim + k] = -dot(weights.data(), &plain_offsets[k * stride], stride);
        Index end = out.starts[row];
        for (Index i = 0; i < count; ++i) {
            out.sites[end] = in.numbers[members[i]], out.weights[end] = weights[i];
            end += weights[i] != 0;
        }
        out.starts[row + 1] = end;
    }
};

VECTORISED void build_stencils(const StencilInput& in, const StencilOutput& out) {
    StencilBuilder builder(in);
    out.starts[0] = 0;
    for (Index row = 0; row < in.count; ++row) builder.build(row, out);
}

}  // namespace hpcms
