// The admissibility condition, which decides the blocks that a compressed matrix stores.
//
// It is (18) in Avesani, Kempf, Multerer and Wendland, "Multiscale scattered data analysis in samplet
// coordinates". A block is a pair of a row cluster and a column cluster.
#pragma once

#include <algorithm>
#include <cmath>

#include "samplets/clusters.hpp"

namespace hpcms {

struct BlockTree {
    Clusters rows, columns;
    // The clusters' squared diameters. The root's is infinite: its scaling functions have no vanishing
    // moments, so no block with it is admissible.
    const double *row_sizes2, *column_sizes2;
    double ratio2;   // the admissibility parameter, squared
    double radius2;  // the kernel is negligible beyond this radius
    int has_edge;    // whether the kernel is not smooth at the radius, as with compact support
    int takes_ties;  // whether this half of the matrix stores blocks of equally coarse clusters

    double gap2(Index row, Index column) const {
        const double *a = rows.box(row), *b = columns.box(column);
        return with_dimension(rows.dim, [=](auto dim) {
            double sum = 0;
            for (int k = 0; k < dim; ++k) {
                const double gap = std::max(a[k] - b[dim + k], b[k] - a[dim + k]);
                const double apart = (gap + std::abs(gap)) / 2;  // a maximum with 0 would be a branch
                sum += apart * apart;
            }
            return sum;
        });
    }

    // Returns whether polynomials on boxes of that size approximate the kernel on the block.
    bool is_admissible(Index row, Index column, double apart2, double size2) const {
        if (!has_edge) return apart2 > ratio2 * size2;
        const double *a = rows.box(row), *b = columns.box(column);
        double span2 = 0;
        for (int k = 0, dim = rows.dim; k < dim; ++k) {
            const double span = std::max(a[dim + k] - b[k], b[dim + k] - a[k]);
            span2 += span * span;
        }
        return apart2 > ratio2 * size2 && span2 <= radius2;
    }

    // Compares two clusters in a strict order, in which parents are coarser than their children.
    bool is_coarser(Index column, Index row) const {
        if (column_sizes2[column] != row_sizes2[row]) return column_sizes2[column] > row_sizes2[row];
        if (columns.count(column) != rows.count(row)) return columns.count(column) > rows.count(row);
        return columns.nodes[column].begin + takes_ties > rows.nodes[row].begin;
    }

    // Returns whether the block is within the radius, inadmissible, and finer in its rows.
    bool is_stored(Index row, Index column) const {
        const double apart2 = gap2(row, column);
        return (apart2 < radius2) & is_coarser(column, row) &
               !is_admissible(row, column, apart2, column_sizes2[column]);
    }
};

}  // namespace hpcms
