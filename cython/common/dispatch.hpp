// Run-time dispatch on the processor's vector instructions and on the spatial dimension.
#pragma once

#include <cstddef>
#include <type_traits>

// A VECTORISED function is compiled once per instruction set, with all that it calls inlined, and the loader
// picks the clone that fits the processor: compute nodes may differ from the build node. It cannot be a
// template, because clang does not clone templates.
#if defined(__x86_64__) && defined(__GLIBC__) && __has_attribute(target_clones)
#ifdef __clang__
// clang refuses `flatten` together with clones. Instead, setup.py makes it inline everything that is declared
// `inline`, so the methods of a class must carry that keyword too.
#define CLONED(...) static __attribute__((target_clones(__VA_ARGS__, "default")))
#else
#define CLONED(...) static __attribute__((target_clones(__VA_ARGS__, "default"), flatten))
#endif
// clang 14 accepts the names of these levels too, but its loader never picks them.
#if __GNUC__ >= 12 || __clang_major__ >= 19
#define VECTORISED CLONED("arch=x86-64-v4", "arch=x86-64-v3")
#define HAS_AVX512 __builtin_cpu_supports("x86-64-v4")
#define HAS_AVX2 __builtin_cpu_supports("x86-64-v3")
#else
#define VECTORISED CLONED("avx512f", "avx2")
#define HAS_AVX512 __builtin_cpu_supports("avx512f")
#define HAS_AVX2 __builtin_cpu_supports("avx2")
#endif
#define VECTOR_INSTRUCTIONS (HAS_AVX512 ? "AVX-512" : HAS_AVX2 ? "AVX2" : "SSE2")
// With AVX-512, OpenBLAS has its own code for small matrices, so `multiply_small` serves AVX2 alone.
#define HAS_ONLY_AVX2 (HAS_AVX2 && !HAS_AVX512)
#else
#define VECTORISED static __attribute__((flatten))
#define VECTOR_INSTRUCTIONS "the compiler's default"
#define HAS_ONLY_AVX2 false
#endif

// Code that gains nothing from vectors stays out of the clones, which saves much of the time of compilation.
#define NOT_CLONED __attribute__((noinline))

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
