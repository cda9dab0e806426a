"""The passes over a sparse matrix's pattern that nested dissection needs."""

from libc.stdint cimport int32_t, uint8_t, uint64_t
from libcpp.vector cimport vector

from common.views cimport ColumnIndex, Index

import numpy as np

cdef extern from * nogil:
    int __builtin_ctzll(unsigned long long)


cdef object to_array(vector[Index]& numbers):
    if numbers.empty():
        return np.empty(0, np.intp)
    return np.array(<Index[:numbers.size()]>numbers.data())


def distinct_columns(const ColumnIndex[::1] columns, const Index[:] begins, const Index[:] ends,
                     Index width):
    cdef vector[uint64_t] bits = vector[uint64_t](width // 64 + 1)
    cdef vector[Index] found
    cdef Index i, k
    cdef uint64_t word
    with nogil:
        for i in range(begins.shape[0]):
            for k in range(begins[i], ends[i]):
                bits[columns[k] >> 6] |= <uint64_t>1 << (columns[k] & 63)
        for i in range(<Index>bits.size()):
            word = bits[i]
            while word:
                found.push_back(64 * i + __builtin_ctzll(word))
                word &= word - 1
    return to_array(found)


def cover_cut(const ColumnIndex[::1] starts, const ColumnIndex[::1] columns, Index first,
              const int32_t[::1] parts):
    cdef Index i, j, k, count = parts.shape[0]
    cdef vector[int32_t] degrees = vector[int32_t](count)
    cdef vector[Index] cut_rows
    cdef uint8_t[::1] is_cover = np.zeros(count, np.uint8)
    with nogil:
        for i in range(count):
            if parts[i] < 0:
                continue
            for k in range(starts[i], starts[i + 1]):
                j = columns[k] - first
                if 0 <= j < count and 0 <= parts[j] != parts[i]:
                    degrees[i] += 1
                    degrees[j] += 1
            if degrees[i]:
                cut_rows.push_back(i)
        for i in cut_rows:
            for k in range(starts[i], starts[i + 1]):
                j = columns[k] - first
                if 0 <= j < count and 0 <= parts[j] != parts[i] and not (is_cover[i] or is_cover[j]):
                    is_cover[i if degrees[i] > degrees[j] else j] = True
    return np.asarray(is_cover).view(bool)


def split_rows(const ColumnIndex[::1] starts, ColumnIndex[::1] columns, double[::1] values,
               Index first, const int32_t[::1] nodes, Index node_count):
    cdef Index i, j, k, node, begin, length, count = nodes.shape[0]
    cdef vector[Index] pieces, reached, keys, places = vector[Index](node_count)
    cdef vector[ColumnIndex] old_columns
    cdef vector[double] old_values
    with nogil:
        for i in range(count):
            keys.clear()
            reached.clear()
            for k in range(starts[i], starts[i + 1]):
                j = columns[k] - first
                node = min(nodes[i], nodes[j]) if 0 <= j < count else nodes[i]
                keys.push_back(node)
                if not places[node]:
                    reached.push_back(node)
                places[node] += 1
            begin = starts[i]
            for node in reached:  # a counting sort: each count becomes the start of its piece
                length, places[node] = places[node], begin
                pieces.push_back(node)
                pieces.push_back(i)
                pieces.push_back(begin)
                begin += length
                pieces.push_back(begin)
            if reached.size() > 1:
                old_columns.assign(&columns[starts[i]], &columns[0] + starts[i + 1])
                old_values.assign(&values[starts[i]], &values[0] + starts[i + 1])
                for k in range(<Index>keys.size()):
                    columns[places[keys[k]]], values[places[keys[k]]] = old_columns[k], old_values[k]
                    places[keys[k]] += 1
            for node in reached:
                places[node] = 0
    return to_array(pieces).reshape(-1, 4)
