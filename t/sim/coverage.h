/* How often each fault and rare path was really hit. A zero means that a run proved nothing. */
#pragma once

#include "base/util.h"

#define HITS(X)                                                                                    \
    X(REQUEST, "requests answered")                                                                \
    X(FAULTLESS_RUN, "runs that allow no error")                                                   \
    X(CRASH, "crashes")                                                                            \
    X(CRASH_MID_TURN, "crashes between two disk calls")                                            \
    X(CRASH_OF_ALL, "crashes of every process")                                                    \
    X(POWER_CUT, "power cuts with unsynced data")                                                  \
    X(BLACKOUT, "power cuts of every copy")                                                        \
    X(CLEAN_STOP, "clean stops")                                                                   \
    X(PAUSE, "pauses")                                                                             \
    X(PARTITION, "deliveries held up by a partition")                                              \
    X(BROKEN_LINK, "broken connections")                                                           \
    X(REFUSAL, "live nodes that refused connections")                                              \
    X(OLD_LEASES, "starts with the leases of release 0.1")                                         \
    X(CLOCK_STEP, "steps of a clock")                                                              \
    X(DISK_ERROR, "failed disk calls")                                                             \
    X(FULL_DISK, "disks that another file filled")                                                 \
    X(STALL, "stalls for lack of room")                                                            \
    X(REWRITE, "segments rewritten after a failed sync")                                           \
    X(LOST_CACHE, "caches with unsynced data lost without a reboot")                               \
    X(SCRUB_PASS, "passes of the scrub")                                                           \
    X(SCRUB_DAMAGE, "damage that the scrub found")                                                 \
    X(HUNG_DISK, "hung disks")                                                                     \
    X(COLD_READ, "fetches of cold pages")                                                          \
    X(DAMAGE, "damaged files")                                                                     \
    X(WIPE, "nodes that came back empty")                                                          \
    X(TOTAL_LOSS, "losses of every copy")                                                          \
    X(STORE_OUTAGE, "outages of the map store")                                                    \
    X(JOIN, "joins")                                                                               \
    X(GROWTH, "lone nodes that grew into clusters")                                                \
    X(DRAIN, "finished drains")                                                                    \
    X(CANCEL, "cancelled drains")                                                                  \
    X(MORE_REPLICAS, "rises of replicas")                                                          \
    X(FEWER_REPLICAS, "falls of replicas")                                                         \
    X(MIN_REPLICAS, "changes of min-replicas")                                                     \
    X(FAILURE_TIMEOUT, "changes of the failure timeout")                                           \
    X(SQUEEZE, "stores made too small")                                                            \
    X(FORGET, "forgotten nodes")                                                                   \
    X(MANAGER_CHANGE, "changes of manager")                                                        \
    X(DEPOSITION, "managers deposed before their lease ran out")                                   \
    X(SPLIT, "ranges gained by splits")                                                            \
    X(MERGE, "ranges lost by merges")                                                              \
    X(HEAD_DROPPED, "heads dropped")                                                               \
    X(MIDDLE_DROPPED, "middles dropped")                                                           \
    X(TAIL_DROPPED, "tails dropped")                                                               \
    X(COPY, "copies started")                                                                      \
    X(EVICTION, "evicted items")                                                                   \
    X(COMPACTION, "compactions")                                                                   \
    X(CHECKPOINT, "checkpoints")                                                                   \
    X(FLUSH, "flushes")                                                                            \
    X(EXPIRY, "lookups that met an expired item")                                                  \
    X(FORWARD, "forwarded requests")                                                               \
    X(RETRY, "retries")                                                                            \
    X(HOT_HIT, "hits in a hot-key cache")                                                          \
    X(NO_MEMORY, "writes refused for room")                                                        \
    X(TIMEOUT, "timeouts")                                                                         \
    X(UNKNOWN, "outcomes lost in a failover")                                                      \
    X(DISK_REPLY, "replies that blame a disk")                                                     \
    X(ABANDONED, "requests abandoned")

enum hit {
#define AS_CONSTANT(name, text) HIT_##name,
    HITS(AS_CONSTANT)
#undef AS_CONSTANT
        HIT_COUNT
};

/* Of many runs, which may be in several processes. */
struct coverage {
    _Atomic uint64_t hits[HIT_COUNT];
    _Atomic uint64_t runs[HIT_COUNT]; /* with at least one */
};

void coverage_add_run(struct coverage *coverage, const uint64_t hits[HIT_COUNT]);
void coverage_print(const struct coverage *coverage);
