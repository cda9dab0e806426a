// A downward closed set of multi-indices (a lower set), which grows by its best admissible neighbours.
#pragma once

#include <algorithm>
#include <cmath>
#include <cstdint>
#include <queue>
#include <set>
#include <utility>
#include <vector>

#include "common/dense.hpp"

namespace hpcms {

// A multi-index is stored by its nonzero entries, so its cost does not depend on the dimension.
struct Edge {
    std::int32_t axis, level;
    std::int32_t parent;  // the member that is one level lower along the axis
    std::int32_t root;    // the member that is at level 0 along the axis
    std::int32_t line;    // the grid line along the axis, numbered in the order of their second members
};

using MultiIndex = std::vector<Edge>;  // in ascending order of the axes

using Children = std::vector<std::pair<std::int32_t, std::int32_t>>;  // the axis and the member, in the same order

class LowerSet {
  public:
    std::vector<MultiIndex> members;  // in the order of their joining, so that parents come first

    explicit LowerSet(Index dim) : members(1), dim(dim), children(1) {}

    // Adds the index that is one level above a member. Returns false unless that is admissible and new.
    bool add(Index parent, Index axis) {
        MultiIndex index;
        if (parent < 0 || parent >= size() || axis < 0 || axis >= dim || !raised(parent, axis, size(), index))
            return false;
        return join(std::move(index)), true;
    }

    // The mean, over an index's parents, of their size plus the decay of the step. All are logarithms.
    static double predicted(const MultiIndex& index, const double* sizes, Matrix decays) {
        double sum = 0;
        for (const Edge& edge : index)
            sum += edge.level < decays.width ? sizes[edge.parent] + decays.row(edge.axis)[edge.level] : -INFINITY;
        return sum / index.size();
    }

    // Raises the sizes of the first `count` members to their predictions less `slack`, from the parents up.
    void raise_to_predictions(Index count, double* sizes, Matrix decays, const double* slack) const {
        for (Index member = 1; member < count; ++member)
            sizes[member] = std::max(sizes[member], predicted(members[member], sizes, decays) - slack[member]);
    }

    // Adds up to `count` indices, each time the admissible one with the largest predicted size, less `level_cost` for
    // each of its levels. An added index takes its prediction as its size, so its children compete at once.
    void grow(Index count, std::vector<double>& sizes, Matrix decays, double level_cost) {
        std::priority_queue<std::pair<double, Index>> queue;  // of equals, the oldest candidate comes first
        for (Index seen = 0, stop = size() + count; size() < stop;) {
            for (widen_margin(); seen < Index(margin.size()); ++seen) {
                const MultiIndex& index = margin[seen];
                if (index.empty()) continue;
                double priority = predicted(index, sizes.data(), decays);
                for (const Edge& edge : index) priority -= level_cost * edge.level;
                if (priority > -INFINITY) queue.emplace(priority, -seen);
            }
            if (queue.empty()) return;
            MultiIndex best = std::exchange(margin[-queue.top().second], {});
            queue.pop();
            if (child(best[0].parent, best[0].axis) >= 0) continue;  // `add` has taken it
            sizes.push_back(predicted(best, sizes.data(), decays));
            join(std::move(best));
        }
    }

    // The value at a failed member is known only as well as the smallest term above it. Where that is large, this adds
    // a smaller child and all that it needs, if the gain in the squared error exceeds `worth` squared for each point.
    void repair(const std::vector<Index>& failed, Index count, std::vector<double>& sizes, Matrix decays, double worth) {
        const Index stop = size() + count;
        auto squared = [=](double size) { return std::exp(2 * (size - worth)); };
        for (const Index member : failed) {
            double doubt = sizes[member];
            for (const auto [axis, above] : children[member])  // their own sizes are those that the doubt leaves them
                if (!std::binary_search(failed.begin(), failed.end(), above))
                    doubt = std::min(doubt, sizes[member] + decay_above(member, axis, decays));
            double least = squared(doubt);
            std::vector<Index> best;
            Index best_axis = 0;
            for (Index axis = 0; axis < dim && least > 1; ++axis) {
                const double decay = decay_above(member, axis, decays), left = squared(sizes[member] + decay);
                if (decay == -INFINITY) continue;
                std::vector<Index> below = childless_below(member, axis, std::min<double>(least - left, stop - size()));
                if (!below.empty()) least = left + below.size(), best = std::move(below), best_axis = axis;
            }
            for (const Index parent : best)
                if (add(parent, best_axis)) sizes.push_back(predicted(members.back(), sizes.data(), decays));
        }
    }

    // Appends the column of a member in the Kronecker product of one unit lower triangular matrix for each axis.
    // Its rows are the members above that one, up to number `stop`.
    void add_column(Index member, Index stop, const Matrix* matrices, std::vector<Index>& rows,
                    std::vector<double>& entries) const {
        std::vector<Index> base(dim);
        for (const Edge& edge : members[member]) base[edge.axis] = edge.level;
        Index next = rows.size();
        for (rows.push_back(member); next < Index(rows.size()); ++next) {
            const Index row = rows[next];
            double entry = 1;
            Index last_raised = 0;  // raising the axes in ascending order reaches each member once
            for (const Edge& edge : members[row]) {
                entry *= matrices[edge.axis].row(edge.level)[base[edge.axis]];
                if (edge.level > base[edge.axis]) last_raised = edge.axis;
            }
            entries.push_back(entry);
            for (const auto [axis, above] : children[row])
                if (axis >= last_raised && above < stop) rows.push_back(above);
        }
    }

    Index size() const { return members.size(); }

  private:
    Index dim, widened = 0, lines = 0;
    std::vector<MultiIndex> margin;  // the admissible indices; those that have joined are empty
    std::vector<Children> children;

    Index child(Index member, Index axis) const {
        const auto found = place_of(children[member], axis);
        return found != children[member].end() && found->first == axis ? found->second : -1;
    }

    static Children::const_iterator place_of(const Children& known, Index axis) {
        return std::lower_bound(known.begin(), known.end(), axis, [](auto each, Index wanted) { return each.first < wanted; });
    }

    double decay_above(Index member, Index axis, Matrix decays) const {
        Index level = 1;
        for (const Edge& edge : members[member]) level += edge.axis == axis ? edge.level : 0;
        return level < decays.width ? decays.row(axis)[level] : -INFINITY;
    }

    // Lists the members that must rise along an axis for this one to, parents first; or none if more than `most` must.
    std::vector<Index> childless_below(Index member, Index axis, double most) const {
        std::set<Index> found;
        for (std::vector<Index> open{member}; !open.empty();) {
            const Index next = open.back();
            open.pop_back();
            if (child(next, axis) >= 0 || !found.insert(next).second) continue;
            if (found.size() > most) return {};
            for (const Edge& edge : members[next])
                if (edge.axis != axis) open.push_back(edge.parent);
        }
        return {found.begin(), found.end()};
    }

    // Forms the index above a member, if it is new and all its other parents are members before number `stop`.
    bool raised(Index member, Index axis, Index stop, MultiIndex& index) const {
        Edge own{std::int32_t(axis), 1, std::int32_t(member), std::int32_t(member), 0};
        index.clear();
        for (Edge edge : members[member]) {
            if (edge.axis == axis) {
                own.level += edge.level, own.root = edge.root;
                continue;
            }
            edge.parent = child(edge.parent, axis);
            if (edge.parent < 0 || edge.parent >= stop) return false;
            edge.root = child(edge.root, axis);
            index.push_back(edge);
        }
        auto place = index.begin();
        while (place != index.end() && place->axis < axis) ++place;
        index.insert(place, own);
        return child(member, axis) < 0;
    }

    void join(MultiIndex index) {
        for (Edge& edge : index) {
            if (edge.level == 1) edge.line = lines++;
            else
                for (const Edge& below : members[edge.parent]) edge.line = below.axis == edge.axis ? below.line : edge.line;
            Children& siblings = children[edge.parent];
            siblings.emplace(place_of(siblings, edge.axis), edge.axis, size());
        }
        members.push_back(std::move(index));
        children.emplace_back();
    }

    // An index enters the margin with its last parent. A member can rise only where each of its parents has.
    // The margin's order breaks ties, and does not depend on when this is called.
    void widen_margin() {
        MultiIndex index;
        for (; widened < size(); ++widened) {
            auto offer = [&](Index axis) {
                if (raised(widened, axis, widened, index)) margin.push_back(index);
            };
            const Children* fewest = nullptr;
            for (const Edge& edge : members[widened])
                if (!fewest || children[edge.parent].size() < fewest->size()) fewest = &children[edge.parent];
            if (fewest)
                for (const auto& each : *fewest) offer(each.first);
            else
                for (Index axis = 0; axis < dim; ++axis) offer(axis);
        }
    }
};

// The operations of a triangular matrix on the rows of `values` that form a grid line, in place.
enum class LineOperation { solve_unit_lower, multiply_unit_lower, multiply_upper };

VECTORISED void transform_lines(LineOperation operation, const Matrix* matrices, Index count, const Index* axes,
                                const Index* starts, const Index* members, Matrix values) {
    auto run = [=](auto width, Matrix matrix, const Index* line, Index length) {
        auto add = [=](Index to, Index begin, Index end, double sign) {
            double* out = values.row(line[to]);
            for (Index from = begin; from < end; ++from) {
                const double weight = sign * matrix.row(to)[from], *in = values.row(line[from]);
#pragma omp simd
                for (Index c = 0; c < width; ++c) out[c] += weight * in[c];
            }
        };
        if (operation == LineOperation::solve_unit_lower)
            for (Index i = 1; i < length; ++i) add(i, 0, i, -1);
        else if (operation == LineOperation::multiply_unit_lower)
            for (Index i = length - 1; i > 0; --i) add(i, 0, i, 1);
        else
            for (Index i = 0; i < length; ++i) {
                for (Index c = 0; c < width; ++c) values.row(line[i])[c] *= matrix.row(i)[i];
                add(i, i + 1, length, 1);
            }
    };
    for (Index k = 0; k < count; ++k)
        if (values.width == 1) run(Fixed<1>{}, matrices[axes[k]], members + starts[k], starts[k + 1] - starts[k]);
        else run(values.width, matrices[axes[k]], members + starts[k], starts[k + 1] - starts[k]);
}

}  // namespace hpcms
