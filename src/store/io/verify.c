#include "store/io/verify.h"

#define XXH_STATIC_LINKING_ONLY
#include <xxhash.h>

#include "base/hash.h"
#include "base/memory.h"
#include "base/reserve.h"

enum { WINDOW_BYTES = 512 * KIB, COPY_STEP_BYTES = 256 * KIB };

/* The part of the file that has been read. A longer value passes through it piece by piece. */
struct read_window {
    struct verification *verification;
    uint32_t stop; /* it reads no further ahead than this */
    char *bytes;
    uint32_t first;
    uint32_t end;
    int result;
};

static int read_from_device(const struct verification *verification, uint32_t offset, char *bytes,
                            size_t length)
{
    struct disk *disk = verification->segment->volume->disk;
    struct file_name name = file_name_of(FILE_SEGMENT, verification->file_id);
    int result = disk->read_device(disk, name.text, offset, bytes, length);

    if (result != -EIO && result != -ENOENT)
        return result;
    /* One bad sector fails a whole read. Zeroes, which no checksum accepts, stand in for it. */
    for (size_t at = 0; at < length; at += DISK_PAGE_BYTES) {
        if (disk->read_device(disk, name.text, offset + at, bytes + at, DISK_PAGE_BYTES) < 0)
            memset(bytes + at, 0, DISK_PAGE_BYTES);
    }
    return 0;
}

static void slide(struct read_window *window, uint32_t offset, uint32_t length)
{
    const struct verification *verification = window->verification;
    struct disk *disk = verification->segment->volume->disk;
    uint64_t wanted_end = max_u64((uint64_t)offset + length, window->stop);

    window->first = offset - offset % DISK_PAGE_BYTES;
    uint64_t pages = (wanted_end - window->first + DISK_PAGE_BYTES - 1) / DISK_PAGE_BYTES;
    size_t bytes = (size_t)min_u64(pages * DISK_PAGE_BYTES, WINDOW_BYTES);
    window->end = (uint32_t)min_u64(window->first + bytes, verification->end);
    if (verification->file_id != VERIFY_CACHE)
        window->result = read_from_device(verification, window->first, window->bytes, bytes);
    else
        window->result = disk->read(disk, verification->segment->file, window->first, window->bytes,
                                    window->end - window->first);
}

/* Returns the bytes at `offset`, or NULL if they cannot be read. */
static const char *look_at(struct read_window *window, uint32_t offset, uint32_t length)
{
    assert(length <= WINDOW_BYTES - DISK_PAGE_BYTES && offset >= window->first);
    if (window->result == 0 && offset + length > window->end)
        slide(window, offset, length);
    return window->result < 0 ? NULL : window->bytes + (offset - window->first);
}

/* Only the frame's head is in the window. */
static bool decode_head(struct read_window *window, uint32_t offset, struct frame *frame)
{
    const struct verification *verification = window->verification;
    uint32_t rest = verification->end - offset;
    const char *head = look_at(window, offset, (uint32_t)min_u64(rest, FRAME_HEAD_MAX_BYTES));

    return head != NULL && frame_decode((struct slice){head, rest},
                                        segment_seed_at(verification->segment, offset), frame);
}

static uint32_t checksum_in_pieces(struct read_window *window, uint32_t offset, size_t length)
{
    XXH3_state_t state;

    XXH3_INITSTATE(&state);
    (void)XXH3_64bits_reset(&state);
    while (length > 0) {
        uint32_t piece_bytes = (uint32_t)min_size(length, WINDOW_BYTES - DISK_PAGE_BYTES);
        const char *piece = look_at(window, offset, piece_bytes);
        if (piece == NULL)
            break;
        (void)XXH3_64bits_update(&state, piece, piece_bytes);
        offset += piece_bytes;
        length -= piece_bytes;
    }
    return (uint32_t)XXH3_64bits_digest(&state);
}

static void check_value(struct read_window *window, const struct frame *frame)
{
    struct verification *verification = window->verification;
    const struct item *item = &frame->record.item;
    uint32_t offset = verification->offset;

    verification->offset += frame->bytes;
    if (verification->offset <= window->end && frame_value_is_intact(frame))
        return;

    /* Take what is needed from the head now, since the window is about to move past it. */
    uint64_t hash = hash_key(verification->segment->volume->config.hash_secret, item->key);
    uint32_t expected = frame_value_checksum(frame);
    uint32_t value_offset = offset + (uint32_t)(item->value.bytes - frame->start);
    if (checksum_in_pieces(window, value_offset, item->value.length) != expected)
        verification->flaw = (struct flaw){FLAW_VALUE, offset, frame->record.version, hash};
}

static void pass_gap(struct read_window *window)
{
    struct verification *verification = window->verification;
    struct frame frame;

    verification->flaw = (struct flaw){.kind = FLAW_GAP, .offset = verification->offset};
    window->stop = verification->end;
    for (; verification->offset < verification->end && window->result == 0;
         verification->offset += FRAME_ALIGNMENT) {
        if (decode_head(window, verification->offset, &frame) && !frame.is_sync_mark) {
            verification->flaw.version = frame.record.version - 1;
            return;
        }
    }
}

static void check_header(struct read_window *window)
{
    struct verification *verification = window->verification;
    const char *bytes = look_at(window, 0, SEGMENT_HEADER_BYTES);
    struct segment_header header;

    verification->offset = SEGMENT_HEADER_BYTES;
    if (bytes != NULL && segment_header_decode(bytes, &header) != HEADER_VALID)
        verification->flaw.kind = FLAW_HEADER;
}

int verify_until(struct verification *verification, uint32_t stop)
{
    struct read_window window = {.verification = verification,
                                 .stop = stop,
                                 .bytes = aligned_alloc(DISK_PAGE_BYTES, WINDOW_BYTES)};
    struct frame frame;

    assert(stop <= verification->end);
    if (window.bytes == NULL)
        memory_exhausted();
    verification->flaw = (struct flaw){0};
    while (verification->offset < stop && verification->flaw.kind == FLAW_NONE &&
           window.result == 0) {
        if (verification->offset == 0)
            check_header(&window);
        else if (decode_head(&window, verification->offset, &frame))
            check_value(&window, &frame);
        else
            pass_gap(&window);
    }
    free(window.bytes);
    return window.result;
}

int verify_all(const struct segment *segment, uint64_t file_id, uint32_t from, uint32_t end)
{
    struct verification verification = {segment, file_id, from, end, {0}};
    int result = verify_until(&verification, end);

    return result == 0 && verification.flaw.kind != FLAW_NONE ? -EBADMSG : result;
}

static int copy_bytes(const struct segment *segment, int copy, uint32_t end)
{
    struct disk *disk = segment->volume->disk;
    char *bytes = memory_resize(NULL, COPY_STEP_BYTES, 1);
    int result = 0;

    for (uint32_t offset = 0; offset < end && result == 0; offset += COPY_STEP_BYTES) {
        struct slice step = {bytes, min_size(end - offset, COPY_STEP_BYTES)};
        result = disk->read(disk, segment->file, offset, bytes, step.length);
        if (result == 0)
            result = reserve_write(disk, RESERVE_FOR_DATA, copy, offset, step);
    }
    free(bytes);
    return result;
}

static int make_copy(const struct segment *segment, struct rewrite rewrite, const char *name)
{
    struct disk *disk = segment->volume->disk;
    int copy = reserve_create(disk, RESERVE_FOR_DATA, name);

    if (copy < 0)
        return copy;
    int result = copy_bytes(segment, copy, rewrite.end);
    if (result == 0)
        result = disk->sync(disk, copy);
    disk->close(disk, copy);
    if (result < 0)
        return result;
    /* The kernel may have dropped a page of the original since it was checked. */
    return verify_all(segment, rewrite.copy_id, rewrite.from, rewrite.end);
}

static int switch_to_copy(const struct segment *segment, const char *name)
{
    struct disk *disk = segment->volume->disk;
    int result = disk->reopen(disk, segment->file, name);

    if (result == 0)
        result = disk->remap(disk, segment->file, segment->view, 0, segment->capacity);
    /* After the rename a retry is not safe, so never report a full disk, which would be retried. */
    return result < 0 ? -EIO : disk->sync_directory(disk);
}

int rewrite_segment(const struct segment *segment, struct rewrite rewrite)
{
    struct disk *disk = segment->volume->disk;
    struct file_name name = file_name_of(FILE_SEGMENT, segment->header.id);
    struct file_name copy_name = file_name_of(FILE_SEGMENT, rewrite.copy_id);
    int result = verify_all(segment, VERIFY_CACHE, rewrite.from, rewrite.end);

    if (result < 0)
        return result;
    result = make_copy(segment, rewrite, copy_name.text);
    if (result == 0)
        result = disk->rename(disk, copy_name.text, name.text);
    if (result == 0)
        return switch_to_copy(segment, name.text);
    (void)disk->remove(disk, copy_name.text);
    return result;
}
