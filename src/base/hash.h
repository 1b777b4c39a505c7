/* XXH3, for placing keys and for checksums. */
#pragma once

#include "base/slice.h"

/* A key's place on the ring. `secret` is drawn when the cluster is founded. */
uint64_t hash_key(uint64_t secret, struct slice key);

/* A checksum of `bytes`, tied to `seed`. */
uint64_t hash_checksum(uint64_t seed, struct slice bytes);

/* The inner loop of hash_checksum(), on x86-64 processors that have AVX2. */
uint64_t hash_long_with_avx2(struct slice bytes);
