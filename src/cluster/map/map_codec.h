/* A map as bytes, for the disk, the network and etcd. map_codec.c has the format. */
#pragma once

#include "base/coder.h"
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
void map_code_node(struct coder *coder, struct map_node *node);
