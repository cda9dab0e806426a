// The assembly of half of a kernel matrix in samplet coordinates.
//
// Each row gets its entries with coarser column samplets. The matrix is (16), compressed by the admissibility
// condition (18), in Avesani, Kempf, Multerer and Wendland, "Multiscale scattered data analysis in samplet
// coordinates".
//
// One depth-first traversal visits the row clusters. Each of them has a cut through the column tree. The far
// field on that cut is interpolated by polynomials on the cluster's box, which its descendants inherit until
// they become negligible. The near field passes to the children, which return its products with their scaling
// functions. column_transform.hpp defines cuts and lines.
#pragma once

#include <stdexcept>

#include "samplets/column_transform.hpp"
#include "samplets/kernel_samples.hpp"
#include "samplets/moments.hpp"
#include "samplets/strip_store.hpp"

namespace hpcms {

// This rank's terms of the rows of a cluster that spans ranks. All those ranks list the same lines.
struct SharedRows {
    Index node;
    std::vector<std::uint32_t> numbers;
    std::vector<double> values;
};

struct Assembly {
    BlockTree blocks;
    TwoScale row_basis, column_basis;  // the column samplets have this rank's own numbering
    Index column_nodes;
    Ragged weights;
    Polynomials space;
    Profile phi;
    Index annihilated, first_point, last_point;
};

template <class Real>
class Compressor : Assembly {
    static constexpr double MEAN_SQUARE = 0.25;  // of a product of two Chebyshev polynomials, each with about 1/2

    // The data that a row cluster keeps while its children are visited.
    struct Frame {
        Cut near, far, whole;
        Index near_lines, far_lines;
        LineBuffer<Real> restriction;    // maps the parent's polynomials to the cluster's
        LineBuffer<Real> near_products;  // the near field's products with the cluster's inputs
        LineBuffer<Real> far_field;      // the far field at the interpolation nodes
        LineBuffer<Real> moments;        // the moments of the cluster's inputs
        SampletBlock<Real> own;          // the whole far field by column samplets, without annihilated degrees
        const SampletBlock<Real>* expansion;  // `own`, or that of the last ancestor that interpolates
        const double* box;                    // of the expansion's polynomials
    };

    StripStore& store;
    std::vector<SharedRows>& shared;
    const Index size = space.size, high = size - annihilated;
    BoxMoments<Real> polynomials{space};
    KernelSampler<Real> sampler{phi, space};
    ColumnTransform<Real> transformer{blocks, column_basis};
    std::deque<Frame> frames;
    std::vector<Real> lagrange;
    LineBuffer<Real> to_high_degrees, table, products, outputs, own_moments, own_weights;
    SampletBlock<Real> rows;
    std::vector<Index> line_of = std::vector<Index>(column_nodes, -1);  // in `inherit`: a cluster's first line
    std::vector<LinePair> added, appended;

  public:
    Compressor(const Assembly& assembly, StripStore& store, std::vector<SharedRows>& shared)
        : Assembly(assembly), store(store), shared(shared),
          lagrange(space.lagrange.data, space.lagrange.data + size * size) {
        outputs_of(lagrange.data(), size, annihilated, high, to_high_degrees);
    }

    void fill() {
        if (first_point == last_point) return;  // a rank without points has no cells, and so no copied clusters
        Frame& top = frames.emplace_back();
        top.near = {{blocks.columns.root, false, 0, 0}};
        top.expansion = &top.own, top.box = blocks.rows.box(blocks.rows.root);
        visit(blocks.rows.root, 1, {}, {});
    }

  private:
    // Writes the rows of the cluster's subtree, and fills in its columns of the parent's frame. Every step is
    // linear in the points, so a rank leaves out those of other ranks.
    void visit(Index row, std::size_t depth, Lines<Real> near_products, Lines<Real> moments) {
        const Clusters& tree = blocks.rows;
        if (tree.nodes[row].begin >= last_point || tree.nodes[row].end <= first_point)
            return near_products.clear(), moments.clear();
        if (frames.size() == depth) frames.emplace_back();
        Frame &above = frames[depth - 1], &frame = frames[depth];
        // A cluster with no more points than interpolation nodes gains nothing by them.
        const bool interpolates = !tree.is_leaf(row) && tree.count(row) > size;
        refine_cut(row, above.near, interpolates, frame);
        frame.expansion = above.expansion, frame.box = above.box;
        Lines<Real> restriction;
        if (interpolates) {
            restriction = polynomials.restriction(tree.box(row), above.box, frame.restriction);
            interpolate(row, restriction, frame);
        }
        collect_inputs(row, depth, frame);

        const Counts counts = row_basis.counts[row];
        const Real* transform = row_basis.transforms.run<Real>(row);
        if (const Index scaling = counts.scaling) {
            const Lines<Real> functions = outputs_of(transform, counts.inputs, 0, scaling, outputs);
            const Lines<Real> lines = products.shape(frame.near_lines + frame.far_lines, scaling);
            const Lines<Real> own = interpolates ? own_moments.shape(size, scaling) : moments;
            multiply_lines<Real>(frame.moments.all(), functions, own);
            multiply_lines<Real>(frame.near_products.all(), functions, lines.rows(0, frame.near_lines));
            if (interpolates) {
                multiply_lines<Real>(restriction, own, moments);
                multiply_lines<Real>({lagrange.data(), 1, size}, own, own_weights.shape(size, scaling));
                multiply_lines<Real>(frame.far_field.all(), own_weights.all(),
                                     lines.rows(frame.near_lines, frame.far_lines));
            }
            transformer.to_cut(frame.whole, lines, above.near, near_products);
        }
        if (const Index samplets = counts.inputs - counts.scaling) {
            const Lines<Real> functions = outputs_of(transform, counts.inputs, counts.scaling, samplets, outputs);
            multiply_lines<Real>(frame.moments.all().rows(annihilated, high), functions,
                                 own_moments.shape(high, samplets));
            multiply_lines<Real>(frame.near_products.all(), functions, products.shape(frame.near_lines, samplets));
            transformer.to_samplets(frame.near, products.all(), row, rows);
            inherit(row, *frame.expansion, own_moments.all(), false, rows);
            write_rows(row);
        }
    }

    // Refines the parent's cut. In `whole`, the far lines come after all near ones.
    void refine_cut(Index row, const Cut& above, bool interpolates, Frame& frame) {
        frame.near.clear(), frame.far.clear(), frame.whole.clear();
        frame.near_lines = frame.far_lines = 0;
        for (const CutNode& entry : above) refine(row, entry.node, entry.by_points, interpolates, frame);
        for (CutNode& entry : frame.whole)
            if (entry.line < 0) entry.line = frame.near_lines + ~entry.line;
    }

    // Adds a column cluster, or its descendants, to the near or the far part of the cut. Points need no
    // interpolation, so they count as clusters of diameter zero. Without interpolation, everything is near.
    void refine(Index row, Index node, bool by_points, bool interpolates, Frame& frame) {
        const Clusters& tree = blocks.columns;
        const double apart2 = blocks.gap2(row, node);
        if (apart2 >= blocks.radius2) return;
        const double largest2 =
            std::max(interpolates ? blocks.row_sizes2[row] : 0.0, by_points ? 0.0 : blocks.column_sizes2[node]);
        const bool is_far = blocks.is_admissible(row, node, apart2, largest2);
        if (!is_far && !by_points && (blocks.rows.is_leaf(row) || blocks.is_coarser(node, row))) {
            if (tree.is_leaf(node)) return refine(row, node, true, interpolates, frame);
            if (tree.nodes[node].children[0] < 0) throw std::runtime_error("a cluster of another rank is missing");
            for (Index child : tree.nodes[node].children) refine(row, child, false, interpolates, frame);
            return;
        }
        const Index lines = by_points ? column_basis.counts[node].inputs : column_basis.counts[node].scaling;
        if (is_far && interpolates) {
            frame.far.push_back({node, by_points, frame.far_lines, lines});
            frame.whole.push_back({node, by_points, ~frame.far_lines, lines});
            frame.far_lines += lines;
        } else {
            frame.near.push_back({node, by_points, frame.near_lines, lines});
            frame.whole.push_back({node, by_points, frame.near_lines, lines});
            frame.near_lines += lines;
        }
    }

    // Interpolates the new far field, and adds it to the expansion inherited from the parent.
    void interpolate(Index row, Lines<Real> restriction, Frame& frame) {
        sampler.aim_at(frame.box = blocks.rows.box(row), nullptr, size);
        sample_kernel(frame.far, frame.far_field.shape(frame.far_lines, size));
        multiply_lines<Real>(frame.far_field.all(), to_high_degrees.all(), products.shape(frame.far_lines, high));
        transformer.to_samplets(frame.far, products.all(), row, frame.own);
        inherit(row, *frame.expansion, restriction.rows(annihilated, high).columns(annihilated, high), true, frame.own);
        if (!is_shared(row)) drop_small(frame.own, MEAN_SQUARE * blocks.rows.count(row));
        frame.expansion = &frame.own;
    }

    // Computes the moments of the cluster's inputs, and their products with the near field.
    void collect_inputs(Index row, std::size_t depth, Frame& frame) {
        const Clusters& tree = blocks.rows;
        if (tree.is_leaf(row)) {
            const double* points = tree.points.run<double>(row);
            polynomials.evaluate(frame.box, points, frame.moments.shape(size, tree.count(row)));
            sampler.aim_at(tree.box(row), points, tree.count(row));
            return sample_kernel(frame.near, frame.near_products.shape(frame.near_lines, tree.count(row)));
        }
        const Lines<Real> moments = shape_inputs(tree, row_basis, row, size, frame.moments);
        const Lines<Real> near = shape_inputs(tree, row_basis, row, frame.near_lines, frame.near_products);
        Index done = 0;
        for (Index child : tree.nodes[row].children) {
            const Index scaling = row_basis.counts[child].scaling;
            visit(child, depth + 1, near.columns(done, scaling), moments.columns(done, scaling));
            done += scaling;
        }
    }

    // Applies the kernel to the cut's scaling functions or points, at the sampler's targets.
    void sample_kernel(const Cut& cut, Lines<Real> out) {
        const Clusters& tree = blocks.columns;
        for (const CutNode& entry : cut) {
            const Index node = entry.node, count = tree.count(node);
            const Lines<Real> lines = out.rows(entry.line, entry.lines);
            if (!tree.is_leaf(node)) {
                sampler.sample(tree.box(node), nullptr, table.shape(size, out.width));
                multiply_lines<Real>({weights.run<Real>(node), 1, entry.lines}, table.all(), lines);
            } else if (entry.by_points) {
                sampler.sample(nullptr, tree.points.run<double>(node), lines);
            } else {
                sampler.sample(nullptr, tree.points.run<double>(node), table.shape(count, out.width));
                multiply_lines<Real>({column_basis.transforms.run<Real>(node), count, 1}, table.all(), lines);
            }
        }
    }

    // Adds a mapped expansion, without its admissible blocks, to a block that `to_samplets` has just listed.
    void inherit(Index row, const SampletBlock<Real>& expansion, Lines<Real> mapping, bool is_lower,
                 SampletBlock<Real>& block) {
        const std::size_t new_runs = block.runs.size();
        const Index new_lines = block.lines.all().height, most = expansion.lines.all().height;
        for (Index line = 0, i = 0; line < new_lines; line += block.runs[i++].lines) line_of[block.runs[i].node] = line;
        if (Index(added.size()) < most + BURST) added.resize(most + BURST), appended.resize(most + BURST);
        std::uint32_t *numbers = block.room_for_numbers(new_lines + most), from = 0, to = new_lines;
        Index additions = 0;
        for (const auto run : expansion.runs) {
            const std::uint32_t* own = expansion.numbers.data() + from;
            if (line_of[run.node] >= 0) {
                const std::uint32_t shift = line_of[run.node] - column_basis.counts[run.node].first;
                LinePair* pairs = added.data() + additions;
                in_bursts(run.lines, [=](Index i) { pairs[i].from = from + i, pairs[i].to = own[i] + shift; });
                additions += run.lines;
            } else if (blocks.is_stored(row, run.node)) {
                LinePair* pairs = appended.data() + (to - new_lines);
                std::uint32_t* copies = numbers + to;
                in_bursts(run.lines, [=](Index i) {
                    pairs[i].from = from + i, pairs[i].to = to + i, copies[i] = own[i];
                });
                block.runs.push_back(run), to += run.lines;
            }
            from += run.lines;
        }
        for (std::size_t i = 0; i < new_runs; ++i) line_of[block.runs[i].node] = -1;
        block.lines.append(to - new_lines);
        const Lines<Real> old = expansion.lines.all(), out = block.lines.all();
        multiply_pairs(old, mapping, out, added.data(), additions, true, is_lower);
        multiply_pairs(old, mapping, out, appended.data(), to - new_lines, false, is_lower);
    }

    // Drops the lines whose squared entries in all rows below, as the weight estimates them, are under the floor.
    void drop_small(SampletBlock<Real>& block, double weight) {
        const Lines<Real> lines = block.lines.all();
        const double least = store.floor * store.floor / weight;
        Index kept = 0, runs = 0;
        double lost = 0;
        with_vectors([&](auto bytes) {
            constexpr int BYTES = decltype(bytes)::value, WIDTH = BYTES / sizeof(Real);
            using Vector = typename VectorOf<Real, BYTES>::Type;
            Index line = 0, to = 0;
            for (const auto run : block.runs) {
                const Index start = to;
                for (const Index end = line + run.lines; line < end; ++line) {
                    Vector sums = {};
                    for (Index j = 0; j < lines.stride / WIDTH; ++j) {
                        const Vector values = reinterpret_cast<const Vector*>(lines.row(line))[j];
                        reinterpret_cast<Vector*>(lines.row(to))[j] = values;
                        sums += values * values;
                    }
                    const double squares = sum_of_lanes<Real, BYTES>(sums);
                    const bool is_kept = squares >= least;
                    block.numbers[to] = block.numbers[line];
                    to += is_kept, lost += (1 - is_kept) * squares;
                }
                if (to > start) block.runs[runs++] = {run.node, to - start};
            }
            kept = to;
        });
        block.runs.resize(runs), block.lines.keep(kept);
        store.dropped += weight * lost;
    }

    bool is_shared(Index row) const {
        return blocks.rows.nodes[row].begin < first_point || blocks.rows.nodes[row].end > last_point;
    }

    void write_rows(Index row) {
        const Lines<Real> lines = rows.lines.all();
        if (!is_shared(row)) return store.add(row_basis.counts[row].first, rows.numbers.data(), lines);
        shared.push_back({row, {rows.numbers.data(), rows.numbers.data() + lines.height},
                          std::vector<double>(lines.height * lines.width)});
        for (Index i = 0; i < lines.height; ++i)
            std::copy_n(lines.row(i), lines.width, &shared.back().values[i * lines.width]);
    }
};

inline void assemble_rows(bool is_single, const Assembly& assembly, StripStore& store,
                          std::vector<SharedRows>& shared) {
    if (is_single) Compressor<float>(assembly, store, shared).fill();
    else Compressor<double>(assembly, store, shared).fill();
}

}  // namespace hpcms
