// The samplet transform of the columns, for functions known on a cut through the column tree.
//
// A cut is a list of disjoint clusters, from left to right; the functions are zero outside them. Blocks are
// stored transposed: a line holds one matrix column, with an entry for each function.
#pragma once

#include <deque>

#include "samplets/admissibility.hpp"
#include "samplets/lines.hpp"

namespace hpcms {

struct CutNode {
    Index node;
    bool by_points;  // whether the lines belong to a leaf's points, not to the scaling functions
    Index line;      // the cluster's first line
    Index lines;
};

using Cut = std::vector<CutNode>;

// Runs are short and of any length, so loops over them would end in a mispredicted branch. They go in bursts
// instead, which may pass the run's end.
constexpr int BURST = 16;

template <class Body>
inline void in_bursts(Index count, const Body& body) {
    for (Index first = 0; first < count; first += BURST)
#pragma omp simd
        for (int i = 0; i < BURST; ++i) body(first + i);
}

inline std::uint32_t* count_from(std::uint32_t first, Index count, std::uint32_t* out) {
    in_bursts(count, [=](Index i) { out[i] = first + i; });
    return out + count;
}

// The lines of some column samplets. Those of one cluster mostly follow one another, in a run.
template <class Real>
struct SampletBlock {
    struct Run {
        Index node, lines;
    };
    std::vector<Run> runs;
    std::vector<std::uint32_t> numbers;  // one for each line, and spare ones
    LineBuffer<Real> lines;

    std::uint32_t* room_for_numbers(std::size_t count) {
        if (numbers.size() < count + BURST) numbers.resize(count + BURST);
        return numbers.data();
    }
};

template <class Real>
class ColumnTransform {
    const BlockTree& blocks;
    const TwoScale basis;
    std::deque<LineBuffer<Real>> inputs_at;  // for each depth

    // The state of the transform in progress.
    const CutNode *next, *end;
    Lines<Real> given;
    Index row;
    SampletBlock<Real>* found;

  public:
    ColumnTransform(const BlockTree& blocks, TwoScale basis) : blocks(blocks), basis(basis) {}

    // Transforms up to the root, and lists the samplets whose blocks the row cluster stores.
    void to_samplets(const Cut& cut, Lines<Real> lines, Index row_cluster, SampletBlock<Real>& out) {
        start(cut, lines, &out);
        row = row_cluster;
        out.runs.clear(), out.lines.shape(0, lines.width);
        if (next != end) ascend(blocks.columns.root, 0, {});
        std::uint32_t* number = out.room_for_numbers(out.lines.all().height);
        for (const auto& run : out.runs) number = count_from(basis.counts[run.node].first, run.lines, number);
    }

    // Transforms up to a coarser cut, and writes the lines of that cut to `out`.
    void to_cut(const Cut& cut, Lines<Real> lines, const Cut& coarser, Lines<Real> out) {
        start(cut, lines, nullptr);
        for (const CutNode& entry : coarser) {
            const Lines<Real> own = out.rows(entry.line, entry.lines);
            if (!holds_next(entry.node)) own.clear();
            else if (entry.by_points) own.assign(take());
            else ascend(entry.node, 0, own);
        }
    }

  private:
    void start(const Cut& cut, Lines<Real> lines, SampletBlock<Real>* out) {
        next = cut.data(), end = next + cut.size(), given = lines, found = out;
    }

    // Returns whether the next cluster of the cut lies in the node.
    bool holds_next(Index node) const {
        return next != end && blocks.columns.nodes[next->node].begin < blocks.columns.nodes[node].end;
    }

    bool is_next(Index node, Index ahead = 0) const {
        return end - next > ahead && next[ahead].node == node && !next[ahead].by_points;
    }

    Lines<Real> take() {
        ++next;
        return given.rows(next[-1].line, next[-1].lines);
    }

    // Transforms a subtree that holds the next cluster, and writes the lines of its scaling functions.
    void ascend(Index node, std::size_t depth, Lines<Real> out) {
        if (is_next(node)) return out.assign(take());
        const Counts counts = basis.counts[node];
        Factor<Real> transform(basis.transforms.run<Real>(node), counts.inputs, 1);
        const Index* children = blocks.columns.nodes[node].children;
        Lines<Real> inputs;
        if (blocks.columns.is_leaf(node)) {
            inputs = take();
        } else if (is_next(children[0]) && is_next(children[1], 1) && next[1].line == next->line + next->lines) {
            inputs = given.rows(next->line, counts.inputs);
            next += 2;
        } else {
            if (inputs_at.size() == depth) inputs_at.emplace_back();
            inputs = inputs_at[depth].shape(counts.inputs, given.width);
            // A child outside the cut has zeros, which the product leaves out.
            const Index split = basis.counts[children[0]].scaling;
            Index first = split, last = split;
            if (holds_next(children[0])) ascend(children[0], depth + 1, inputs.rows(first = 0, split));
            if (holds_next(children[1]))
                ascend(children[1], depth + 1, inputs.rows(split, (last = counts.inputs) - split));
            inputs = inputs.rows(first, last - first), transform = transform.from(0, first);
        }
        multiply_lines(transform, inputs, out);
        const Index samplets = counts.inputs - counts.scaling;
        if (!found || !samplets || !blocks.is_stored(row, node)) return;
        multiply_lines(transform.from(counts.scaling, 0), inputs, found->lines.append(samplets));
        found->runs.push_back({node, samplets});
    }
};

}  // namespace hpcms
