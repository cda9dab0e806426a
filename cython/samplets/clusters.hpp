// Views of the Python classes `Hierarchy`, `Ragged` and `TwoScale`, whose docstrings explain the fields: a
// cluster tree and its samplet basis. A view borrows its arrays.
#pragma once

#include "common/dispatch.hpp"

namespace hpcms {

struct Cluster {
    Index children[2], begin, end, name;
};

struct Ragged {
    const void *values, *copies;
    Index size;
    const Index* starts;

    template <class Real>
    const Real* run(Index node) const {
        const Index start = starts[node];
        return start < size ? static_cast<const Real*>(values) + start
                            : static_cast<const Real*>(copies) + (start - size);
    }
};

struct Clusters {
    int dim;
    Index root;
    const Cluster* nodes;
    const double* boxes;
    Ragged points;

    // Leaves, and only they, have even names.
    bool is_leaf(Index node) const { return nodes[node].name % 2 == 0; }
    Index count(Index node) const { return nodes[node].end - nodes[node].begin; }
    const double* box(Index node) const { return boxes + 2 * dim * node; }
};

struct Counts {
    Index inputs, scaling, first;
};

struct TwoScale {
    const Counts* counts;
    Ragged transforms;
};

}  // namespace hpcms
