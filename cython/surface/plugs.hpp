// A morphological closing that keeps only what changes the topology: the nodes that plug narrow tunnels.
// The inside is 26-connected and the outside 6-connected, as in the marching cubes that follow.
#pragma once

#include <cstdint>
#include <queue>
#include <utility>
#include <vector>

#include "common/dispatch.hpp"

namespace hpcms {

class Plugs {
    enum State : std::uint8_t { OUTSIDE, INSIDE, FILLED, QUEUED };

    int side;
    std::vector<std::uint8_t> states;
    std::vector<double> distances;
    std::priority_queue<std::pair<double, Index>> queue;

    // Counts the parts of the outside that touch the node's faces, and that its edge neighbours do not join.
    int outside_parts(Index node) const {
        const Index steps[6] = {1, -1, side, -side, side * side, -side * side};
        int labels[6], parts = 0;
        for (int a = 0; a < 6; ++a) {
            labels[a] = states[node + steps[a]] == OUTSIDE ? a : -1;
            if (labels[a] < 0) continue;
            ++parts;
            for (int b = 0; b < a / 2 * 2; ++b) {
                if (labels[b] < 0 || labels[b] == labels[a] || states[node + steps[a] + steps[b]] != OUTSIDE) continue;
                const int merged = labels[b];
                for (int c = 0; c < a; ++c) labels[c] = labels[c] == merged ? labels[a] : labels[c];
                --parts;
            }
        }
        return parts;
    }

    void enqueue(Index node) {
        if (states[node] == FILLED) states[node] = QUEUED, queue.emplace(distances[node], node);
    }

  public:
    // Takes the nodes of a cube with `size` to a side, in C order; all others are outside. Those that `is_filled`
    // marks are first added to the inside. They are then peeled off, farthest first, unless that opens a tunnel.
    void find(int size, Index count, const Index* nodes, const double* values, std::uint8_t* is_filled) {
        side = size;
        states.assign(Index(side) * side * side, OUTSIDE), distances.resize(states.size());
        for (Index i = 0; i < count; ++i) {
            states[nodes[i]] = values[i] < 0 ? INSIDE : is_filled[i] ? FILLED : OUTSIDE;
            distances[nodes[i]] = values[i];
        }
        for (Index i = 0; i < count; ++i) enqueue(nodes[i]);
        while (!queue.empty()) {
            const Index node = queue.top().second;
            queue.pop();
            states[node] = outside_parts(node) == 1 ? OUTSIDE : FILLED;
            if (states[node] == OUTSIDE)
                for (int k = 0; k < 27; ++k) enqueue(node + ((k / 9 - 1) * side + k / 3 % 3 - 1) * side + k % 3 - 1);
        }
        for (Index i = 0; i < count; ++i) is_filled[i] = states[nodes[i]] == FILLED;
    }
};

}  // namespace hpcms
