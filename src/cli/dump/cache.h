/* A fawnd or a memcached that has let us in, and the commands that await its replies. */
#pragma once

#include "cli/dump/cache_link.h"
#include "store/record.h"

enum { CACHE_WINDOW = 1024 }; /* commands in flight */

enum cache_protocol {
    CACHE_META,
    CACHE_BINARY, /* can store items, but neither list them nor mark them as stale */
};

struct cache_command {
    bool is_invalidation;
    bool is_stale;      /* the item that is being stored */
    uint32_t deadline;  /* as it was listed */
    uint32_t queued_at; /* by the server's clock */
    size_t key_bytes;
    char key[KEY_MAX_BYTES];
};

struct cache {
    struct cache_link link;
    const char *address;
    enum cache_protocol protocol;

    /* From its `stats`. */
    bool is_fawnd;
    bool is_growing; /* its hash table */
    uint64_t items;
    uint64_t evictions;
    int64_t clock_lead_seconds;

    struct cache_command *window; /* a ring */
    size_t oldest;
    size_t in_flight;
};

/* Connects, logs in and reads the stats. No error here names the server. Close it whatever the
 * result; closing a zeroed one is harmless. */
bool cache_open(struct cache *cache, const char *address, const struct cache_access *access,
                struct error *error);
void cache_close(struct cache *cache);

/* With no command in flight. */
bool cache_read_stats(struct cache *cache, struct error *error);

/* Unix time by the server's clock. */
uint32_t cache_now(const struct cache *cache);

/* memcached's meta commands cannot name a long key that needs base64. */
bool cache_can_name(const struct cache *cache, struct slice key);

/* Adds a command to the window, which must have room, and takes the oldest out of it. The caller
 * sends the one, and has read the reply to the other. */
struct cache_command *cache_push(struct cache *cache, struct slice key);
struct cache_command cache_pop(struct cache *cache);

/* Each meta command is "VERB KEY", then what the caller appends to the link's output, which for
 * `ms` starts with the length, then cache_end_line(). The window must have room. */
struct cache_command *cache_begin(struct cache *cache, struct slice verb, struct slice key);
void cache_add_number(struct cache *cache, struct slice prefix, uint64_t number);
void cache_end_line(struct cache *cache, struct slice key);

/* Marks the item as stale and unclaimed, unless it has changed since it had this CAS. */
void cache_invalidate(struct cache *cache, struct slice key, uint64_t cas);

/* Waits for the reply to the oldest meta command, which it copies out. */
bool cache_await(struct cache *cache, struct cache_command *command, struct slice *reply,
                 struct error *error);

static inline struct slice cache_command_key(const struct cache_command *command)
{
    return (struct slice){command->key, command->key_bytes};
}

/* Puts "key K" before the error, in percent-encoding. Returns false. */
bool cache_blame_key(struct slice key, struct error *error);
