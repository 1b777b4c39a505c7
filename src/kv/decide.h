/* What one replica makes of one op, here and now: it looks the key up, applies the command to what
 * it finds, and either has the answer or passes a record on to write.h. */
#pragma once

#include "kv/state.h"
#include "kv/verdict.h"

/* A write that needs room gets it only if it `is_first` in line. */
enum verdict decide(struct kv_range *range, struct op *op, bool is_first);
