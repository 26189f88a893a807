// Hints that keep a kernel's state in registers.
#pragma once

// A tile or a counter stays in registers only if every step on it is inlined. A debug
// build goes without: under a sanitizer, it would take minutes to compile.
#ifndef NDEBUG
#define A2LH_INLINE inline
#elif defined(_MSC_VER)
#define A2LH_INLINE __forceinline
#else
#define A2LH_INLINE [[gnu::always_inline]] inline
#endif

#if defined(__GNUC__) && defined(NDEBUG)
#define A2LH_UNROLL _Pragma("GCC unroll 16")
#else
#define A2LH_UNROLL
#endif

// Integer sums may be regrouped, and GCC then runs out of registers and spills them.
#if defined(__GNUC__) && defined(__AVX2__)
#define A2LH_KEEP_IN_REGISTER(vector) __asm__("" : "+v"(vector))
#else
#define A2LH_KEEP_IN_REGISTER(vector)
#endif
