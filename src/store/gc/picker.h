/* Works out what compacting each segment would gain, and which are best compacted together. */
#ifndef FAWND_STORE_GC_PICKER_H
#define FAWND_STORE_GC_PICKER_H

#include "store/gc/compaction.h"

enum { SCORE_WHOLE = 1024 };

/* A segment, and the share of the work on it that would become room. */
struct compaction_option {
    struct segment *segment; /* NULL if nothing would be gained */
    uint64_t score;          /* out of SCORE_WHOLE */
};

struct compaction_options {
    struct compaction_option now;
    struct compaction_option later;   /* once what has been appended is sealed and has settled */
    struct compaction_option blocker; /* its few dead puts keep many deletes from being purged */
    bool blocker_is_ready;
    struct segment *at_rest; /* worth it even with room to spare, now or later */
    uint64_t flushed_bytes;  /* of segments that are wholly below floors */
};

/* Sets each segment's price, and each extent's horizon. */
struct compaction_options appraise(struct volume *volume);

/* Adds the blocker, which takes longer to find. */
void appraise_blockers(struct volume *volume, struct compaction_options *options);

/* Fills `inputs` with a segment that is ready and those neighbours that are cheap to take along.
 * Returns how many there are. */
size_t picker_gather(struct segment *chosen, struct segment **inputs);

/* The same with the two smallest neighbours that can be joined, or with none. */
size_t picker_fragments(const struct volume *volume, struct segment **inputs);

/* Whether the segment holds nothing that compaction would need to look at. */
bool picker_is_all_garbage(const struct segment *segment);

#endif
