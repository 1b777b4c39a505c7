/* The head's admission of writes: whether the chain, and the room on every member, can take a
 * record, and what the client is told if not. What is admitted is proposed to the chain. */
#pragma once

#include "kv/lookup.h"
#include "kv/state.h"
#include "kv/verdict.h"

/* Whether the chain is in a state to log records. */
bool write_is_possible(const struct kv_range *range);

/* Its disk has failed, and there is no other member to take over. */
bool write_is_hopeless(const struct kv_range *range);

/* Proposes the record that `lookup` and the op's request have led to, or says why not. A write that
 * needs room gets it only if it `is_first` in line. */
enum verdict write_item(struct kv_range *range, struct op *op, const struct lookup *lookup,
                        const struct record *record, const struct reply *reply, bool is_first);

/* memcached finds room for a value before it looks at the key. So under -M, a storage command that
 * would fail for another reason proceeds to do so only if there is room. */
enum verdict write_check_room_for_refusal(struct kv_range *range, struct op *op, bool is_first);

/* For COMMAND_FLUSH. */
enum verdict write_flush(struct kv_range *range, struct op *op);

/* Carries out a delayed flush whose time has come. Returns false while one is due and has to wait.
 */
bool write_due_flush(struct kv_range *range);

/* Proposes a watermark that no op is waiting for. Returns false if it has to wait. */
bool write_watermark(struct kv_range *range, uint64_t floor, uint32_t flush_at);

/* The op's reply as the retry table is to have it, valid until the next call. */
struct slice write_encode_reply(const struct kv_range *range, const struct op *op);
