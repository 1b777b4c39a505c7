#include "store/recovery/restore.h"

#include "base/memory.h"
#include "store/space/space.h"

#define NO_NUMBER UINT32_MAX
#define UNSUITABLE "it was made for another -m or --store-size"
#define MALFORMED "it is malformed"

enum {
    DIRECTORY_BITS_MAX = 24,
    REST_BITS_MAX = 48,
};

/* The search starts at `*hint`, since extents are saved in the order of their segments. */
static struct segment *find_segment(const struct volume *volume, uint64_t id, size_t *hint)
{
    for (size_t i = 0; i < volume->segment_count; i++) {
        size_t at = (*hint + i) % volume->segment_count;
        if (volume->segments[at]->header.id == id) {
            *hint = at;
            return volume->segments[at];
        }
    }
    return NULL;
}

static struct accounts decode_accounts(struct decoder *decoder)
{
    struct accounts accounts = {.live.bytes = decode_u32(decoder)};

    accounts.estimated = decode_u8(decoder) != 0;
    accounts.delete_bytes = decode_u32(decoder);
    accounts.last_delete = decode_u64(decoder);
    accounts.first_superseder = decode_u64(decoder);
    accounts.last_superseder = decode_u64(decoder);
    for (size_t i = 0; i < EXPIRY_CLASSES; i++) {
        struct expiry *expiry = &accounts.live.expiry[i];
        expiry->earliest = decode_u32(decoder);
        expiry->latest = (uint32_t)max_u64(decode_u32(decoder), expiry->earliest);
        expiry->bytes = decode_u32(decoder);
    }
    return accounts;
}

/* An extent whose segment has gone since the checkpoint is skipped, with its index entries. */
static void decode_extent(struct checkpoint_reader *reader, struct decoder *decoder, size_t *hint)
{
    struct segment *segment = find_segment(reader->store->volume, decode_u64(decoder), hint);
    uint32_t number = decode_u32(decoder);
    struct span span = decode_span(decoder);
    uint32_t replay_from = decode_u32(decoder);
    uint32_t counted_to = decode_u32(decoder);
    struct accounts accounts = decode_accounts(decoder);
    struct extent *extent = segment == NULL ? NULL : segment_extent(segment, span.first);

    decoder->failed |= number >= reader->number_count || replay_from % FRAME_ALIGNMENT != 0;
    if (decoder->failed || extent == NULL || extent->store != reader->store)
        return;
    reader->numbers[number] = segment->number;
    extent_set_live(extent, accounts.live.bytes);
    extent->accounts = accounts;
    extent->accounts.estimated |= segment->damaged;
    extent->untracked = accounts.last_superseder;
    extent->replay_from = (uint32_t)min_u64(replay_from, segment->size);
    extent->counted_to = counted_to;
}

/* These return what is wrong, or NULL. */
static const char *take_summary(struct checkpoint_reader *reader, struct decoder *decoder)
{
    const struct volume *volume = reader->store->volume;
    uint16_t format = decode_u16(decoder);
    uint8_t offset_bits = decode_u8(decoder);
    uint8_t number_bits = decode_u8(decoder);
    uint32_t page_bytes = decode_u32(decoder);
    size_t hint = 0;

    if (format > FORMAT_VERSION)
        return "it has a newer format";
    if (offset_bits != volume->segment_table.offset_bits ||
        number_bits != volume->segment_table.number_bits ||
        page_bytes != volume->indexes.pool.page_bytes)
        return UNSUITABLE;
    reader->store->indexed_max = decode_u64(decoder);
    reader->number_count = UINT32_C(1) << number_bits;
    reader->numbers = memory_resize(NULL, reader->number_count, sizeof *reader->numbers);
    memset(reader->numbers, 0xff, reader->number_count * sizeof *reader->numbers);
    while (decoder_has_more(decoder) && !decoder->failed)
        decode_extent(reader, decoder, &hint);
    reader->next_hash = reader->store->span.first;
    reader->file.offset = 0;
    return decoder->failed ? MALFORMED : NULL;
}

static const char *check_shape(const struct store *store, struct table_shape shape, size_t bytes)
{
    size_t page_bytes = store->volume->indexes.pool.page_bytes;

    if (shape.depth < store->span.depth || shape.depth > store->span.depth + DIRECTORY_BITS_MAX ||
        shape.first << shape.depth != 0 || shape.precision <= shape.depth || shape.precision > 64 ||
        shape.precision - shape.depth > REST_BITS_MAX || shape.page_count > TABLE_PAGES_MAX ||
        shape.page_count < table_min_pages(shape, page_bytes) ||
        bytes != shape.page_count * page_bytes)
        return MALFORMED;
    return shape.precision + 1U < space_precision_min(store->volume, store->span) ? UNSUITABLE
                                                                                  : NULL;
}

/* Copies the saved entries, with today's segment numbers in place of the saved ones. */
static void fill_table(const struct checkpoint_reader *reader, struct table *table,
                       const char *from)
{
    const struct segment_table *segments = &reader->store->volume->segment_table;
    uint64_t payload_mask = table_payload_mask(table);
    unsigned shift = payload_number_shift(segments);

    for (uint32_t bucket = 0; bucket < table->buckets; bucket++) {
        slot_t *to = table_bucket(table, bucket);
        for (size_t i = 0; i < BUCKET_SLOTS; i++, from += sizeof *to) {
            uint64_t entry = load_u64(from);
            uint32_t old_number = payload_number(segments, entry & payload_mask);
            uint32_t number = reader->numbers[old_number];
            bool stays = (payload_offset(segments, entry) != 0) & (number != NO_NUMBER);

            slot_store(&to[i], stays ? entry ^ (uint64_t)(old_number ^ number) << shift : 0);
            table->count += stays;
        }
    }
}

static const char *take_table(struct checkpoint_reader *reader, struct decoder *decoder)
{
    struct store *store = reader->store;
    struct cuckoo_shared *shared = &store->volume->indexes;
    struct table_shape shape = {.first = reader->next_hash, .tag_bits = shared->tag_bits};

    shape.depth = decode_u8(decoder);
    shape.precision = decode_u8(decoder);
    shape.page_count = decode_u8(decoder);
    const char *problem = check_shape(store, shape, decoder->rest.length);
    if (problem != NULL)
        return problem;

    struct table *table = table_new(&shared->pool, shape);
    fill_table(reader, table, decoder->rest.bytes);
    cuckoo_adopt(&store->index, table);
    store->count.items += table->count;

    reader->next_hash = table_last(table) + 1;
    return NULL;
}

static const char *take_block(struct checkpoint_reader *reader, uint64_t *done_bytes)
{
    if (reader->file.result < 0)
        return blockfile_problem(&reader->file);

    struct decoder decoder = {.rest = blockfile_body(&reader->file)};
    if (reader->numbers == NULL)
        return take_summary(reader, &decoder);
    *done_bytes += decoder.rest.length;
    return take_table(reader, &decoder);
}

void restore_close(struct checkpoint_reader *reader)
{
    blockfile_close(&reader->file);
    free(reader->numbers);
    *reader = (struct checkpoint_reader){0};
}

enum restore_step restore_step(struct store *store, uint64_t *done_bytes)
{
    struct checkpoint_reader *reader = store->volume->restore;

    if (reader->file.is_busy || (reader->store != NULL && reader->store != store))
        return RESTORE_WAIT;
    if (reader->store == NULL) {
        restore_close(reader);
        reader->store = store;
        blockfile_open(&reader->file, store->volume, store->checkpoint.saved.id);
        reader->file.offset = store->checkpoint.saved.summary_offset;
        blockfile_read(&reader->file);
        return RESTORE_AGAIN;
    }

    const char *problem = take_block(reader, done_bytes);
    if (problem == NULL && cuckoo_table(&store->index, span_last(store->span)) == NULL) {
        blockfile_read(&reader->file);
        return RESTORE_AGAIN;
    }
    if (problem != NULL)
        log_warning(store->volume->env->log,
                    "cannot use %s/%s: %s; rebuilding the index from the log", store->volume->path,
                    file_name_of(FILE_CHECKPOINT, reader->file.id).text, problem);
    restore_close(reader);
    return problem == NULL ? RESTORE_DONE : RESTORE_FAILED;
}
