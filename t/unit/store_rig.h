/* A volume on a fake disk, or in memory, with the test playing the part of its chains. */
#pragma once

#include "sim/fake_clock.h"
#include "sim/fake_disk.h"
#include "sim/fake_log.h"
#include "store/store.h"
#include "unit/unit.h"

#define RIG_SECRET UINT64_C(0x5ec2e7)
#define WHOLE_RING ((struct span){0})

struct rig {
    struct reclaim reclaim;
    struct fake_clock clock;
    struct fake_log log;
    struct fake_disk *disk; /* NULL in memory */
    struct env env;
    struct volume_config config;
    struct volume *volume; /* NULL while it is closed */
    struct error error;    /* of the last rig_open() */
    uint64_t version;      /* the last that rig_append() has used */
};

/* A key, with its own storage. */
struct key {
    char text[24];
    size_t length;
    uint64_t hash;
};

/* Check's own assertions record each success, which is too slow for a loop. */
#define EXPECT(condition) ((condition) ? (void)0 : rig_fail(__FILE__, __LINE__, #condition))
void rig_fail(const char *file, int line, const char *condition);

/* Nothing is open yet, so `config` may still be changed. `disk_bytes` of 0 means in memory. */
struct rig *rig_new(uint64_t seed, uint64_t memory_bytes, uint64_t disk_bytes);

/* Also checks that no file or view was left open. */
void rig_free(struct rig *rig);

bool rig_open(struct rig *rig);

/* Opens and loads the volume, and gives it one store if it has none. */
void rig_start(struct rig *rig);

/* A clean stop, and kill -9. */
void rig_stop(struct rig *rig);
void rig_kill(struct rig *rig);

/* One turn of the event loop. Returns whether there may be more to do. */
bool rig_turn(struct rig *rig);

/* Turns until there is nothing to do. */
void rig_work(struct rig *rig);

/* Writes and syncs every store, makes it all stable, and works. */
void rig_finalize(struct rig *rig);

/* Lets time pass in ticks, with rig_finalize() at each. */
void rig_wait(struct rig *rig, uint64_t elapsed_ms);

uint32_t rig_now(const struct rig *rig);
struct store *rig_store(const struct rig *rig, uint64_t hash);
struct store_count rig_count(const struct rig *rig);
struct volume_stats rig_stats(const struct rig *rig);

/* What the files take on the fake disk, but for the reserve. */
uint64_t rig_stored_bytes(const struct rig *rig);

/* The name of the nth file, from 0, whose name ends so. The reserve's files are left out. */
const char *rig_file(const struct rig *rig, const char *suffix, size_t nth);

/* Keys have 16 bytes. */
struct key key_of(uint32_t number);
struct slice key_slice(const struct key *key);

/* Bytes that depend on `seed`, valid until the next call. */
struct slice value_of(uint64_t seed, size_t length);

/* These take the next version, and return it. A put's value is value_of() its version. */
uint64_t rig_put(struct rig *rig, uint32_t number, size_t length, uint32_t deadline);
uint64_t rig_delete(struct rig *rig, uint32_t number);
uint64_t rig_watermark(struct rig *rig, struct store *store, uint64_t floor, struct slice note);

enum store_result rig_get(struct rig *rig, uint32_t number, struct store_read *read);

/* The CAS of the key's item, having checked its value against it, or 0 for any kind of miss. */
uint64_t rig_cas(struct rig *rig, uint32_t number);

/* The cursor's next record, or false at its end. */
bool rig_next(struct rig *rig, struct store_cursor *cursor, struct store_entry *entry);

/* Evicts the victim, if there is one, keeping what was read. Returns whether there was. */
bool rig_evict(struct rig *rig);

/* Does what a chain does until a put of this length fits. Returns false if it never will. */
bool rig_make_room(struct rig *rig, size_t length);
