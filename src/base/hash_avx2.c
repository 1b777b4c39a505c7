/* XXH3 once more, built for AVX2, which doubles its speed on long inputs. */
#include "base/hash.h"

#ifdef __x86_64__

#include <immintrin.h>

#ifdef __clang__
#pragma clang attribute push(__attribute__((target("avx2"))), apply_to = function)
#else
#pragma GCC target("avx2")
#endif

#define XXH_INLINE_ALL
#define XXH_VECTOR 2 /* XXH_AVX2, which the header has yet to define */
#include <xxhash.h>

uint64_t hash_long_with_avx2(struct slice bytes)
{
    return XXH3_64bits(bytes.bytes, bytes.length);
}

#ifdef __clang__
#pragma clang attribute pop
#endif

#endif
