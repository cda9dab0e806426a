// The loops of strips.hpp for AVX-512, which packs and unpacks a line by its mask in one instruction.
#pragma once

#include "samplets/strips.hpp"

#ifdef FOR_AVX512
namespace hpcms {

struct Avx512Strips {
    template <class Real>
    FOR_AVX512 static void encode(const std::uint32_t* columns, Lines<Real> lines, double quantum, NewStrips& out) {
        const __m512d per_quantum = _mm512_set1_pd(1 / quantum), zero = _mm512_setzero_pd();
        const __mmask16 rows = (1u << lines.width) - 1;
        __m512d squares = zero, lost = zero;
        StripLines<std::int16_t> shorts = out.shorts;
        for (Index line = 0; line < lines.height; ++line) {
            const Halves values = load(rows, lines.row(line));
            const __m512d low = values.low * per_quantum, high = values.high * per_quantum;
            const __m512d low_size = _mm512_abs_pd(low), high_size = _mm512_abs_pd(high);
            const __m512d largest = _mm512_max_pd(low_size, high_size);
            const __mmask8 low_kept = at_least(low_size, QUANTA - 0.5), high_kept = at_least(high_size, QUANTA - 0.5);
            const __mmask16 mask = _mm512_kunpackb(high_kept, low_kept);
            const __m512d low_error = _mm512_mask_reduce_pd(low, low_kept, low, _MM_FROUND_NO_EXC);
            const __m512d high_error = _mm512_mask_reduce_pd(high, high_kept, high, _MM_FROUND_NO_EXC);
            squares += values.low * values.low + values.high * values.high;
            lost += low_error * low_error + high_error * high_error;
            const __m512i whole =
                _mm512_inserti64x4(_mm512_castsi256_si512(_mm512_cvtpd_epi32(low)), _mm512_cvtpd_epi32(high), 1);
            if (!at_least(largest, SHORT_LIMIT)) append(columns[line], mask, mask, whole, shorts);
            else if (!at_least(largest, LONG_LIMIT)) append(columns[line], mask, mask, whole, out.longs);
            else PortableStrips::append(columns[line], mask, lines.row(line), lines.width, out.doubles);
        }
        out.shorts = shorts;
        out.squares += _mm512_reduce_add_pd(squares), out.lost += _mm512_reduce_add_pd(lost);
    }

    template <class Value>
    FOR_AVX512 static void sift(StripLines<Value> strip, Value least, StripLines<Value>& kept) {
        if constexpr (std::is_same_v<Value, double>) {
            PortableStrips::sift(strip, least, kept);
        } else {
            StripLines<Value> out = kept;
            for (Index line = 0; line < strip.lines; ++line) {
                const unsigned mask = strip.masks[line], count = __builtin_popcount(mask);
                const __m512i values = integers(strip.values);
                const unsigned large =
                    _mm512_cmpge_epi32_mask(_mm512_abs_epi32(values), _mm512_set1_epi32(least)) & ((1u << count) - 1);
                append(strip.columns[line], _pdep_u32(large, mask), large, values, out);
                strip.values += count;
            }
            kept = out;
        }
    }

    template <int WIDTH, class Value>
    FOR_AVX512 static void multiply(StripLines<Value> strip, StripProduct p) {
        if constexpr (WIDTH == 1) p.height > 8 ? multiply_vector<true>(strip, p) : multiply_vector<false>(strip, p);
        else if (p.height <= 8) multiply_panel<8>(strip, p);
        else if (p.height <= 10) multiply_panel<10>(strip, p);
        else multiply_panel<STRIP_ROWS>(strip, p);
    }

  private:
    struct Halves {
        __m512d low, high;
    };

    FOR_AVX512 static inline __mmask8 at_least(__m512d values, double bound) {
        return _mm512_cmp_pd_mask(values, _mm512_set1_pd(bound), _CMP_GE_OQ);
    }

    FOR_AVX512 static inline Halves load(__mmask16 rows, const double* values) {
        return {_mm512_maskz_loadu_pd(rows, values), _mm512_maskz_loadu_pd(rows >> 8, values + 8)};
    }

    FOR_AVX512 static inline Halves load(__mmask16 rows, const float* values) {
        return {_mm512_maskz_cvtps_pd(rows, _mm256_loadu_ps(values)),
                _mm512_maskz_cvtps_pd(rows >> 8, _mm256_loadu_ps(values + 8))};
    }

    template <class Value>
    FOR_AVX512 static inline __m512i integers(const Value* values) {
        if constexpr (sizeof(Value) == 4) return _mm512_loadu_si512(values);
        else return _mm512_cvtepi16_epi32(_mm256_loadu_si256(reinterpret_cast<const __m256i*>(values)));
    }

    // Appends the values in the given lanes as a line with that mask.
    template <class Value>
    FOR_AVX512 static inline void append(std::uint32_t column, unsigned mask, __mmask16 lanes, __m512i values,
                                         StripLines<Value>& out) {
        const __m512i packed = _mm512_mask_compress_epi32(values, lanes, values);
        Value* end = out.values + out.entries;
        if constexpr (sizeof(Value) == 4) _mm512_storeu_si512(end, packed);
        else _mm256_storeu_si256(reinterpret_cast<__m256i*>(end), _mm512_cvtepi32_epi16(packed));
        out.columns[out.lines] = column, out.masks[out.lines] = mask;
        out.entries += __builtin_popcount(mask), out.lines += mask != 0;
    }

    // Returns a line with its zeros, and moves on to the next.
    template <class Value>
    FOR_AVX512 static inline Halves unpack(unsigned mask, Value*& values) {
        const Value* own = values;
        values += __builtin_popcountll(mask);
        // On AMD's processors, an expansion that zeroes the other lanes waits for the old contents of its
        // register. So it merges with zeros, which the compiler must not recognise.
        __m512i zero = _mm512_setzero_si512();
        asm("" : "+v"(zero));
        if constexpr (std::is_same_v<Value, double>) {
            const double* high = own + __builtin_popcount(mask & 255);
            return {_mm512_mask_expand_pd(_mm512_castsi512_pd(zero), mask, _mm512_loadu_pd(own)),
                    _mm512_mask_expand_pd(_mm512_castsi512_pd(zero), mask >> 8, _mm512_loadu_pd(high))};
        } else {
            const __m512i whole = _mm512_mask_expand_epi32(zero, mask, integers(own));
            return {_mm512_cvtepi32_pd(_mm512_castsi512_si256(whole)),
                    _mm512_cvtepi32_pd(_mm512_extracti64x4_epi64(whole, 1))};
        }
    }

    // Lane i of the result is the sum of the lanes of terms[i].
    FOR_AVX512 static inline __m512d sums_of(const __m512d* terms) {
        __m512d pairs[4];
#pragma GCC unroll 4
        for (int i = 0; i < 4; ++i)
            pairs[i] = _mm512_unpacklo_pd(terms[2 * i], terms[2 * i + 1]) +
                       _mm512_unpackhi_pd(terms[2 * i], terms[2 * i + 1]);
        return folded(folded(pairs[0], pairs[1]), folded(pairs[2], pairs[3]));
    }

    // Adds neighbouring quarters of a, and then of b.
    FOR_AVX512 static inline __m512d folded(__m512d a, __m512d b) {
        return _mm512_shuffle_f64x2(a, b, 0x88) + _mm512_shuffle_f64x2(a, b, 0xdd);
    }

    template <bool HAS_HIGH_HALF, class Value>
    FOR_AVX512 static inline void multiply_vector(StripLines<Value> strip, StripProduct p) {
        const __mmask16 rows = (1u << p.height) - 1;
        const __m512d scale = _mm512_set1_pd(p.scale);
        Halves x = {}, sums = {};
        if (p.x_rows) x = load(rows, p.x_rows), x.low *= scale, x.high *= scale;
        Lookahead lookahead(strip);
        // Adds the next line to the rows' sums, and returns the terms of its column's sum.
        Index line = 0;
        const auto next = [&]() FOR_AVX512 {
            const Halves values = unpack(strip.masks[line], strip.values);
            if (p.x_columns) {
                const __m512d factor = _mm512_set1_pd(p.x_columns[strip.columns[line]]);
                sums.low += values.low * factor;
                if (HAS_HIGH_HALF) sums.high += values.high * factor;
            }
            ++line;
            return HAS_HIGH_HALF ? values.low * x.low + values.high * x.high : values.low * x.low;
        };
        while (line + 8 <= strip.lines) {
            const Index first = line, count = std::min(LINES_AT_ONCE, (strip.lines - line) / 8 * 8);
            alignas(64) double totals[LINES_AT_ONCE];
            lookahead.pass(count);
            for (Index done = 0; done < count; done += 8) {
                __m512d terms[8];
#pragma GCC unroll 8
                for (int i = 0; i < 8; ++i) terms[i] = next();
                _mm512_store_pd(totals + done, sums_of(terms));
            }
            if (!p.x_rows) continue;
#pragma GCC unroll 8
            for (Index i = 0; i < count; ++i) p.y_columns[strip.columns[first + i]] += totals[i];
        }
        while (line < strip.lines)
            if (const double total = _mm512_reduce_add_pd(next()); p.x_rows)
                p.y_columns[strip.columns[line - 1]] += total;
        if (!p.x_columns) return;
        const Halves old = load(rows, p.y_rows);
        _mm512_mask_storeu_pd(p.y_rows, rows, old.low + scale * sums.low);
        _mm512_mask_storeu_pd(p.y_rows + 8, rows >> 8, old.high + scale * sums.high);
    }

    // Lines are unpacked in batches, so that their entries are broadcast from the cache.
    template <int ROWS, class Value>
    FOR_AVX512 static inline void multiply_panel(StripLines<Value> strip, StripProduct p) {
        const __m512d scale = _mm512_set1_pd(p.scale), zero = _mm512_setzero_pd();
        alignas(64) double dense[LINES_AT_ONCE][STRIP_ROWS];
        Lookahead lookahead(strip);
        for (Index first = 0; first < strip.lines; first += LINES_AT_ONCE) {
            const Index count = std::min(LINES_AT_ONCE, strip.lines - first);
            const std::uint32_t* columns = strip.columns + first;
            lookahead.pass(count);
            for (Index line = 0; line < count; ++line) {
                const Halves values = unpack(strip.masks[first + line], strip.values);
                _mm512_store_pd(dense[line], values.low);
                if (ROWS > 8) _mm512_store_pd(dense[line] + 8, values.high);
            }
            __m512d held[ROWS];
            if (p.x_columns) {
#pragma GCC unroll 16
                for (int i = 0; i < ROWS; ++i) held[i] = zero;
                for (Index line = 0; line < count; ++line) {
                    const __m512d factor = _mm512_loadu_pd(p.x_columns + Index(columns[line]) * PANEL);
#pragma GCC unroll 16
                    for (int i = 0; i < ROWS; ++i) held[i] += dense[line][i] * factor;
                }
#pragma GCC unroll 16
                for (int i = 0; i < ROWS; ++i)
                    if (double* y = p.y_rows + i * PANEL; i < p.height)
                        _mm512_storeu_pd(y, _mm512_loadu_pd(y) + scale * held[i]);
            }
            if (!p.x_rows) continue;
#pragma GCC unroll 16
            for (int i = 0; i < ROWS; ++i)
                held[i] = i < p.height ? scale * _mm512_loadu_pd(p.x_rows + i * PANEL) : zero;
            for (Index line = 0; line < count; ++line) {
                double* y = p.y_columns + Index(columns[line]) * PANEL;
                __m512d sums[2] = {_mm512_loadu_pd(y), zero};
#pragma GCC unroll 16
                for (int i = 0; i < ROWS; ++i) sums[i % 2] += dense[line][i] * held[i];
                _mm512_storeu_pd(y, sums[0] + sums[1]);
            }
        }
    }
};

}  // namespace hpcms
#endif
