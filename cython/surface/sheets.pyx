"""Local fits to a scanned surface: its scatter, its normals, and the votes that orient them."""

from libc.math cimport exp, fabs, sqrt
from libcpp.algorithm cimport sort
from libcpp.utility cimport pair
from libcpp.vector cimport vector

from common.views cimport Index

import numpy as np


cdef extern from "surface/local_sheet.hpp" namespace "hpcms" nogil:
    cdef cppclass Vector3:
        double& operator[](size_t)

    cdef cppclass Quadric:
        double width, scatter
        int freedom
        double shrink_curvature(double noise)
        double height()
        Vector3 normal()

    cdef cppclass LocalSheet:
        Quadric quadric
        Vector3 plane
        double radius
        void load(const double* points, const Index* rows, int count) except +
        void fit_range(int begin, int end) except +
        void fit_nearer_inliers(int count) except +
        void refit_weighted(int support, double noise)
        int fit_own(int count, double noise, bint adapts) except +

cdef int FEWEST_TO_SMOOTH = 12  # twice the terms of a quadric
cdef double CLEAR_BEND = 2.0 / 3  # the share of a curvature whose square is thrice that of noise
cdef double DISTINCT = 0.45  # of the scatter: the inner half of a volume or of noise has about this
cdef double NORMAL_ERROR = 0.2  # in radians
cdef double STEP_VOTE = 1.3  # above 1, so that a clear step votes a little for parallel normals
cdef double PLAINLY_FLAT = 0.08  # a scatter, over the radius, that no second sheet would leave


def sort_by_distance(const double[:, ::1] targets, const double[:, ::1] points,
                     const Index[::1] numbers, Index[:, ::1] members):
    cdef Index i, j, a, count = members.shape[1]
    cdef double[:, ::1] distances = np.empty((members.shape[0], count))
    cdef vector[pair[double, Index]] found
    cdef double total, step
    found.resize(count)
    with nogil:
        for i in range(members.shape[0]):
            for j in range(count):
                total = 0
                for a in range(3):
                    step = points[members[i, j], a] - targets[i, a]
                    total += step * step
                found[j].first, found[j].second = total, members[i, j]
            sort(found.begin(), found.end())
            for j in range(count):
                distances[i, j], a = sqrt(found[j].first), j
                while (a and found[a - 1].first == found[j].first
                       and numbers[members[i, a - 1]] > numbers[found[j].second]):
                    members[i, a] = members[i, a - 1]
                    a -= 1
                members[i, a] = found[j].second
    return np.asarray(distances)


def survey(const double[:, ::1] points, const Index[:, ::1] members, int count):
    cdef double[::1] roughness = np.empty(members.shape[0]), widths = np.empty(members.shape[0])
    cdef LocalSheet sheet
    cdef Index i
    with nogil:
        for i in range(members.shape[0]):
            sheet.load(&points[0, 0], &members[i, 0], count)
            sheet.fit_range(0, count)
            roughness[i], widths[i] = sheet.quadric.scatter, sheet.quadric.width
            if roughness[i] > PLAINLY_FLAT and fit_distinct(sheet, count):
                roughness[i] = sheet.quadric.scatter
    return np.asarray(roughness), np.asarray(widths)


def scatters(const double[:, ::1] points, const Index[:, ::1] members):
    cdef double[:, ::1] found = np.empty((2, members.shape[0]))
    cdef LocalSheet sheet
    cdef Index i
    cdef int size, count = members.shape[1]
    with nogil:
        for i in range(members.shape[0]):
            sheet.load(&points[0, 0], &members[i, 0], count)
            sheet.fit_range(0, count)
            size = fit_distinct(sheet, count) if sheet.quadric.scatter > PLAINLY_FLAT / 2 else 0
            if size:
                found[0, i] = median_unbiased(sheet)
                sheet.fit_nearer_inliers(max(size // 2, 10))  # fewer would get a plane
            else:
                sheet.fit_range(0, count)
                found[0, i] = median_unbiased(sheet)
                sheet.fit_range(0, count // 2)
            found[1, i] = median_unbiased(sheet)
    return np.asarray(found)


cdef int fit_distinct(LocalSheet& sheet, int count) except -1 nogil:
    """After a fit of all points, return the size of the point's own sheet if that stands out."""
    cdef double of_all = sheet.quadric.scatter
    cdef int size = sheet.fit_own(count, 0, True)
    cdef bint is_large = 3 * size >= count and 2 * size >= min(count, 20)
    return size if is_large and sheet.quadric.scatter < DISTINCT * of_all else 0


cdef inline double median_unbiased(LocalSheet& sheet) noexcept nogil:
    """Return the scatter over the median of its χ distribution, by Wilson and Hilferty."""
    cdef double cube_root = 1 - 2.0 / (9 * max(sheet.quadric.freedom, 1))
    return sheet.radius * sheet.quadric.scatter / (cube_root * sqrt(cube_root))


def project(const double[:, ::1] points, const Index[:, ::1] members, const double[::1] noises):
    cdef Index i, a, total = members.shape[0]
    cdef double[:, ::1] normals = np.empty((total, 3))
    cdef double[::1] heights = np.zeros(total), supports = np.zeros(total)
    cdef LocalSheet sheet
    cdef Vector3 normal
    cdef int size, count = members.shape[1]
    cdef double noise, bend
    with nogil:
        for i in range(total):
            sheet.load(&points[0, 0], &members[i, 0], count)
            noise = noises[i] / sheet.radius
            size = fit_widest(sheet, count, noise)
            normal = sheet.plane
            if size:
                bend = sheet.quadric.shrink_curvature(noise)
                normal, heights[i] = sheet.quadric.normal(), sheet.radius * sheet.quadric.height()
                # On a bent sheet, smooth weights have less bias at the same variance.
                if size >= FEWEST_TO_SMOOTH and bend > 0:
                    sheet.refit_weighted(size, noise)
                    heights[i] += min(1, bend / CLEAR_BEND) * (sheet.radius * sheet.quadric.height() - heights[i])
            for a in range(3):
                normals[i, a] = normal[a]
            supports[i] = size
    return np.asarray(normals), np.asarray(heights), np.asarray(supports)


cdef int fit_widest(LocalSheet& sheet, int count, double noise) except -1 nogil:
    """Fit the widest neighbourhood whose residuals pass for noise, or else the point's own sheet."""
    cdef int size = count
    while True:
        sheet.fit_range(0, size)
        # The scatter of pure noise has the relative deviation 1 / √(2 × freedom).
        if sheet.quadric.scatter <= noise * (1 + 1 / sqrt(2.0 * max(sheet.quadric.freedom, 1))):
            return size
        if size * 2 // 3 < FEWEST_TO_SMOOTH * 4 // 3:
            return sheet.fit_own(min(count, 2 * FEWEST_TO_SMOOTH), noise, False)
        size = size * 2 // 3


cdef struct Pair:
    double length2, cosine  # of the chord, and between the normals
    double own, theirs      # the other point's height over the first's tangent plane, and vice versa


cdef inline Pair pair_of(const double* points, const double* normals, Index first,
                         Index other) noexcept nogil:
    cdef Pair found = Pair(0, 0, 0, 0)
    cdef double step
    cdef int a
    for a in range(3):
        step = points[3 * other + a] - points[3 * first + a]
        found.length2 += step * step
        found.cosine += normals[3 * first + a] * normals[3 * other + a]
        found.own += normals[3 * first + a] * step
        found.theirs -= normals[3 * other + a] * step
    return found


cdef inline double tolerance2(Pair two, double noise) noexcept nogil:
    """Return the variance of a height between two points of one sheet."""
    return 2 * noise * noise + NORMAL_ERROR * NORMAL_ERROR * two.length2 + 1e-300


cdef inline double ramp(double x, double zero, double one) noexcept nogil:
    return min(max((x - zero) / (one - zero), 0), 1)


def overlaps(const double[:, ::1] points, const double[:, ::1] normals, const Index[:, ::1] members,
             const double[::1] noises):
    cdef double[::1] found = np.empty(members.shape[0])
    cdef Index i, j, a, other
    cdef Pair two
    cdef double weight, total
    cdef double pull[3]
    with nogil:
        for i in range(members.shape[0]):
            total, pull[0], pull[1], pull[2] = 1e-300, 0, 0, 0
            for j in range(members.shape[1]):
                other = members[i, j]
                two = pair_of(&points[0, 0], &normals[0, 0], i, other)
                weight = ramp(two.own * two.own / tolerance2(two, noises[i]), 1, 4)
                total += weight
                weight /= sqrt(two.length2) + 1e-300
                for a in range(3):
                    pull[a] += weight * (points[other, a] - points[i, a] - two.own * normals[i, a])
            weight = sqrt(pull[0] * pull[0] + pull[1] * pull[1] + pull[2] * pull[2]) / total
            found[i] = ramp(weight, 0.7, 0.35)  # as beside a step, and over a whole second sheet
    return np.asarray(found)


def votes(const double[:, ::1] points, const double[:, ::1] normals, const Index[:, ::1] members,
          const double[::1] noises, const double[::1] overlaps):
    cdef double[:, ::1] found = np.empty((members.shape[0], members.shape[1]))
    cdef Index i, j
    cdef Pair two
    cdef double variance, facing, stepping
    with nogil:
        for i in range(members.shape[0]):
            for j in range(members.shape[1]):
                two = pair_of(&points[0, 0], &normals[0, 0], i, members[i, j])
                variance, facing = tolerance2(two, noises[i]), two.own * two.theirs
                facing /= fabs(facing) + 2 * variance
                if facing * two.cosine < 0:  # parallel sheets that do not overlap are a step
                    stepping = 1 - (overlaps[i] + overlaps[members[i, j]]) / 2
                    facing *= 1 - STEP_VOTE * stepping * ramp(fabs(two.cosine), 0.6, 0.85)
                found[i, j] = facing + two.cosine * exp(
                    -0.5 * (two.own * two.own + two.theirs * two.theirs) / variance)
    return np.asarray(found)


def medial_radii(const double[:, ::1] points, const double[:, ::1] normals,
                 const Index[:, ::1] members, const double[::1] disc_radii):
    cdef double[:, ::1] found = np.full((2, members.shape[0]), np.inf)
    cdef Index i, j, a, other
    cdef Pair two
    cdef double step, depth, miss2
    with nogil:
        for i in range(members.shape[0]):
            for j in range(1, members.shape[1]):
                other = members[i, j]
                two = pair_of(&points[0, 0], &normals[0, 0], i, other)
                if two.cosine > 0.5 or two.own * two.theirs <= 0:  # one sheet, or not face to face
                    continue
                depth, miss2 = two.theirs / (1 - two.cosine), 0
                for a in range(3):
                    step = points[i, a] - points[other, a] + depth * (normals[i, a] - normals[other, a])
                    miss2 += step * step
                if miss2 < disc_radii[i] * disc_radii[i]:
                    a = depth < 0
                    found[a, i] = min(found[a, i], fabs(depth))
    return np.asarray(found)
