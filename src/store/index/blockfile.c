#include "store/index/blockfile.h"

#include "base/hash.h"
#include "base/reserve.h"

enum {
    HEADER_BYTES = 12,
    BODY_BYTES_MAX = 64 * MIB,
};

void blockfile_open(struct blockfile *file, struct volume *volume, uint64_t id)
{
    assert(file->id == 0);
    *file = (struct blockfile){.id = id, .volume = volume, .file = -1};
}

void blockfile_close(struct blockfile *file)
{
    if (file->id != 0 && file->file >= 0)
        file->volume->disk->close(file->volume->disk, file->file);
    buffer_free(&file->block);
    *file = (struct blockfile){0};
}

struct buffer *blockfile_begin(struct blockfile *file)
{
    buffer_clear(&file->block);
    buffer_reserve(&file->block, HEADER_BYTES);
    buffer_commit(&file->block, HEADER_BYTES);
    return &file->block;
}

struct slice blockfile_body(const struct blockfile *file)
{
    struct slice block = buffer_slice(&file->block);

    slice_take(&block, HEADER_BYTES);
    return block;
}

static uint64_t checksum(const struct blockfile *file)
{
    return hash_checksum(file->id << 32 ^ file->offset, blockfile_body(file));
}

static int open_once(struct blockfile *file, enum disk_open_mode mode)
{
    struct disk *disk = file->volume->disk;
    struct file_name name = file_name_of(FILE_CHECKPOINT, file->id);

    if (file->file < 0)
        file->file = mode == DISK_OPEN_EMPTY ? reserve_create(disk, RESERVE_FOR_DATA, name.text)
                                             : disk->open(disk, name.text, mode);
    return file->file < 0 ? file->file : 0;
}

static void write_work(struct disk_job *job)
{
    struct blockfile *file = CONTAINER_OF(job, struct blockfile, job);
    struct disk *disk = file->volume->disk;
    int result = open_once(file, DISK_OPEN_EMPTY);

    store_u32(file->block.memory, (uint32_t)blockfile_body(file).length);
    store_u64(file->block.memory + 4, checksum(file));
    if (result == 0)
        result = reserve_write(disk, RESERVE_FOR_DATA, file->file, file->offset,
                               buffer_slice(&file->block));
    if (result == 0 && file->is_last)
        result = disk->sync(disk, file->file);
    if (result == 0 && file->is_last)
        result = disk->sync_directory(disk);
    if (result == 0 && !file->is_last)
        disk->start_writeback(disk, file->file, file->offset, buffer_length(&file->block));
    file->result = result;
}

static int read_block(struct blockfile *file)
{
    struct disk *disk = file->volume->disk;
    struct buffer *block = blockfile_begin(file);
    int result = open_once(file, DISK_OPEN_EXISTING);
    uint64_t file_bytes = 0;

    if (result == 0)
        result = disk->size(disk, file->file, &file_bytes);
    if (result == 0)
        result = disk->read(disk, file->file, file->offset, block->memory, HEADER_BYTES);
    if (result < 0)
        return result;

    uint32_t length = load_u32(block->memory);
    if (length > min_u64(BODY_BYTES_MAX, file_bytes))
        return -EBADMSG;
    result = disk->read(disk, file->file, file->offset + HEADER_BYTES,
                        buffer_reserve(block, length), length);
    if (result < 0)
        return result;
    buffer_commit(block, length);
    return load_u64(block->memory + 4) == checksum(file) ? 0 : -EBADMSG;
}

static void read_work(struct disk_job *job)
{
    struct blockfile *file = CONTAINER_OF(job, struct blockfile, job);
    file->result = read_block(file);
}

static void done(struct disk_job *job)
{
    struct blockfile *file = CONTAINER_OF(job, struct blockfile, job);

    file->is_busy = false;
    if (file->result == 0)
        file->offset += buffer_length(&file->block);
    if (file->result == 0 && job->work == write_work)
        file->volume->usage.unwritten_checkpoint_bytes -= buffer_length(&file->block);
    volume_wake(file->volume);
}

static void submit(struct blockfile *file, void (*work)(struct disk_job *job))
{
    assert(!file->is_busy);
    file->is_busy = true;
    file->job = (struct disk_job){.work = work, .done = done};
    file->volume->disk->submit(file->volume->disk, &file->job);
}

void blockfile_write(struct blockfile *file, bool is_last)
{
    file->is_last = is_last;
    submit(file, write_work);
}

void blockfile_read(struct blockfile *file)
{
    submit(file, read_work);
}

const char *blockfile_problem(const struct blockfile *file)
{
    switch (-file->result) {
    case EBADMSG:
        return "a block fails its checksum";
    case ENODATA:
        return "the file is cut short";
    case ENOENT:
        return "the file is missing";
    default:
        return strerror(-file->result);
    }
}
