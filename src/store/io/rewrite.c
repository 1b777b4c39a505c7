#include "store/io/rewrite.h"

#include "base/memory.h"
#include "base/reserve.h"
#include "store/io/verify.h"
#include "store/log/state.h"

enum { COPY_STEP_BYTES = 256 * KIB };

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
    return verify_all((struct verification){.segment = segment,
                                            .source = VERIFY_DEVICE,
                                            .file_id = rewrite.copy_id,
                                            .offset = rewrite.from,
                                            .end = rewrite.end});
}

static int switch_to_copy(const struct segment *segment, const char *name)
{
    struct disk *disk = segment->volume->disk;
    int result = disk->reopen(disk, segment->file, name);

    if (result == 0)
        result = disk->remap(disk, segment->file, segment->view, 0, segment->capacity);
    /* The rename has happened, so a retry is not safe. Never report this as a full disk, which is
     * retried. */
    return result < 0 ? -EIO : disk->sync_directory(disk);
}

int rewrite_segment(const struct segment *segment, struct rewrite rewrite)
{
    struct disk *disk = segment->volume->disk;
    struct file_name name = file_name_of(FILE_SEGMENT, segment->header.id);
    struct file_name copy_name = file_name_of(FILE_SEGMENT, rewrite.copy_id);
    int result = verify_all((struct verification){
        .segment = segment, .source = VERIFY_CACHE, .offset = rewrite.from, .end = rewrite.end});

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
