#include <stdlib.h>

#if defined(__FAST_MATH__) || __FINITE_MATH_ONLY__
#error "These loops report an overflow or a zero pivot by NaN, which fast-math assumes away."
#endif

#if defined(__x86_64__) && defined(__GLIBC__) && !defined(__clang__) && !defined(__INTEL_COMPILER) && __GNUC__ >= 12
/* The loader picks the version, so one file serves all the nodes of a cluster. */
#define VECTORISED __attribute__((target_clones("arch=x86-64-v3", "default")))
#else
#define VECTORISED
#endif
#define INLINE static inline __attribute__((always_inline))

typedef double Four __attribute__((vector_size(32), aligned(8), may_alias));
