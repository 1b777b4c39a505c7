/* A map as bytes, for the disk, the network and etcd. map_codec.c has the format. */
#pragma once

#include "cluster/map/map.h"

void map_encode(struct buffer *buffer, const struct map *map);

/* Checks everything that map.h promises. Returns one reference, or NULL. */
const struct map *map_decode(struct slice bytes, struct error *error);

/* The same, but what `map` shares with `base` is only referred to, so that the size follows the
 * change and not the cluster. `base` may be NULL. */
void map_encode_change(struct buffer *buffer, const struct map *map, const struct map *base);
const struct map *map_decode_change(struct slice bytes, const struct map *base,
                                    struct error *error);

/* One node on its own. A malformed one fails the decoder. */
void map_encode_node(struct buffer *buffer, const struct map_node *node);
void map_decode_node(struct decoder *decoder, struct map_node *node);

static inline uint8_t flag_if(bool condition, uint8_t flag)
{
    return condition ? flag : 0;
}

/* A string travels as a 16-bit length and its bytes. One that does not fit fails the decoder. */
void encode_text(struct buffer *buffer, const char *text);
void decode_text(struct decoder *decoder, char *text, size_t room_bytes);
