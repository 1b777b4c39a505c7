#include "base/hash.h"

#define XXH_INLINE_ALL
#include <xxhash.h>

uint64_t hash_key(uint64_t secret, struct slice key)
{
    return XXH3_64bits_withSeed(key.bytes, key.length, secret);
}

uint64_t hash_checksum(uint64_t seed, struct slice bytes)
{
    /* XXH3 derives a whole secret from a seed for each long input; mixing afterwards is free. */
#ifdef __x86_64__
    if (bytes.length > XXH3_MIDSIZE_MAX && __builtin_cpu_supports("avx2"))
        return hash_long_with_avx2(bytes) ^ seed;
#endif
    return XXH3_64bits(bytes.bytes, bytes.length) ^ seed;
}
