/* The file is:
 *
 *     magic "FWNS" | format u16 | length u32 | contents | checksum u64 of all before it
 *
 * Every format keeps this envelope, so that a newer file can be told from a damaged one. */
#include "base/statefile.h"

#include <errno.h>
#include <limits.h>
#include <stdio.h>

#include "base/codec.h"
#include "base/hash.h"
#include "base/reserve.h"

#define MAGIC SLICE("FWNS")
#define FILE_MAX_BYTES (64 * MIB)

static bool fail(const struct statefile *file, const char *action, int result, struct error *error)
{
    return error_set(error, "cannot %s %s/%s: %s", action, file->disk->path, file->name,
                     strerror(-result));
}

static int read_whole(struct disk *disk, int descriptor, struct buffer *image)
{
    uint64_t bytes = 0;
    int result = disk->size(disk, descriptor, &bytes);

    if (result < 0)
        return result;
    if (bytes > FILE_MAX_BYTES)
        return -EFBIG;
    result = disk->read(disk, descriptor, 0, buffer_reserve(image, (size_t)bytes), (size_t)bytes);
    if (result == 0)
        buffer_commit(image, (size_t)bytes);
    return result;
}

static bool unwrap(const struct statefile *file, struct slice image, struct buffer *contents,
                   struct error *error)
{
    struct decoder decoder = {.rest = image};
    struct slice magic = decode_bytes(&decoder, MAGIC.length);
    uint16_t format = decode_u16(&decoder);
    struct slice body = decode_slice(&decoder);
    struct slice covered = {image.bytes, image.length - decoder.rest.length};
    uint64_t checksum = decode_u64(&decoder);
    const char *damage = NULL;

    if (magic.length > 0 && !slice_equal(magic, MAGIC))
        damage = "it does not start as fawnd's files do";
    else if (decoder.failed)
        damage = "it is cut short";
    else if (decoder_has_more(&decoder) || checksum != hash_checksum(0, covered))
        damage = "it fails its checksum";
    if (damage != NULL)
        return error_set(error, "%s/%s is damaged: %s", file->disk->path, file->name, damage);
    if (format > file->format)
        return error_set(error, "%s/%s has format %u, newer than this fawnd's %u: upgrade fawnd",
                         file->disk->path, file->name, format, file->format);
    buffer_append(contents, body);
    return true;
}

enum statefile_result statefile_load(const struct statefile *file, struct buffer *contents,
                                     struct error *error)
{
    struct disk *disk = file->disk;
    struct buffer image = {0};
    int descriptor = disk->open(disk, file->name, DISK_OPEN_EXISTING);
    int result = descriptor;

    if (descriptor == -ENOENT)
        return STATEFILE_ABSENT;
    if (descriptor >= 0) {
        result = read_whole(disk, descriptor, &image);
        disk->close(disk, descriptor);
    }
    /* The last process may have died between its rename and its sync. */
    if (result == 0)
        result = disk->sync_directory(disk);

    bool loaded = result < 0 ? fail(file, "read", result, error)
                             : unwrap(file, buffer_slice(&image), contents, error);
    buffer_free(&image);
    return loaded ? STATEFILE_LOADED : STATEFILE_FAILED;
}

static void wrap(const struct statefile *file, struct slice contents, struct buffer *image)
{
    buffer_append(image, MAGIC);
    encode_u16(image, file->format);
    encode_slice(image, contents);
    encode_u64(image, hash_checksum(0, buffer_slice(image)));
    assert(buffer_length(image) <= FILE_MAX_BYTES);
}

static int write_synced(struct disk *disk, const char *name, struct slice image)
{
    int descriptor = reserve_create(disk, RESERVE_FOR_STATE, name);

    if (descriptor < 0)
        return descriptor;
    int result = reserve_write(disk, RESERVE_FOR_STATE, descriptor, 0, image);
    if (result == 0)
        result = disk->sync(disk, descriptor);
    disk->close(disk, descriptor);
    return result;
}

static int try_replace(const struct statefile *file, struct slice image)
{
    struct disk *disk = file->disk;
    char draft[NAME_MAX + 1];

    (void)snprintf(draft, sizeof draft, "%s.new", file->name);
    int result = write_synced(disk, draft, image);
    if (result == 0)
        result = disk->rename(disk, draft, file->name);
    return result == 0 ? disk->sync_directory(disk) : result;
}

/* Some file systems say that they are full only at the sync or the rename. */
static int replace(const struct statefile *file, struct slice image)
{
    int result = try_replace(file, image);

    if (disk_lacks_room(result) && reserve_draw(file->disk, RESERVE_FOR_STATE, image.length))
        result = try_replace(file, image);
    return result;
}

static bool note_result(struct statefile *file, int result, struct error *error)
{
    file->lacked_room = disk_lacks_room(result);
    return result == 0 || fail(file, "save", result, error);
}

bool statefile_save(struct statefile *file, struct slice contents, struct error *error)
{
    struct buffer image = {0};

    wrap(file, contents, &image);
    int result = replace(file, buffer_slice(&image));
    buffer_free(&image);
    return note_result(file, result, error);
}

static void save_work(struct disk_job *job)
{
    struct statefile *file = CONTAINER_OF(job, struct statefile, job);

    file->result = replace(file, buffer_slice(&file->contents));
}

static void save_done(struct disk_job *job)
{
    struct statefile *file = CONTAINER_OF(job, struct statefile, job);
    struct error error;

    statefile_abandon(file);
    file->saved(file, note_result(file, file->result, &error) ? NULL : &error);
}

void statefile_save_later(struct statefile *file, struct slice contents)
{
    assert(!file->saving);
    file->saving = true;
    wrap(file, contents, &file->contents);
    file->job = (struct disk_job){.work = save_work, .done = save_done};
    file->disk->submit(file->disk, &file->job);
}

void statefile_abandon(struct statefile *file)
{
    buffer_free(&file->contents);
    file->saving = false;
}
