// The products of strips.hpp for AVX2, which unpacks half of a line by a shuffle from a table.
#pragma once

#include "samplets/strips.hpp"

#ifdef FOR_AVX2
namespace hpcms {

// For each mask of eight rows, the place of each row's value among the packed ones, or -1.
struct Unpacking {
    alignas(16) std::int8_t bytes[256][16] = {};  // of 16-bit values
    std::int8_t lanes[256][8] = {};

    constexpr Unpacking() {
        for (int mask = 0; mask < 256; ++mask)
            for (int i = 0, place = 0; i < 8; ++i) {
                const bool is_set = mask >> i & 1;
                lanes[mask][i] = is_set ? place : -1;
                for (int b = 0; b < 2; ++b) bytes[mask][2 * i + b] = is_set ? 2 * place + b : -1;
                place += is_set;
            }
    }
};

struct Avx2Strips : PortableStrips {
    template <int WIDTH, class Value>
    static void multiply(StripLines<Value> strip, StripProduct p) {
        if constexpr (std::is_same_v<Value, double>) PortableStrips::multiply<WIDTH>(strip, p);
        else if constexpr (WIDTH > 1) multiply_panel(strip, p);
        else if (p.height <= 8) multiply_vector<2>(strip, p);
        else if (p.height <= 12) multiply_vector<3>(strip, p);
        else multiply_vector<4>(strip, p);
    }

  private:
    static constexpr Unpacking TABLE{};

    template <class Value>
    FOR_AVX2 static inline __m256i unpack(unsigned mask, const Value* values) {
        if constexpr (sizeof(Value) == 2) {
            const __m128i order = _mm_load_si128(reinterpret_cast<const __m128i*>(TABLE.bytes[mask]));
            const __m128i packed = _mm_loadu_si128(reinterpret_cast<const __m128i*>(values));
            return _mm256_cvtepi16_epi32(_mm_shuffle_epi8(packed, order));
        } else {
            const __m128i lanes = _mm_loadl_epi64(reinterpret_cast<const __m128i*>(TABLE.lanes[mask]));
            const __m256i order = _mm256_cvtepi8_epi32(lanes);
            const __m256i packed = _mm256_loadu_si256(reinterpret_cast<const __m256i*>(values));
            return _mm256_andnot_si256(_mm256_srai_epi32(order, 31), _mm256_permutevar8x32_epi32(packed, order));
        }
    }

    template <int QUADS, class Value>
    FOR_AVX2 static void multiply_vector(StripLines<Value> strip, StripProduct p) {
        double rows[4 * QUADS] = {};
        for (Index i = 0; p.x_rows && i < p.height; ++i) rows[i] = p.scale * p.x_rows[i];
        __m256d x[QUADS], sums[QUADS];
        for (int q = 0; q < QUADS; ++q) x[q] = _mm256_loadu_pd(rows + 4 * q), sums[q] = _mm256_setzero_pd();
        Lookahead lookahead(strip);
        for (Index first = 0; first < strip.lines; first += LINES_AT_ONCE) {
            const Index count = std::min(LINES_AT_ONCE, strip.lines - first);
            lookahead.pass(count);
            const std::uint32_t* columns = strip.columns + first;
            __m128d halves[LINES_AT_ONCE];
            for (Index line = 0; line < count; ++line) {
                const unsigned mask = strip.masks[first + line];
                const __m256i whole[2] = {unpack(mask & 255, strip.values),
                                          unpack(mask >> 8, strip.values + __builtin_popcount(mask & 255))};
                strip.values += __builtin_popcountll(mask);
                const __m256d factor = _mm256_set1_pd(p.x_columns ? p.x_columns[columns[line]] : 0);
                __m256d terms;
#pragma GCC unroll 4
                for (int q = 0; q < QUADS; ++q) {
                    const __m256d values = _mm256_cvtepi32_pd(q % 2 ? _mm256_extracti128_si256(whole[q / 2], 1)
                                                                    : _mm256_castsi256_si128(whole[q / 2]));
                    sums[q] += values * factor;
                    terms = q ? terms + values * x[q] : values * x[q];
                }
                halves[line] = _mm256_castpd256_pd128(terms) + _mm256_extractf128_pd(terms, 1);
            }
            for (Index line = 0; p.x_rows && line < count; ++line)
                p.y_columns[columns[line]] += halves[line][0] + halves[line][1];
        }
        for (int q = 0; q < QUADS; ++q) _mm256_storeu_pd(rows + 4 * q, sums[q]);
        for (Index i = 0; p.x_columns && i < p.height; ++i) p.y_rows[i] += p.scale * rows[i];
    }

    // Unpacks a batch of lines, and multiplies it as a dense block.
    template <class Value>
    FOR_AVX2 static void multiply_panel(StripLines<Value> strip, StripProduct p) {
        constexpr int ROWS = 4;  // of a tile
        static_assert(STRIP_ROWS % ROWS == 0);
        double dense[LINES_AT_ONCE][STRIP_ROWS], gathered[LINES_AT_ONCE][PANEL], unused[PANEL] = {};
        const __m256d scale = _mm256_set1_pd(p.scale);
        Lookahead lookahead(strip);
        for (Index first = 0; first < strip.lines; first += LINES_AT_ONCE) {
            const Index count = std::min(LINES_AT_ONCE, strip.lines - first);
            const std::uint32_t* columns = strip.columns + first;
            lookahead.pass(count);
            for (Index line = 0; line < count; ++line) {
                for (int half = 0; half < 2; ++half) {
                    const unsigned mask = strip.masks[first + line] >> 8 * half & 255;
                    const __m256i whole = unpack(mask, strip.values);
                    double* out = dense[line] + 8 * half;
                    _mm256_storeu_pd(out, scale * _mm256_cvtepi32_pd(_mm256_castsi256_si128(whole)));
                    _mm256_storeu_pd(out + 4, scale * _mm256_cvtepi32_pd(_mm256_extracti128_si256(whole, 1)));
                    strip.values += __builtin_popcount(mask);
                }
                for (int c = 0; p.x_columns && c < PANEL; c += 4)
                    _mm256_storeu_pd(gathered[line] + c,
                                     _mm256_loadu_pd(p.x_columns + Index(columns[line]) * PANEL + c));
            }
            for (Index row = 0; p.x_columns && row < p.height; row += ROWS) {
                Tile<double, 32, ROWS, 2> tile;
                tile.add<2>([&](int i, Index line) { return dense[line][row + i]; }, gathered[0], PANEL, 0, count);
                tile.store([&](int i) { return row + i < p.height ? p.y_rows + (row + i) * PANEL : unused; }, true);
            }
            for (Index line = 0; p.x_rows && line < count; line += ROWS) {
                Tile<double, 32, ROWS, 2> tile;
                tile.add<2>([&](int i, Index row) { return dense[std::min(line + i, count - 1)][row]; }, p.x_rows,
                            PANEL, 0, p.height);
                tile.store([&](int i) {
                    return line + i < count ? p.y_columns + Index(columns[line + i]) * PANEL : unused;
                }, true);
            }
        }
    }
};

}  // namespace hpcms
#endif
