#include "chain/term_history.h"

static_assert(13 + NOTE_TERMS_MAX * 16 <= RECORD_NOTE_MAX_BYTES, "a note fits its record");

void note_encode(struct buffer *out, const struct note *note)
{
    encode_u32(out, note->flush_at);
    encode_u64(out, note->generation);
    encode_u8(out, (uint8_t)note->term_count);
    for (size_t i = 0; i < note->term_count; i++) {
        encode_u64(out, note->terms[i].first);
        encode_u64(out, note->terms[i].previous);
    }
}

struct note note_decode(struct slice bytes)
{
    struct decoder in = {.rest = bytes};
    struct note note = {.flush_at = decode_u32(&in)};

    note.generation = decode_u64(&in);
    note.term_count = min_size(decode_u8(&in), NOTE_TERMS_MAX);
    for (size_t i = 0; i < note.term_count; i++) {
        note.terms[i].first = decode_u64(&in);
        note.terms[i].previous = decode_u64(&in);
    }
    return in.failed ? (struct note){0} : note;
}

void note_add_term(struct note *note, uint64_t generation, struct term term)
{
    if (note->generation != generation)
        note->term_count = 0;
    note->generation = generation;
    if (note->term_count == NOTE_TERMS_MAX)
        memmove(note->terms, note->terms + 1, --note->term_count * sizeof *note->terms);
    note->terms[note->term_count++] = term;
}

static uint64_t term_end(const struct note *note, size_t position, uint64_t last)
{
    return position + 1 < note->term_count ? note->terms[position + 1].previous : last;
}

uint64_t note_shared_version(const struct note *a, uint64_t a_last, const struct note *b,
                             uint64_t b_last)
{
    for (size_t i = a->term_count; i-- > 0;) {
        for (size_t j = 0; j < b->term_count; j++) {
            if (a->terms[i].first == b->terms[j].first)
                return min_u64(term_end(a, i, a_last), term_end(b, j, b_last));
        }
    }
    return 0;
}
