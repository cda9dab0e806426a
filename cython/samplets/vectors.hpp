// Run-time dispatch for loops whose shape depends on the width of the processor's vectors.
#pragma once

#include "common/dispatch.hpp"

#if defined(__x86_64__) && defined(HAS_AVX512)
#include <immintrin.h>
#define FOR_AVX512 __attribute__((target("avx512f,avx512dq,avx512bw,avx512vl,fma,bmi,bmi2,popcnt"), flatten))
#define FOR_AVX2 __attribute__((target("avx2,fma,bmi,popcnt"), flatten))
#endif

namespace hpcms {

inline int widest_vector_bytes() {
#ifdef FOR_AVX512
    __builtin_cpu_init();
    if (HAS_AVX512 && __builtin_cpu_supports("avx512vl")) return 64;
    if (HAS_AVX2 && __builtin_cpu_supports("fma")) return 32;
#endif
    return 16;
}

static int vector_bytes = widest_vector_bytes();

// Tests narrow the vectors, so as to run the loops of older processors too.
inline void limit_vectors(int bytes) { vector_bytes = bytes < widest_vector_bytes() ? bytes : widest_vector_bytes(); }

#ifdef FOR_AVX512
template <class Body>
FOR_AVX512 void with_avx512(const Body& body) { body(Fixed<64>{}); }

template <class Body>
FOR_AVX2 void with_avx2(const Body& body) { body(Fixed<32>{}); }
#endif

template <class Body>
__attribute__((flatten, noinline)) void with_baseline(const Body& body) { body(Fixed<16>{}); }

// Calls body(bytes), compiled for the widest vectors, whose size is the compile-time constant `bytes`.
template <class Body>
inline void with_vectors(const Body& body) {
#ifdef FOR_AVX512
    if (vector_bytes == 64) return with_avx512(body);
    if (vector_bytes == 32) return with_avx2(body);
#endif
    with_baseline(body);
}

// Calls body(n), with n a compile-time constant from 1 to MOST.
template <int MOST, class Body>
inline void with_count(Index n, const Body& body) {
    if constexpr (MOST > 1)
        if (n < MOST) return with_count<MOST - 1>(n, body);
    body(Fixed<MOST>{});
}

}  // namespace hpcms
