"""One-sided slopes, which tell a jump of the values from a steep rise."""

from common.views cimport Index

import numpy as np


cdef extern from "quasi/trimmed_slope.hpp" namespace "hpcms" nogil:
    void trimmed_slopes(const double* offsets, const double* rises, Index sites, int count, int dim,
                        int width, int kept, int directions, double enough, double* out) except +


def fit(const double[:, :, ::1] offsets, const double[:, :, ::1] rises, int kept, int directions,
        double enough):
    cdef double[:, :, ::1] out = np.empty((offsets.shape[0], offsets.shape[2], rises.shape[2]))
    with nogil:
        trimmed_slopes(&offsets[0, 0, 0], &rises[0, 0, 0], offsets.shape[0], offsets.shape[1],
                       offsets.shape[2], rises.shape[2], kept, directions, enough, &out[0, 0, 0])
    return np.asarray(out)
