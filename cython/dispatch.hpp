// Choosing vector instructions and loop bounds when the program runs, not when it is built.
#pragma once

#include <cstddef>
#include <type_traits>

// A VECTORISED function is compiled once per instruction set, with all that it calls inlined, and
// the loader picks the copy that fits: compute nodes may differ from the node that built it.
#if defined(__x86_64__) && defined(__GLIBC__) && defined(__GNUC__) && !defined(__clang__)
#if __GNUC__ >= 12
#define VECTORISED \
    static __attribute__((target_clones("arch=x86-64-v4", "arch=x86-64-v3", "default"), flatten))
#define HAS_AVX512 __builtin_cpu_supports("x86-64-v4")
#define HAS_AVX2 __builtin_cpu_supports("x86-64-v3")
#else
#define VECTORISED static __attribute__((target_clones("avx512f", "avx2", "default"), flatten))
#define HAS_AVX512 __builtin_cpu_supports("avx512f")
#define HAS_AVX2 __builtin_cpu_supports("avx2")
#endif
#define VECTOR_INSTRUCTIONS (HAS_AVX512 ? "AVX-512" : HAS_AVX2 ? "AVX2" : "SSE2")
// With AVX-512, OpenBLAS has code of its own for small matrices.
#define HAS_NARROW_VECTORS (HAS_AVX2 && !HAS_AVX512)
#else
#define VECTORISED static __attribute__((flatten))
#define VECTOR_INSTRUCTIONS "the compiler's default"
#define HAS_NARROW_VECTORS false
#endif

namespace hpcms {

using Index = std::ptrdiff_t;

template <int N>
using Fixed = std::integral_constant<int, N>;

// Calls body(dim), with dim a compile-time constant in one to three dimensions.
template <class Body>
inline auto with_dimension(int dim, Body body) {
    switch (dim) {
        case 1: return body(Fixed<1>{});
        case 2: return body(Fixed<2>{});
        case 3: return body(Fixed<3>{});
        default: return body(dim);
    }
}

}  // namespace hpcms
