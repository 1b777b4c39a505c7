#include "chain/log_summary.h"

#include "chain/state.h"

struct log_summary log_summary_of(const struct replica *replica)
{
    struct store_progress progress = store_progress(replica->store);

    return (struct log_summary){replica->reconfig.is_survivor, progress.last, progress.purged,
                                replica_log_watermark_value(replica).history};
}

void log_summary_encode(struct buffer *out, const struct replica *replica)
{
    struct store_progress progress = store_progress(replica->store);

    encode_u8(out, replica->reconfig.is_survivor);
    encode_u64(out, progress.last);
    encode_u64(out, progress.purged);
    encode_slice(out, store_watermark(replica->store)->item.value);
}

bool log_summary_decode(struct decoder *in, struct log_summary *summary)
{
    summary->is_survivor = decode_u8(in);
    summary->last = decode_u64(in);
    summary->purged = decode_u64(in);
    summary->history = watermark_value_decode(decode_slice(in)).history;
    return !in->failed && summary->last <= INT64_MAX;
}

uint64_t log_summary_usable(const struct log_summary *stale, const struct log_summary *source)
{
    uint64_t shared =
        term_history_shared(&stale->history, stale->last, &source->history, source->last);

    return shared < source->purged ? 0 : shared;
}

void log_summary_send_cut(const struct replica *replica, uint16_t to, uint64_t incarnation,
                          uint64_t version, uint64_t purged)
{
    struct link *link = message_begin(replica, to, MESSAGE_CUT, incarnation);

    if (link == NULL)
        return;
    encode_u64(&link->output, version);
    encode_u64(&link->output, purged);
    link_end(link);
}
