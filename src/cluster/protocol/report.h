/* What a node tells the manager with each heartbeat. */
#pragma once

#include "cluster/protocol/observation.h"
#include "cluster/protocol/room.h"

enum { REPORT_RANGES_MAX = 256, REPORT_UNREACHABLE_MAX = 64 };

enum range_status {
    RANGE_COPYING,   /* a joiner at work */
    RANGE_CAUGHT_UP, /* a joiner that could become a member without holding the chain up */
    RANGE_SYNCED,    /* a member that the map does not count as synced, but now could */
    RANGE_UNUSABLE,  /* cannot play its part: long in loading, or its disk has failed or hangs */
    RANGE_DAMAGED,   /* a member that has lost records, and should refetch if anyone has them */
    RANGE_MERGING,   /* a member that still holds the range as two halves: leave its span alone */
    RANGE_BEHIND,    /* a member that has not stopped cleanly, and may lack its last records */
    RANGE_STALE,     /* no member, but it has a copy that `fawnd forget` could fall back on */
    RANGE_NO_ROOM,   /* no member, and its copies have turned out `total_bytes` too large */
};

struct report_range {
    struct span span;
    uint64_t version; /* of the chain that this is about; a report of another is out of date */
    uint8_t status;   /* enum range_status */
    uint64_t copied_bytes;
    uint64_t total_bytes; /* an estimate */
    uint64_t last_record; /* the version that a stale copy ends with */
};

struct report {
    uint64_t capacity_bytes; /* 0 until the volume is open */
    uint64_t used_bytes;
    uint64_t items;
    struct room_report room;

    /* Only the ranges that have one of those statuses. */
    struct report_range ranges[REPORT_RANGES_MAX];
    size_t range_count;

    /* Nodes that share a range with this one, and have not answered it for the failure timeout. */
    uint16_t unreachable[REPORT_UNREACHABLE_MAX];
    size_t unreachable_count;

    /* For failure detectors, not the manager: what is wrong with its store and its chains. */
    struct observation observations[REPORT_RANGES_MAX];
    size_t observation_count;
};

/* Does nothing if it is full. The observation needs no number, since it is of the reporter. */
static inline void report_add_observation(struct report *report, struct observation observation)
{
    if (report->observation_count < REPORT_RANGES_MAX)
        report->observations[report->observation_count++] = observation;
}
