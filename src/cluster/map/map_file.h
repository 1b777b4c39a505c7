/* A node's id and its newest map, kept in the file "map": a u64 id, and then the map if it has one.
 * Without a disk, every save succeeds at once and writes nothing.
 *
 * The manager's file is also the default map store. */
#pragma once

#include "base/env.h"
#include "base/statefile.h"
#include "cluster/map/map_store.h"

struct map_file {
    uint64_t node_id;
    const struct map *stored; /* or NULL */
    struct map_store store;

    /* A map that was put has been stored, or `error` says why it never will be. */
    void (*saved)(struct map_file *file, const struct error *error);

    /* Private. */
    struct log *log;
    struct statefile statefile;
    bool awaits_room; /* the last save found the disk full */
    const struct map *writing;
    const struct map *waiting;
    uint64_t swapping_epoch; /* or 0 */
};

/* Takes a zeroed struct, and blocks. A node that has no file draws an id, which is kept by the
 * first save. */
bool map_file_open(struct map_file *file, struct env *env, struct error *error);
void map_file_close(struct map_file *file);

/* Blocks to store the id and `map`, which may be NULL. Only before the first put. A lone node
 * whose disk is full goes on with its change unsaved. */
bool map_file_save(struct map_file *file, const struct map *map, struct error *error);

/* Stores the map off the loop. It displaces one that is still waiting for its turn. */
void map_file_put(struct map_file *file, const struct map *map);

/* Tries again to store a map that found the disk full. */
void map_file_tick(struct map_file *file);

/* Abandons the swap under way, if any: its map will not become `stored`. */
void map_file_retract(struct map_file *file);

/* The last map put or stored, or NULL. */
const struct map *map_file_newest(const struct map_file *file);
