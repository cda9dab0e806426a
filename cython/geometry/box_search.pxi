# The search of a tree for its points in a closed box, which is a lower corner followed by an upper one.

cdef inline bint is_in_box(int dim, const double* x, const double* box) noexcept nogil:
    cdef bint is_in = True
    cdef int k
    for k in range(dim):
        is_in &= (box[k] <= x[k]) & (x[k] <= box[dim + k])
    return is_in


cdef Index rows_in_box(const Tree* tree, const double* box, vector[Index]& rows) except -1 nogil:
    """Write the ascending rows to the front of `rows`, which only grows, and return their number."""
    cdef Index i, node = 0, count = 0
    cdef int k, dim = tree.dim
    cdef const double* bounds
    cdef bint is_apart, is_within
    while node < tree.size:
        bounds, is_apart = box_of(tree, node), False
        for k in range(dim):
            is_apart |= (bounds[k] > box[dim + k]) | (bounds[dim + k] < box[k])
        if not is_apart:
            is_within = is_in_box(dim, bounds, box) and is_in_box(dim, bounds + dim, box)
            if not (is_within or is_leaf(tree, node)):
                node += 1
                continue
            if <Index>rows.size() < count + tree.nodes[node].end - tree.nodes[node].begin:
                rows.resize(count + tree.nodes[node].end - tree.nodes[node].begin)
            for i in range(tree.nodes[node].begin, tree.nodes[node].end):
                rows[count] = i
                count += is_within or is_in_box(dim, tree.points + i * dim, box)
        node = tree.nodes[node].skip
    return count
