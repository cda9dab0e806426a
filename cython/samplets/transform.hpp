// The construction of the samplet basis, and the fast samplet transform and its inverse.
//
// See Harbrecht, Kempf and Multerer, "On quasi-localized dual pairs in reproducing kernel Hilbert spaces",
// Section 5.1: (19) is a cluster's two-scale transform, and (20) the QR factorisation of the moment matrix
// that yields it. Children are numbered before their parents.
#pragma once

#include "samplets/moments.hpp"

namespace hpcms {

// Householder QR of the moments, which have a line for each polynomial. Writes the Qᵀ that makes their
// transpose upper triangular: the functions that it turns into zeros are the samplets. Dependent polynomials
// need no pivoting, because the functions after the last polynomial end as zeros anyway.
inline void find_transform(Lines<double> moments, LineBuffer<double>& work, double* transform) {
    const Index size = moments.width, count = moments.height, offset = padded<double>(count);
    const Lines<double> a = work.shape(size + 1, offset + size);
    with_vectors([=](auto bytes) {
        constexpr int BYTES = decltype(bytes)::value, LANES = BYTES / sizeof(double);
        using Vector = typename VectorOf<double, BYTES>::Type;
        std::fill_n(a.data, size * a.stride, 0.0);
        for (Index i = 0; i < size; ++i) {
            for (Index k = 0; k < count; ++k) a.row(i)[k] = moments.row(k)[i];
            a.row(i)[offset + i] = 1;
        }
        double* normal = a.row(size);
        for (Index k = 0; k < count && size > count; ++k) {
            double largest = 0, norm2 = 0;
            for (Index i = k; i < size; ++i) largest = std::max(largest, std::abs(normal[i] = a.row(i)[k]));
            if (largest == 0) continue;
            for (Index i = k; i < size; ++i) normal[i] /= largest, norm2 += normal[i] * normal[i];
            const double norm = std::copysign(std::sqrt(norm2), normal[k]);
            const double factor = 1 / (norm * (normal[k] += norm));
            for (Index j = k / LANES * LANES; j < a.width; j += LANES) {
                Vector projection = {};
                for (Index i = k; i < size; ++i) projection += normal[i] * *reinterpret_cast<Vector*>(a.row(i) + j);
                projection *= factor;
                for (Index i = k; i < size; ++i) *reinterpret_cast<Vector*>(a.row(i) + j) -= normal[i] * projection;
            }
        }
        for (Index i = 0; i < size; ++i) std::copy_n(a.row(i) + offset, size, transform + i * size);
    });
}

inline void find_transforms(Clusters tree, TwoScale basis, const Polynomials& space, Subtrees subtrees) {
    LineBuffer<double> work;
    const auto transform_of = [&](Index node, Lines<double> inputs) {
        find_transform(inputs, work, const_cast<double*>(basis.transforms.run<double>(node)));
    };
    MomentsPass<double>(tree, basis, space, subtrees).run(transform_of, [](Index, Lines<double>) {});
}

// The operands of a transform. A node's rows of `outputs` start at its slot, and `values` has this rank's points.
struct Signals {
    const Index* slots;
    double *values, *outputs;
    Index width, first_point;
};

// Sets out = a b for a matrix a and rows b and out of any width, without padding.
template <int BYTES>
inline void multiply_signals(Factor<double> a, Index height, Index depth, const double* b, double* out, Index width) {
    constexpr int LANES = BYTES / sizeof(double), ROWS = 4;
    Index column = 0;
    for (; column + LANES <= width; column += LANES)
        for (Index row = 0; row < height; row += ROWS) {
            const auto clamped = [=](int i) { return std::min(row + i, height - 1); };
            Tile<double, BYTES, ROWS, 1> tile;
            tile.template add<1>([=](int i, Index k) { return *a.from(clamped(i), k).data; },
                                 b + column, width, 0, depth);
            tile.store([=](int i) { return out + clamped(i) * width + column; }, false);
        }
    // Each remaining column has several sums under way, so that no addition waits for the one before.
    for (; column < width; ++column)
        for (Index row = 0; row < height; row += ROWS) {
            const double* rows[ROWS];
            double sums[ROWS] = {};
            for (int i = 0; i < ROWS; ++i) rows[i] = a.from(std::min(row + i, height - 1), 0).data;
            for (Index k = 0; k < depth; ++k)
                for (int i = 0; i < ROWS; ++i) sums[i] += rows[i][k * a.step] * b[k * width + column];
            for (int i = 0; i < ROWS; ++i) out[std::min(row + i, height - 1) * width + column] = sums[i];
        }
}

// Transforms the nodes in [first, last).
inline void analyse_nodes(Clusters tree, TwoScale basis, Index first, Index last, Signals s) {
    std::vector<double> joined;
    with_vectors([&](auto bytes) {
        for (Index node = first; node < last; ++node) {
            const Index size = basis.counts[node].inputs;
            const double* inputs;
            if (tree.is_leaf(node)) {
                inputs = s.values + (tree.nodes[node].begin - s.first_point) * s.width;
            } else {
                if (Index(joined.size()) < size * s.width) joined.resize(size * s.width);
                double* end = joined.data();
                for (Index child : tree.nodes[node].children)
                    end = std::copy_n(s.outputs + s.slots[child] * s.width, basis.counts[child].scaling * s.width, end);
                inputs = joined.data();
            }
            multiply_signals<decltype(bytes)::value>({basis.transforms.run<double>(node), size, 1}, size, size, inputs,
                                                     s.outputs + s.slots[node] * s.width, s.width);
        }
    });
}

// Applies the inverse of `analyse_nodes`.
inline void synthesise_nodes(Clusters tree, TwoScale basis, Index first, Index last, Signals s) {
    with_vectors([&](auto bytes) {
        for (Index node = last - 1; node >= first; --node) {
            const Index size = basis.counts[node].inputs;
            Factor<double> transposed(basis.transforms.run<double>(node), 1, size);
            const auto write = [&](Index count, double* out) {
                multiply_signals<decltype(bytes)::value>(transposed, count, size, s.outputs + s.slots[node] * s.width,
                                                         out, s.width);
                transposed = transposed.from(count, 0);
            };
            if (tree.is_leaf(node)) write(size, s.values + (tree.nodes[node].begin - s.first_point) * s.width);
            else
                for (Index child : tree.nodes[node].children)
                    write(basis.counts[child].scaling, s.outputs + s.slots[child] * s.width);
        }
    });
}

}  // namespace hpcms
