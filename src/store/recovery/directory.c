#include "store/recovery/directory.h"

#include "base/memory.h"
#include "store/index/checkpoint.h"
#include "store/io/backends.h"
#include "store/io/lifetime.h"
#include "store/io/manifest.h"
#include "store/log/damage.h"
#include "store/log/watermark.h"
#include "store/recovery/lifecycle.h"
#include "store/recovery/scrub.h"
#include "store/space/disk_limit.h"
#include "store/space/excess.h"

enum {
    SMALL_DEFAULT_BYTES = 64 * MIB,
    DEFAULT_SHARE_PERCENT = 80,
    OFFSET_BITS_MAX = 31,
    SEGMENTS_MAX = 1 << 16,
};

struct found_file {
    enum file_kind kind;
    uint64_t id;
    bool is_wanted;
};

struct opening {
    struct volume *volume;
    struct disk *disk;
    struct error *error;
    uint64_t earlier_bytes; /* the store size of the last run, or 0 */
    struct decoder manifest;
    struct found_file *files; /* in order of id */
    size_t file_count;
    bool misses_files; /* that the manifest lists */
};

/* A segment as the manifest lists it. */
struct listed_segment {
    struct segment_header header;
    uint64_t last;
    uint64_t origin_id;
    uint32_t size;
    uint8_t flags;
};

/* A segment's file as it is found on the disk. */
struct candidate {
    int file;
    uint32_t size;
    enum header_result result;
    struct segment_header header;
};

static void note_file(void *context, const char *name)
{
    struct opening *opening = context;
    struct found_file file = {0};

    if (!file_name_parse(name, &file.kind, &file.id))
        return;
    opening->files = memory_resize(opening->files, opening->file_count + 1, sizeof file);
    opening->files[opening->file_count++] = file;
}

static int compare_files(const void *a, const void *b)
{
    const struct found_file *first = a;
    const struct found_file *second = b;

    if (first->id != second->id)
        return first->id < second->id ? -1 : 1;
    return (int)first->kind - (int)second->kind;
}

static bool list_files(struct opening *opening)
{
    opening->files = memory_zeroed(0, sizeof *opening->files); /* qsort() takes no NULL */
    int result = opening->disk->list(opening->disk, note_file, opening);

    if (result < 0)
        return error_set(opening->error, "cannot list %s: %s", opening->disk->path,
                         strerror(-result));
    qsort(opening->files, opening->file_count, sizeof *opening->files, compare_files);
    return true;
}

/* Keeps the file from being removed as a stray. Returns whether it exists. */
static bool keep_file(struct opening *opening, enum file_kind kind, uint64_t id)
{
    struct found_file key = {.kind = kind, .id = id};
    struct found_file *file =
        bsearch(&key, opening->files, opening->file_count, sizeof key, compare_files);

    if (file != NULL)
        file->is_wanted = true;
    return file != NULL;
}

static bool fail_segment(const struct opening *opening, uint64_t id, int result)
{
    return error_set(opening->error, "cannot read %s/%s: %s%s", opening->disk->path,
                     file_name_of(FILE_SEGMENT, id).text, strerror(-result),
                     result == -EMFILE ? "; raise the hard limit on open files (ulimit -Hn)" : "");
}

static bool malformed(const struct opening *opening)
{
    return error_set(opening->error,
                     "%s/" MANIFEST_NAME " is damaged: it is malformed; restore the "
                     "whole directory, or empty it to start afresh",
                     opening->disk->path);
}

static bool open_candidate(const struct opening *opening, uint64_t id, struct candidate *candidate)
{
    struct disk *disk = opening->disk;
    struct file_name name = file_name_of(FILE_SEGMENT, id);
    char header[SEGMENT_HEADER_BYTES] = {0};
    uint64_t bytes = 0;

    *candidate = (struct candidate){.file = disk->open(disk, name.text, DISK_OPEN_EXISTING)};
    if (candidate->file < 0)
        return fail_segment(opening, id, candidate->file);
    int result = disk->size(disk, candidate->file, &bytes);
    if (result == 0 && bytes >= sizeof header)
        result = disk->read(disk, candidate->file, 0, header, sizeof header);
    candidate->size = (uint32_t)min_u64(bytes, INT32_MAX);
    candidate->result = segment_header_decode(header, &candidate->header);
    if (result == 0 && candidate->result != HEADER_TOO_NEW)
        return true;

    disk->close(disk, candidate->file);
    if (result < 0)
        return fail_segment(opening, id, result);
    return error_set(opening->error, "%s/%s has a format newer than this fawnd's %u: upgrade fawnd",
                     disk->path, name.text, FORMAT_VERSION);
}

static struct segment *adopt(const struct opening *opening, const struct segment_header *header,
                             const struct candidate *candidate)
{
    int result = -EMFILE;
    struct segment *segment =
        opening->volume->segment_table.free_count == 0
            ? NULL
            : segment_adopt(opening->volume, header, candidate->file, candidate->size, &result);

    if (segment != NULL) {
        segment_enlist(segment);
        return segment;
    }
    opening->disk->close(opening->disk, candidate->file);
    fail_segment(opening, header->id, result);
    return NULL;
}

static bool read_watermarks(struct decoder *decoder, struct store *store)
{
    for (uint64_t version; (version = decode_u64(decoder)) != 0;) {
        struct record record = {.version = version, .floor = decode_u64(decoder)};
        record.item.value = decode_slice(decoder);
        if (version <= store_watermark(store)->version || version > store->progress.last ||
            record.floor > version)
            return false;
        watermark_remember(store, &record);
    }
    store_set_floor(store, store_watermark(store)->floor);
    return !decoder->failed;
}

static bool read_store(struct opening *opening)
{
    struct volume *volume = opening->volume;
    struct decoder *decoder = &opening->manifest;
    struct span span = decode_span(decoder);

    if (decoder->failed || (volume->store_count > 0 &&
                            span_last(volume->stores[volume->store_count - 1]->span) >= span.first))
        return malformed(opening);

    struct store *store = store_new(volume, span);
    cuckoo_init(&store->index, &volume->indexes, span);
    store->shape.id = decode_u64(decoder);
    store->flush.closed_id = decode_u64(decoder);
    store->progress.last = store->progress.written = store->progress.synced = decode_u64(decoder);
    store->progress.purged = decode_u64(decoder);
    store->finalized = decode_u64(decoder);
    store->shape.merged = decode_u64(decoder);
    store->damage.newest = decode_u64(decoder);
    store->damage.lost = decode_u64(decoder);
    store->checkpoint.saved.id = decode_u64(decoder);
    store->checkpoint.saved.bytes = decode_u64(decoder);
    store->checkpoint.saved.summary_offset = decode_u64(decoder);
    store->checkpoint.saved.version = decode_u64(decoder);
    keep_file(opening, FILE_CHECKPOINT, store->checkpoint.saved.id);
    volume->usage.checkpoint_bytes += store->checkpoint.saved.bytes;
    return read_watermarks(decoder, store) || malformed(opening);
}

static struct store *store_for(const struct volume *volume, struct span span)
{
    EACH_STORE(store, volume) {
        if (span_covers(store->span, span))
            return store;
    }
    return NULL;
}

/* `segment` is NULL if its file is gone. */
static bool read_extent(struct opening *opening, const struct listed_segment *listing,
                        struct segment *segment)
{
    struct span span = decode_span(&opening->manifest);
    uint64_t from = decode_u64(&opening->manifest);
    uint64_t to = decode_u64(&opening->manifest);
    struct store *store = store_for(opening->volume, span);
    bool is_open = (listing->flags & LISTED_OPEN) != 0;

    if (opening->manifest.failed || store == NULL ||
        (is_open && !list_is_empty(&store->flush.unclosed)) ||
        (is_open && segment != NULL && segment->extent_count > 0))
        return malformed(opening);
    /* A failed store stops advancing `synced`, but a sync that was running may have finished. */
    if (is_open && listing->last > store->progress.last)
        store->progress.last = store->progress.written = store->progress.synced = listing->last;
    if ((segment == NULL || segment->size < listing->size) && from <= listing->last &&
        to >= listing->header.first)
        damage_note_loss(store, min_u64(listing->last, to));
    if (segment == NULL) {
        store->flush.closed_id = is_open ? listing->header.id : store->flush.closed_id;
        return true;
    }
    struct extent *extent = extent_add(segment, store, span);
    extent->from = from;
    extent->to = to;
    if (is_open)
        segment_attach(segment, store);
    return true;
}

/* Closes the file and fails if it is an intact segment, but not the listed one. The operator can
 * put that right, so it is not treated as damage. */
static bool check_identity(const struct opening *opening, const struct listed_segment *listing,
                           const struct candidate *candidate)
{
    const struct segment_header *found = &candidate->header;

    if (candidate->result != HEADER_VALID ||
        (found->id == listing->header.id && found->salt == listing->header.salt))
        return true;
    opening->disk->close(opening->disk, candidate->file);
    return error_set(
        opening->error,
        "%s/%s holds another segment, %s%s; put the right file back, or remove it and lose its "
        "records",
        opening->disk->path, file_name_of(FILE_SEGMENT, listing->header.id).text,
        found->id == listing->header.id ? "from another directory" : "which was named ",
        found->id == listing->header.id ? "" : file_name_of(FILE_SEGMENT, found->id).text);
}

/* Leaves `*segment` NULL if there is nothing of it to open. */
static bool open_listed(struct opening *opening, const struct listed_segment *listing,
                        struct segment **segment)
{
    struct volume *volume = opening->volume;
    uint64_t id = listing->header.id;
    struct candidate candidate;

    if (!keep_file(opening, FILE_SEGMENT, id)) {
        damage_announce(volume, id, 0, "the file is missing");
        opening->misses_files = true;
        return true;
    }
    if (!open_candidate(opening, id, &candidate) || !check_identity(opening, listing, &candidate))
        return false;
    if (candidate.size < listing->size)
        damage_announce(volume, id, candidate.size, "the file is cut short");
    else if (candidate.result != HEADER_VALID && volume->observer != NULL)
        damage_announce(volume, id, 0, "its header fails its checksum");
    else if (candidate.result != HEADER_VALID)
        damage_announce_harmless(volume, id, 0, DAMAGED_HEADER);
    if (candidate.size <= SEGMENT_HEADER_BYTES) {
        opening->disk->close(opening->disk, candidate.file);
        return true;
    }
    if ((listing->flags & LISTED_OPEN) == 0)
        candidate.size = (uint32_t)min_u64(candidate.size, listing->size);
    *segment = adopt(opening, &listing->header, &candidate);
    if (*segment == NULL)
        return false;
    (*segment)->last = (*segment)->flush.synced_version = listing->last;
    (*segment)->origin_id = listing->origin_id;
    (*segment)->flush.synced = (uint32_t)min_u64(listing->size, candidate.size);
    if ((listing->flags & LISTED_OPEN) == 0)
        (*segment)->state = SEGMENT_CLOSED;
    (*segment)->damaged = (listing->flags & LISTED_DAMAGED) != 0 ||
                          candidate.size < listing->size || candidate.result != HEADER_VALID;
    (*segment)->disowned = (listing->flags & LISTED_DISOWNED) != 0;
    return true;
}

static bool read_segment(struct opening *opening)
{
    struct decoder *decoder = &opening->manifest;
    struct listed_segment listing = {.header = {.kind = SEGMENT_LOG, .id = decode_u64(decoder)}};
    struct segment *segment = NULL;

    listing.header.salt = decode_u64(decoder);
    listing.header.first = decode_u64(decoder);
    listing.last = decode_u64(decoder);
    listing.origin_id = decode_u64(decoder);
    listing.size = decode_u32(decoder);
    listing.flags = decode_u8(decoder);
    uint32_t extent_count = decode_u32(decoder);
    if (extent_count == 0 || listing.size <= SEGMENT_HEADER_BYTES)
        return malformed(opening);
    if (!open_listed(opening, &listing, &segment))
        return false;
    for (uint32_t i = 0; i < extent_count; i++) {
        if (!read_extent(opening, &listing, segment))
            return false;
    }
    return true;
}

/* The size is --store-size, or else the last run's, or else a share of what is free. */
static bool init_space(const struct opening *opening, unsigned offset_bits, size_t segment_count)
{
    struct volume *volume = opening->volume;
    uint64_t bytes =
        volume->config.disk_bytes != 0 ? volume->config.disk_bytes : opening->earlier_bytes;

    if (bytes == 0) {
        int result = opening->disk->free_bytes(opening->disk, &bytes);
        if (result < 0)
            return error_set(opening->error, "cannot tell how much room %s has: %s", volume->path,
                             strerror(-result));
        bytes = bytes / 100 * DEFAULT_SHARE_PERCENT;
    }
    if (bytes < SPACE_BYTES_MIN)
        return error_set(opening->error,
                         "%s has room for only %llu bytes; a store needs %u: raise --store-size, "
                         "or make room on the disk",
                         volume->path, (unsigned long long)bytes, SPACE_BYTES_MIN);
    space_set_wanted(volume, bytes);
    if (volume->space->wanted_bytes < bytes)
        log_notice(volume->env->log,
                   "using only %llu GB of %s, the most that this build can address",
                   (unsigned long long)(volume->space->wanted_bytes / MIB / 1024), volume->path);
    space_init(volume, offset_bits, segment_count);
    return true;
}

static bool read_manifest(struct opening *opening)
{
    struct volume *volume = opening->volume;
    struct decoder *decoder = &opening->manifest;
    uint64_t secret = decode_u64(decoder);

    opening->earlier_bytes = decode_u64(decoder);
    volume->next_id = decode_u64(decoder);
    volume->expired_until = decode_u32(decoder);
    unsigned offset_bits = decode_u8(decoder);
    uint32_t store_count = decode_u32(decoder);
    uint32_t segment_count = decode_u32(decoder);
    if (decoder->failed || offset_bits > OFFSET_BITS_MAX || segment_count > SEGMENTS_MAX)
        return malformed(opening);
    if (volume->config.takes_stored_secret)
        volume->config.hash_secret = secret;
    if (secret != volume->config.hash_secret && store_count > 0)
        return error_set(opening->error,
                         "%s holds the data of another cluster; use another directory, or empty it "
                         "to start afresh",
                         opening->disk->path);

    bool is_read = init_space(opening, offset_bits, segment_count);
    for (uint32_t i = 0; is_read && i < store_count; i++)
        is_read = read_store(opening);
    for (uint32_t i = 0; is_read && i < segment_count; i++)
        is_read = read_segment(opening);
    return is_read;
}

static struct store *appender_of(const struct volume *volume, const struct segment_header *header)
{
    EACH_STORE(store, volume) {
        if (store->shape.id == header->store_id && header->id > store->flush.closed_id)
            return store;
    }
    return NULL;
}

/* A segment that is newer than the manifest counts if it continues the log of a store. */
static bool open_unlisted(struct opening *opening, struct found_file *file)
{
    struct candidate candidate;

    if (!open_candidate(opening, file->id, &candidate))
        return false;
    const struct segment_header *header = &candidate.header;
    bool is_log =
        candidate.result == HEADER_VALID && header->kind == SEGMENT_LOG && header->id == file->id;
    struct store *store = is_log ? appender_of(opening->volume, header) : NULL;
    if (store == NULL) {
        opening->disk->close(opening->disk, candidate.file);
        /* A store writes nothing until a manifest with its id has been saved. */
        return !is_log || header->store_id < opening->volume->next_id ||
               error_set(opening->error,
                         "%s/" MANIFEST_NAME " is older than %s/%s, and would bring back old "
                         "values; all the files must come from one moment",
                         opening->disk->path, opening->disk->path,
                         file_name_of(FILE_SEGMENT, file->id).text);
    }

    struct segment *segment = adopt(opening, &candidate.header, &candidate);
    if (segment == NULL)
        return false;
    extent_add(segment, store, store->span);
    segment_attach(segment, store);
    file->is_wanted = true;
    return true;
}

static bool remove_strays(const struct opening *opening)
{
    struct disk *disk = opening->disk;

    for (size_t i = 0; i < opening->file_count; i++) {
        struct file_name name = file_name_of(opening->files[i].kind, opening->files[i].id);
        int result = opening->files[i].is_wanted ? 0 : disk->remove(disk, name.text);
        if (result < 0)
            return error_set(opening->error, "cannot remove %s/%s: %s", disk->path, name.text,
                             strerror(-result));
    }
    return true;
}

static bool sort_out_files(struct opening *opening)
{
    struct volume *volume = opening->volume;

    for (size_t i = 0; i < opening->file_count; i++) {
        struct found_file *file = &opening->files[i];
        if (file->kind == FILE_SEGMENT && !file->is_wanted && !open_unlisted(opening, file))
            return false;
    }
    if (opening->file_count > 0)
        volume->next_id = max_u64(volume->next_id, opening->files[opening->file_count - 1].id + 1);

    /* If files are missing, a stray may be the only copy of their records. */
    return volume->observer != NULL || opening->misses_files || remove_strays(opening);
}

static bool create_volume(struct opening *opening)
{
    struct volume *volume = opening->volume;

    if (volume->config.must_exist || opening->file_count > 0)
        return error_set(opening->error,
                         "%s/" MANIFEST_NAME
                         " is missing, and the data cannot be used without it; restore the whole "
                         "directory, or empty it to start afresh",
                         opening->disk->path);
    return init_space(opening, 0, 0) && manifest_save(volume, opening->error);
}

/* The default size comes from what was free at the first start, which may have been little. */
static void warn_of_small_default(const struct volume *volume)
{
    if (volume->config.disk_bytes == 0 && volume->space->wanted_bytes < SMALL_DEFAULT_BYTES)
        log_warning(volume->env->log,
                    "the store in %s has a size of only %llu KB, from its first start, and keeps "
                    "that however much room the disk has; give --store-size to change it",
                    volume->path, (unsigned long long)(volume->space->wanted_bytes / KIB));
}

bool directory_open(struct volume *volume, struct error *error)
{
    struct opening opening = {.volume = volume, .disk = volume->disk, .error = error};
    struct buffer contents = {0};

    volume->backend = &file_backend;
    volume->path = volume->disk->path;
    enum statefile_result result = statefile_load(&volume->manifest->file, &contents, error);
    bool is_open = result != STATEFILE_FAILED && list_files(&opening);

    opening.manifest.rest = buffer_slice(&contents);
    volume->usage.manifest_bytes = buffer_length(&contents);
    if (is_open && result == STATEFILE_ABSENT)
        is_open = create_volume(&opening);
    else if (is_open)
        is_open = read_manifest(&opening) && sort_out_files(&opening);
    if (is_open && volume->observer == NULL) {
        warn_of_small_default(volume);
        excess_open(volume, opening.earlier_bytes);
        disk_limit_open(volume);
        volume->checkpointer->state = CHECKPOINT_IDLE;
        scrub_open(volume);
    }
    buffer_free(&contents);
    free(opening.files);
    return is_open;
}
