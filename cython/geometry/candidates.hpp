// The candidates of a search for k nearest neighbours. No step branches on a single distance, since such a
// branch would often be mispredicted.
#pragma once

#include <utility>
#include <vector>

#include "geometry/points.hpp"

namespace hpcms {

VECTORISED Index count_up_to(const double* numbers, Index count, double bound) {
    Index below = 0;
#pragma omp simd reduction(+ : below)
    for (Index i = 0; i < count; ++i) below += numbers[i] <= bound;
    return below;
}

class Candidates {
    // The k-th distance is bracketed by counting, until a few candidates are left, or for so many steps: on a
    // grid, many lie at exactly that distance.
    static constexpr int FEW = 3, MOST_STEPS = 8;

    std::vector<double> distances2;
    std::vector<std::pair<double, std::uint64_t>> bracketed;

  public:
    const std::uint64_t* keys = nullptr;  // among equal distances, the smaller key wins
    std::vector<Index> rows;  // in the order in which they were added
    Index size = 0;

    // Adds the points in [begin, end) that lie within the bound, and whose keys are below the limit.
    void add(int dimension, const double* points, Index begin, Index end, const double* x, const double* metric,
             double bound2, std::uint64_t limit) {
        if (Index(rows.size()) < size + end - begin)
            rows.resize(2 * (size + end - begin)), distances2.resize(rows.size());
        auto add_by = [&, filled = size, kept2 = distances2.data(), kept = rows.data()](auto distance2) mutable {
            for (Index j = begin; j < end; ++j) {
                const double own2 = kept2[filled] = distance2(points + j * dimension);
                kept[filled] = j;
                filled += (own2 <= bound2) & (keys[j] < limit);
            }
            return filled;
        };
        size = with_dimension(dimension, [&](auto dim) {
            if (metric) return add_by([=](const double* y) { return mapped_distance2(dim, metric, x, y); });
            return add_by([=](const double* y) { return squared_distance(dim, x, y, 1); });
        });
    }

    // Keeps the nearest `count`, of which there must be at least that many. Returns the last one's squared distance.
    double trim(Index count) {
        double* all2 = distances2.data();
        double low = -1, high = *std::max_element(all2, all2 + size);
        Index below = 0, up_to = size;
        for (int step = 0; step < MOST_STEPS && up_to - below > FEW; ++step) {
            const double from = std::max(low, 0.0), share = (count - below + (step % 2 ? -1.0 : 0.5)) / (up_to - below);
            const double middle = from + (high - from) * std::clamp(share, 0.1, 0.9);
            const Index within = count_up_to(all2, size, middle);
            if (within < count) low = middle, below = within;
            else high = middle, up_to = within;
        }
        bracketed.resize(up_to - below + 1);
        for (Index i = 0, filled = 0; i < size; ++i) {
            bracketed[filled] = {all2[i], keys[rows[i]]};
            filled += (all2[i] > low) & (all2[i] <= high);
        }
        const auto place = bracketed.begin() + (count - below - 1);
        std::nth_element(bracketed.begin(), place, bracketed.end() - 1);
        const auto [last2, last_key] = *place;
        for (Index i = 0, filled = 0; i < size; ++i) {
            const double own2 = all2[filled] = all2[i];
            const Index row = rows[filled] = rows[i];
            filled += (own2 < last2) | ((own2 == last2) & (keys[row] <= last_key));
        }
        size = count;
        return last2;
    }
};

}  // namespace hpcms
