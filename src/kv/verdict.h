/* What has become of an op that a replica has looked at. */
#pragma once

#include "kv/op.h"

enum verdict {
    VERDICT_PROCEED, /* only from a check along the way: nothing stands in the op's way so far */

    VERDICT_DONE,    /* it has its outcome, and can go back at once */
    VERDICT_READ,    /* it has its reply, which stands once `depends` commits */
    VERDICT_WRITTEN, /* the same, and its record has been appended */

    /* Nothing has happened: ask again. */
    VERDICT_UNREADY,   /* when the chain, a lease or a grant changes */
    VERDICT_THROTTLED, /* when there is more room */
    VERDICT_COLD,      /* when the op's `wait` is done */
};

static inline enum verdict verdict_pass(struct op *op, enum op_outcome outcome)
{
    op->outcome = outcome;
    return VERDICT_DONE;
}

static inline enum verdict verdict_refuse(struct op *op, enum status status)
{
    op->reply = (struct reply){.status = (uint8_t)status};
    return verdict_pass(op, OP_ANSWERED);
}
