/* Numbers in network byte order, at any alignment. */
#pragma once

#include "base/codec.h"

/* Defines load_beN() and store_beN(). */
#define BIG_ENDIAN_DEFINE(bits)                                                                    \
    static inline uint##bits##_t load_be##bits(const void *at)                                     \
    {                                                                                              \
        return __builtin_bswap##bits(load_u##bits(at));                                            \
    }                                                                                              \
    static inline void store_be##bits(void *at, uint##bits##_t value)                              \
    {                                                                                              \
        store_u##bits(at, __builtin_bswap##bits(value));                                           \
    }

BIG_ENDIAN_DEFINE(16)
BIG_ENDIAN_DEFINE(32)
BIG_ENDIAN_DEFINE(64)
