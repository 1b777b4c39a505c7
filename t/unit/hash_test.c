#include "base/hash.h"

#define XXH_INLINE_ALL
#include <xxhash.h>

#include "unit/unit.h"

/* Checksums are stored, so they must not depend on which instructions a processor has. */
START_TEST(a_checksum_is_plain_xxh3_at_every_length)
{
    static char bytes[5000];

    for (size_t i = 0; i < sizeof bytes; i++)
        bytes[i] = (char)(i * 131 % 251);
    for (size_t length = 0; length < sizeof bytes; length++) {
        ck_assert_uint_eq(hash_checksum(7, (struct slice){bytes + 1, length}),
                          XXH3_64bits(bytes + 1, length) ^ 7);
    }
}
END_TEST

UNIT_SUITE(hash, tests)
{
    tcase_add_test(tests, a_checksum_is_plain_xxh3_at_every_length);
}
