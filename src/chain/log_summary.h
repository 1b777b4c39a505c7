/* Comparing logs. A probed replica answers with a summary of its log, and the prober, which is the
 * head or a joiner's tail, tells it how much of that log to keep. */
#pragma once

#include "chain/message.h"
#include "chain/term_history.h"

struct log_summary {
    bool is_survivor; /* see reconfig.h */
    uint64_t last;
    uint64_t purged; /* deletes up to this version may have been compacted away */
    struct term_history history;
};

struct log_summary log_summary_of(const struct replica *replica);

/* The body of a STATE. Decoding returns false if it is malformed. */
void log_summary_encode(struct buffer *out, const struct replica *replica);
bool log_summary_decode(struct decoder *in, struct log_summary *summary);

/* How much of a stale log can be kept, if it is to catch up from `source`; 0 for none. */
uint64_t log_summary_usable(const struct log_summary *stale, const struct log_summary *source);

/* Has node `to` call replica_log_cut(), and answer the probe again. */
void log_summary_send_cut(const struct replica *replica, uint16_t to, uint64_t incarnation,
                          uint64_t version, uint64_t purged);
