// The moments of a cluster's functions with the Chebyshev polynomials on a box. Each polynomial has a line.
#pragma once

#include <deque>

#include "linalg/box_polynomials.hpp"
#include "samplets/clusters.hpp"
#include "samplets/lines.hpp"

namespace hpcms {

template <class Real>
class BoxMoments {
    LineBuffer<Real> axis_values;

  public:
    Polynomials space;

    explicit BoxMoments(const Polynomials& space) : space(space) {}

    // out[a, i] is polynomial a at point i.
    void evaluate(const double* box, const double* points, Lines<Real> out) {
        const int dim = space.dim, terms = space.degree + 1;
        const Lines<Real> values = axis_values.shape(dim * terms, out.width);
        with_vectors([&](auto) {
            for (int k = 0; k < dim; ++k) {
                const double side = box[dim + k] - box[k];
                std::fill_n(values.row(k * terms), values.stride, Real(1));
                if (terms == 1) continue;
                Real* t = values.row(k * terms + 1);
                std::fill_n(t, values.stride, Real(0));
                if (side > 0)
                    for (Index i = 0; i < out.width; ++i) t[i] = 2 * ((points[i * dim + k] - box[k]) / side) - 1;
                for (int n = 2; n < terms; ++n) {
                    Real* value = values.row(k * terms + n);
#pragma omp simd
                    for (Index i = 0; i < values.stride; ++i)
                        value[i] = 2 * t[i] * value[i - values.stride] - value[i - 2 * values.stride];
                }
            }
        });
        multiply_axes(values, out);
    }

    // out[a, b] is the coefficient of the inner box's polynomial b in the outer box's polynomial a. That is
    // lower triangular. A vector of zeros follows each line, so that any last columns are padded with zeros.
    Lines<Real> restriction(const double* inner, const double* outer, LineBuffer<Real>& out) {
        const int dim = space.dim, terms = space.degree + 1;
        const Index size = space.size, width = size + LINE_LANES<Real> - 1;
        space.restrict_axes(inner, outer);
        const Lines<Real> values = axis_values.shape(dim * terms, width);
        values.clear();
        for (int k = 0; k < dim; ++k)
            for (Index b = 0; b < size; ++b) {
                const Index j = space.exponents[b * dim + k];
                for (Index n = j; n < terms; ++n)
                    values.row(k * terms + n)[b] = space.factors[(k * terms + j) * terms + n];
            }
        multiply_axes(values, out.shape(size, width));
        return out.all().columns(0, size);
    }

  private:
    // Line a becomes the product over the axes of the lines of its exponents.
    void multiply_axes(Lines<Real> values, Lines<Real> out) const {
        constexpr Index LANES = LINE_LANES<Real>;
        const int dim = space.dim, terms = space.degree + 1;
        with_vectors([&](auto) {
            for (Index a = 0; a < out.height; ++a)
                for (Index first = 0; first < out.width; first += LANES) {
                    Real product[LANES];
                    std::fill_n(product, LANES, Real(1));
                    for (int k = 0; k < dim; ++k) {
                        const Real* factor = values.row(k * terms + space.exponents[a * dim + k]) + first;
#pragma omp simd
                        for (Index i = 0; i < LANES; ++i) product[i] *= factor[i];
                    }
                    std::memcpy(out.row(a) + first, product, sizeof product);
                }
        });
    }
};

// Returns some outputs of a node's two-scale transform as a right factor: a line for each input.
template <class Real, class Stored>
Lines<Real> outputs_of(const Stored* transform, Index inputs, Index first, Index count, LineBuffer<Real>& buffer) {
    const Lines<Real> out = buffer.shape(inputs, count);
    std::fill_n(out.data, inputs * out.stride, Real(0));
    for (Index j = 0; j < count; ++j)
        for (Index i = 0; i < inputs; ++i) out.row(i)[j] = transform[(first + j) * inputs + i];
    return out;
}

// Shapes lines for the inputs of an inner node. Its children write their padded columns from left to right.
template <class Real>
Lines<Real> shape_inputs(const Clusters& tree, const TwoScale& basis, Index node, Index height,
                         LineBuffer<Real>& buffer) {
    const Index inputs = basis.counts[node].inputs, split = basis.counts[tree.nodes[node].children[0]].scaling;
    return buffer.shape(height, inputs, split + padded<Real>(inputs - split));
}

// The subtrees of an upward pass. It stops at the nodes whose scaling functions' moments are known, and returns
// those of the roots. Both arrays have the shape (nodes, polynomials, width).
struct Subtrees {
    const Index* roots;
    Index count;
    const Index* place_of;  // each node's place in `known`, or -1
    const double* known;
    double* found;
    Index width;
};

template <class Real>
class MomentsPass {
    const Clusters tree;
    const TwoScale basis;
    const Subtrees subtrees;
    BoxMoments<Real> polynomials;
    const Index size;
    std::deque<LineBuffer<Real>> inputs_at;
    LineBuffer<Real> own, mapping, moved;

  public:
    bool leaves_need_own_box = true;  // on their parents' boxes, their moments cost less

    MomentsPass(Clusters tree, TwoScale basis, const Polynomials& space, Subtrees subtrees)
        : tree(tree), basis(basis), subtrees(subtrees), polynomials(space), size(space.size) {}

    // Calls before(node, the moments of its inputs), and then after(node, those of its scaling functions).
    template <class Before, class After>
    void run(const Before& before, const After& after) {
        for (Index i = 0; i < subtrees.count; ++i) {
            const Lines<Real> moments = visit(subtrees.roots[i], tree.box(subtrees.roots[i]), 0, before, after);
            for (Index a = 0; a < size; ++a)
                std::copy_n(moments.row(a), moments.width, subtrees.found + (i * size + a) * subtrees.width);
        }
    }

  private:
    // Returns the moments of the scaling functions on a box around the node. The next call overwrites them.
    template <class Before, class After>
    Lines<Real> visit(Index node, const double* outer, std::size_t depth, const Before& before, const After& after) {
        const Counts counts = basis.counts[node];
        const double* box = tree.box(node);
        if (const Index place = subtrees.place_of[node]; place >= 0) {
            own.shape(size, counts.scaling);
            for (Index a = 0; a < size; ++a)
                std::copy_n(subtrees.known + (place * size + a) * subtrees.width, counts.scaling, own.all().row(a));
        } else {
            if (inputs_at.size() == depth) inputs_at.emplace_back();
            Lines<Real> inputs;
            if (tree.is_leaf(node)) {
                if (!leaves_need_own_box) box = outer;
                inputs = inputs_at[depth].shape(size, counts.inputs);
                polynomials.evaluate(box, tree.points.run<double>(node), inputs);
            } else {
                inputs = shape_inputs(tree, basis, node, size, inputs_at[depth]);
                Index done = 0;
                for (Index child : tree.nodes[node].children) {
                    const Lines<Real> moments = visit(child, box, depth + 1, before, after);
                    inputs.columns(done, moments.width).assign(moments);
                    done += moments.width;
                }
            }
            before(node, inputs);
            const Real* transform = basis.transforms.run<Real>(node);
            multiply_lines<Real>(inputs, outputs_of(transform, counts.inputs, 0, counts.scaling, mapping),
                                 own.shape(size, counts.scaling));
            after(node, own.all());
        }
        if (box == outer) return own.all();
        multiply_lines<Real>(polynomials.restriction(box, outer, mapping), own.all(),
                             moved.shape(size, counts.scaling));
        return moved.all();
    }
};

// Writes each inner node's scaling functions as weights at its interpolation nodes, with a row for each of those.
template <class Real>
void find_weights(Clusters tree, TwoScale basis, const Polynomials& space, Subtrees subtrees, Ragged weights) {
    const std::vector<Real> lagrange(space.lagrange.data, space.lagrange.data + space.size * space.size);
    LineBuffer<Real> buffer;
    MomentsPass<Real> pass(tree, basis, space, subtrees);
    pass.leaves_need_own_box = false;
    pass.run([](Index, Lines<Real>) {}, [&](Index node, Lines<Real> moments) {
        if (tree.is_leaf(node)) return;
        const Lines<Real> found = buffer.shape(space.size, moments.width);
        multiply_lines<Real>({lagrange.data(), 1, space.size}, moments, found);
        Real* out = const_cast<Real*>(weights.run<Real>(node));
        for (Index a = 0; a < space.size; ++a) std::copy_n(found.row(a), found.width, out + a * found.width);
    });
}

}  // namespace hpcms
