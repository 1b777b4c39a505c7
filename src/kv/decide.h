/* What one replica makes of one op, here and now. */
#ifndef FAWND_KV_DECIDE_H
#define FAWND_KV_DECIDE_H

#include "chain/replica.h"
#include "kv/lookup.h"
#include "kv/verdict.h"

/* A write that needs room gets it only if it `is_first` in line. */
enum verdict decide(struct replica *replica, struct op *op, bool is_first);

/* The head's: turns a delayed flush whose time has come into a watermark. Returns false while one
 * is due and has to wait. */
bool decide_due_flush(struct replica *replica);

#endif
