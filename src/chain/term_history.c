#include "chain/term_history.h"

#include "store/record.h"

static_assert(13 + TERM_HISTORY_MAX * 16 <= RECORD_NOTE_MAX_BYTES, "it fits a watermark");

void watermark_value_encode(struct buffer *out, const struct watermark_value *value)
{
    encode_u32(out, value->flush_at);
    encode_u64(out, value->history.generation);
    encode_u8(out, (uint8_t)value->history.count);
    for (size_t i = 0; i < value->history.count; i++) {
        encode_u64(out, value->history.terms[i].first);
        encode_u64(out, value->history.terms[i].previous);
    }
}

struct watermark_value watermark_value_decode(struct slice bytes)
{
    struct decoder in = {.rest = bytes};
    struct watermark_value value = {.flush_at = decode_u32(&in)};

    value.history.generation = decode_u64(&in);
    value.history.count = min_size(decode_u8(&in), TERM_HISTORY_MAX);
    for (size_t i = 0; i < value.history.count; i++) {
        value.history.terms[i].first = decode_u64(&in);
        value.history.terms[i].previous = decode_u64(&in);
    }
    return in.failed ? (struct watermark_value){0} : value;
}

void term_history_add(struct term_history *history, uint64_t generation, struct term term)
{
    assert(term.first > term.previous);
    if (history->generation != generation)
        history->count = 0;
    history->generation = generation;
    if (history->count == TERM_HISTORY_MAX)
        memmove(history->terms, history->terms + 1, --history->count * sizeof term);
    history->terms[history->count++] = term;
}

static uint64_t term_end(const struct term_history *history, size_t position, uint64_t last)
{
    return position + 1 < history->count ? history->terms[position + 1].previous : last;
}

uint64_t term_history_shared(const struct term_history *a, uint64_t a_last,
                             const struct term_history *b, uint64_t b_last)
{
    for (size_t i = a->count; i-- > 0;) {
        for (size_t j = 0; j < b->count; j++) {
            if (a->terms[i].first == b->terms[j].first)
                return min_u64(term_end(a, i, a_last), term_end(b, j, b_last));
        }
    }
    return 0;
}
