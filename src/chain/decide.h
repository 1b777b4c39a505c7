/* What one replica makes of one op, here and now. */
#ifndef FAWND_CHAIN_DECIDE_H
#define FAWND_CHAIN_DECIDE_H

#include "chain/lookup.h"
#include "chain/replica.h"

enum verdict {
    VERDICT_DONE,    /* it has its outcome */
    VERDICT_READ,    /* it has its reply, which stands once `depends` commits */
    VERDICT_WRITTEN, /* the same, and its record has been appended */

    /* Nothing has happened: ask again. */
    VERDICT_UNREADY, /* when the chain, a lease or a grant changes */
    VERDICT_CROWDED, /* when there is more room */
    VERDICT_COLD,    /* when the op's `wait` is done */
};

/* A write that needs room gets it only if it `is_first` in line. */
enum verdict decide(struct replica *replica, struct op *op, bool is_first);

/* The head's: turns a delayed flush whose time has come into a watermark. Returns false while one
 * is due and has to wait. */
bool decide_due_flush(struct replica *replica);

/* Its disk has failed, and there is no other member to take over. */
bool decide_is_hopeless(const struct replica *replica);

#endif
