// The one evaluator of radial basis functions (RBFs): profiles as functions of the squared distance, and
// weighted sums of them. Every profile is written without branches or library calls, so that it vectorises.
#pragma once

#include <cmath>
#include <cstdint>
#include <cstring>

#include "geometry/points.hpp"

namespace hpcms {

// Here r is the distance times `rate`, and P is the polynomial of `coefficients`, highest power first.
enum Family {
    TRUNCATED_POWER,  // Wendland: (1 - r)^power P(r)
    EXPONENTIAL,      // Matérn of half-integer order: exp(-r) P(r)
    GAUSSIAN,         // exp(-r²) P(r)
    TABLE,            // one polynomial for each eighth of an octave of r², from 2^power upwards
    POWER_SERIES,     // P(r²) + r Q(r²), with the coefficients of P and then as many of Q
    TWO_EXPONENTIALS,  // exp(-r) P(r) + exp(-s) Q(s), with three coefficients each; s is at `second_rate`
};

constexpr int TABLE_TERMS = 10;  // coefficients of each polynomial of a TABLE; each costs a multiply-add
constexpr int TABLE_BITS = 3;  // an octave has 2^TABLE_BITS intervals; fewer would need more terms

struct Profile {
    int family;
    int power;
    Index size;
    const double* coefficients;
    double rate;
    double radius2;  // the profile is zero from here on
    double second_rate;
};

template <class To, class From>
inline To bit_cast(From from) {
    To to;
    std::memcpy(&to, &from, sizeof to);
    return to;
}

// Returns x, whose given bit must be zero, through an operation that a compiler cannot reassociate across.
// Only gcc says whether it reassociates, from 12 on: Intel's compiler does so by default, and defines no macro for it.
template <int BIT>
inline double reassociation_barrier(double x) {
#if __GNUC__ >= 12 && !defined(__clang__) && !defined(__INTEL_COMPILER) && !defined(__NVCOMPILER) && \
    !defined(__ASSOCIATIVE_MATH__)
    return x;
#else
    return bit_cast<double>(bit_cast<std::uint64_t>(x) & ~(std::uint64_t{1} << BIT));
#endif
}

// Cody-Waite range reduction: returns 2^k and sets t, with exp(-x) = 2^k exp(t) and |t| <= log(2) / 2.
inline double reduce_range(double x, double& t) {
    // Adding this rounds to an integer, and leaves the power's biased exponent in the lowest 11 bits.
    constexpr double round_to_integer = 0x1.8p52 + 1023;
    x = x < 700.0 ? x : 700.0;  // exp(-700) is still a normal number
    const double shifted = round_to_integer - x * 1.4426950408889634;  // 1 / log(2)
    // Reassociation would cancel the constant, or else multiply it into the products below.
    const double octaves = reassociation_barrier<0>(reassociation_barrier<11>(shifted) - round_to_integer);
    t = (-x - octaves * 0x1.62e42feep-1) - octaves * 0x1.a39ef35793c76p-33;  // log(2), in two parts
    return bit_cast<double>(bit_cast<std::uint64_t>(shifted) << 52);
}

// The Taylor polynomial of degree 12, by Estrin's scheme. Its error is 2e-16 for |t| <= log(2) / 2.
inline double exp_small(double t) {
    const double t2 = t * t, t4 = t2 * t2;
    const double low = (1.0 / 2 + t * (1.0 / 6)) + t2 * (1.0 / 24 + t * (1.0 / 120));
    const double middle = (1.0 / 720 + t * (1.0 / 5040)) + t2 * (1.0 / 40320 + t * (1.0 / 362880));
    const double high = (1.0 / 3628800 + t * (1.0 / 39916800)) + t2 * (1.0 / 479001600);
    return 1.0 + (t + t2 * (low + t4 * (middle + t4 * high)));
}

// Returns exp(-x) for x >= -700, to rounding. The C library's exp would stop a loop from vectorising.
inline double exp_negative(double x) {
    double t;
    const double power = reduce_range(x, t);
    return power * exp_small(t);
}

template <class Terms>
inline double horner(const double* coefficients, Terms terms, double x) {
    double sum = coefficients[0];
#pragma GCC unroll 16
    for (int i = 1; i < terms; ++i) sum = sum * x + coefficients[i];
    return sum;
}

template <int N>
inline double integer_power(double x, Fixed<N>) {
    if constexpr (N == 1) return x;
    else if constexpr (N % 2) return x * integer_power(x, Fixed<N - 1>{});
    else return integer_power(x * x, Fixed<N / 2>{});
}

inline double integer_power(double x, int power) {
    double product = 1;
    for (; power; power >>= 1, x *= x) product *= power & 1 ? x : 1.0;
    return product;
}

// Calls body(phi), where phi maps a squared distance to the profile's value. The common orders are compiled
// separately, so that their inner loops unroll and the outer loop vectorises.
template <class Body>
inline void with_profile(const Profile& profile, Body body) {
    const double* c = profile.coefficients;
    const double rate = profile.rate, radius2 = profile.radius2;
    const int power = profile.power, size = static_cast<int>(profile.size);

    auto truncated_power = [=](auto exponent, auto terms) {
        body([=](double distance2) {
            const double scaled = std::sqrt(distance2) * rate, r = scaled < 1.0 ? scaled : 1.0;
            return integer_power(1.0 - r, exponent) * horner(c, terms, r);
        });
    };
    auto exponential = [=](auto terms) {
        body([=](double distance2) {
            const double r = std::sqrt(distance2) * rate, value = exp_negative(r) * horner(c, terms, r);
            return distance2 < radius2 ? value : 0.0;
        });
    };

    auto power_series = [=](auto terms) {
        body([=](double distance2) {
            const double r2 = distance2 * (rate * rate);
            return horner(c, terms, r2) + std::sqrt(r2) * horner(c + terms, terms, r2);
        });
    };

    switch (profile.family) {
        case POWER_SERIES:
            if (size == 8) return power_series(Fixed<4>{});
            if (size == 12) return power_series(Fixed<6>{});
            if (size == 16) return power_series(Fixed<8>{});
            if (size == 20) return power_series(Fixed<10>{});
            return power_series(Fixed<12>{});
        case TRUNCATED_POWER:
            if (power == 2 && size == 1) return truncated_power(Fixed<2>{}, Fixed<1>{});
            if (power == 4 && size == 2) return truncated_power(Fixed<4>{}, Fixed<2>{});
            if (power == 6 && size == 3) return truncated_power(Fixed<6>{}, Fixed<3>{});
            if (power == 8 && size == 4) return truncated_power(Fixed<8>{}, Fixed<4>{});
            return truncated_power(power, size);
        case EXPONENTIAL:
            if (size == 1) return exponential(Fixed<1>{});
            if (size == 2) return exponential(Fixed<2>{});
            if (size == 3) return exponential(Fixed<3>{});
            return exponential(size);
        case TWO_EXPONENTIALS:
            return body([=, second_rate = profile.second_rate](double distance2) {
                const double distance = std::sqrt(distance2), r = distance * rate, s = distance * second_rate;
                const double value =
                    exp_negative(r) * horner(c, Fixed<3>{}, r) + exp_negative(s) * horner(c + 3, Fixed<3>{}, s);
                return distance2 < radius2 ? value : 0.0;
            });
        case GAUSSIAN:
            return body([=, slope = size > 1 ? c[0] : 0.0, offset = c[size - 1]](double distance2) {
                const double r = std::sqrt(distance2) * rate;
                const double value = exp_negative(r * r) * (slope * r + offset);
                return distance2 < radius2 ? value : 0.0;
            });
        default: {
            const double first = std::ldexp(1.0, power);
            const double last = std::nextafter(std::ldexp(first, size / TABLE_TERMS >> TABLE_BITS), 0.0);
            const std::uint64_t origin = bit_cast<std::uint64_t>(first), one = bit_cast<std::uint64_t>(1.0);
            return body([=](double distance2) {
                // The bits of a double (12 of sign and exponent, 52 of mantissa) are a piecewise linear
                // logarithm: the high bits number the interval, and the low bits give the position in it.
                const double r2 = std::min(std::max(distance2 * rate * rate, first), last);
                const std::uint64_t bits = bit_cast<std::uint64_t>(r2) - origin;
                const std::uint64_t interval = bits >> (52 - TABLE_BITS);
                const double t = bit_cast<double>(bits << (12 + TABLE_BITS) >> 12 | one) - 1.5;
                const double value = horner(c + interval * TABLE_TERMS, Fixed<TABLE_TERMS>{}, t);
                return distance2 < radius2 ? value : 0.0;
            });
        }
    }
}

constexpr int BATCH = 32;  // values per pass: several vectors, which the processor can overlap

// Works in three passes, because one loop would be a dependency chain too long to overlap with the next.
template <class Terms>
inline Index apply_exponential(const Profile profile, Terms terms, double* values, Index count) {
    for (double* batch = values; batch + BATCH <= values + count; batch += BATCH) {
        double r[BATCH], t[BATCH];
#pragma omp simd
        for (int j = 0; j < BATCH; ++j) r[j] = std::sqrt(batch[j]) * profile.rate;
#pragma omp simd
        for (int j = 0; j < BATCH; ++j) {
            const double factor = reduce_range(r[j], t[j]) * horner(profile.coefficients, terms, r[j]);
            r[j] = batch[j] < profile.radius2 ? factor : 0.0;
        }
#pragma omp simd
        for (int j = 0; j < BATCH; ++j) batch[j] = r[j] * exp_small(t[j]);
    }
    return count - count % BATCH;
}

// Turns squared distances into the profile's values, in place.
VECTORISED void apply_profile(const Profile* profile, double* values, Index count) {
    Index done = 0;
    if (profile->family == EXPONENTIAL) {
        if (profile->size == 1) done = apply_exponential(*profile, Fixed<1>{}, values, count);
        if (profile->size == 2) done = apply_exponential(*profile, Fixed<2>{}, values, count);
        if (profile->size == 3) done = apply_exponential(*profile, Fixed<3>{}, values, count);
    }
    with_profile(*profile, [=](auto phi) {
#pragma omp simd
        for (Index j = done; j < count; ++j) values[j] = phi(values[j]);
    });
}

// out[i] += sum over j of weights[j] phi(|targets[i] - columns[j]|), in one to three dimensions.
VECTORISED void add_weighted_sums(const Profile* profile, int dimension, const double* targets,
                                  Index target_count, const double* columns, Index stride, Index count,
                                  const double* weights, double* out) {
    with_profile(*profile, [=](auto phi) {
        with_dimension(dimension, [=](auto dim) {
            for (Index i = 0; i < target_count; ++i) {
                double sum = 0;
#pragma omp simd reduction(+ : sum)
                for (Index j = 0; j < count; ++j)
                    sum += weights[j] * phi(squared_distance(dim, targets + i * dim, columns + j, stride));
                out[i] += sum;
            }
        });
    });
}

// Row k of `out` becomes the derivative along axis k, given the radial derivatives in `slopes`. At a centre,
// where the direction is undefined, it is zero.
VECTORISED void project_slopes(int dim, const double* x, const double* columns, Index stride, Index count,
                               const double* distances2, double* slopes, double* out) {
#pragma omp simd
    for (Index j = 0; j < count; ++j) {
        const double per_length = slopes[j] / std::sqrt(distances2[j]);
        slopes[j] = distances2[j] > 0 ? per_length : 0.0;
    }
    for (int k = 0; k < dim; ++k) {
#pragma omp simd
        for (Index j = 0; j < count; ++j) out[k * count + j] = slopes[j] * (x[k] - columns[k * stride + j]);
    }
}

// out[i * out_stride] += (block @ weights)[i]
VECTORISED void add_products(const double* block, Index rows, Index count, const double* weights,
                             double* out, Index out_stride) {
    for (Index i = 0; i < rows; ++i) {
        double sum = 0;
#pragma omp simd reduction(+ : sum)
        for (Index j = 0; j < count; ++j) sum += block[i * count + j] * weights[j];
        out[i * out_stride] += sum;
    }
}

constexpr int PANEL_WIDTH = 8;  // columns: one AVX-512 vector, or two AVX2 vectors

// out[i * out_stride + c] += (block @ panel)[i, c], four rows at a time with the sums in registers.
VECTORISED void add_panel_products(const double* block, Index rows, Index count, const double* panel,
                                   double* out, Index out_stride) {
    constexpr int ROWS = 4;
    for (Index first = 0; first < rows; first += ROWS) {
        const double* row[ROWS];
        for (int i = 0; i < ROWS; ++i) row[i] = block + std::min(first + i, rows - 1) * count;
        double sums[ROWS][PANEL_WIDTH] = {};
        for (Index j = 0; j < count; ++j)
            for (int i = 0; i < ROWS; ++i)
#pragma omp simd
                for (int c = 0; c < PANEL_WIDTH; ++c) sums[i][c] += row[i][j] * panel[j * PANEL_WIDTH + c];
        for (int i = 0; i < ROWS && first + i < rows; ++i)
            for (int c = 0; c < PANEL_WIDTH; ++c) out[(first + i) * out_stride + c] += sums[i][c];
    }
}

}  // namespace hpcms
