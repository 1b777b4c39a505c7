/* Damages a small data directory as the input says, then checks it, loads it and reads it.
 *
 * An input is a byte of options and a list of edits. Edits alone are caught by checksums, and every
 * answer must then be right or withheld. With FORGES, the checksums are made to fit again, so that
 * the decoders behind them meet nonsense too, and must merely survive it. */
#include <stdio.h>
#include <stdlib.h>

#include "base/hash.h"
#include "sim/fake_clock.h"
#include "sim/fake_disk.h"
#include "sim/fake_log.h"
#include "store/check.h"
#include "store/log/format.h"
#include "store/store.h"

enum {
    KEYS = 40,
    FILES_MAX = 16,
    EDITS_MAX = 8,
    SECRET = 7,
    FORGES = 1 << 0,
    SALVAGES = 1 << 1,

    STATEFILE_HEADER_BYTES = 10,
    BLOCK_HEADER_BYTES = 12,
};

struct world {
    struct reclaim reclaim;
    struct fake_clock clock;
    struct fake_log log;
    struct fake_disk *disk;
    struct env env;
    struct volume *volume;
};

struct file {
    struct file_name name;
    struct buffer contents;
};

static struct file sample[FILES_MAX];
static size_t sample_count;
static uint64_t versions[KEYS]; /* 0 for a key that is deleted */

static void require(bool condition)
{
    if (!condition)
        abort();
}

static void world_init(struct world *world)
{
    reclaim_init(&world->reclaim);
    fake_clock_init(&world->clock);
    fake_log_init(&world->log);
    world->disk = fake_disk_new(1);
    world->env = (struct env){&world->clock.clock, &world->log.log, &world->disk->disk, NULL, {1}};
}

static void work(struct world *world)
{
    for (int idle = 0; idle < 2;) {
        idle = volume_work(world->volume) ? 0 : idle + 1;
        reclaim_collect(&world->reclaim);
        world->env.disk->drain(world->env.disk);
    }
}

static bool world_open(struct world *world)
{
    struct volume_config config = {&world->env, &world->reclaim, SECRET, MIB, 128 * KIB,
                                   KIB,         .evicts = true};
    struct error error;

    world->volume = volume_open(&config, &error);
    if (world->volume != NULL)
        work(world);
    return world->volume != NULL;
}

static struct store *store_for(const struct world *world, uint64_t hash)
{
    for (size_t i = 0; i < volume_store_count(world->volume); i++) {
        if (span_has(store_span(volume_store_at(world->volume, i)), hash))
            return volume_store_at(world->volume, i);
    }
    return NULL;
}

static void write_keys(struct world *world, uint8_t step, uint64_t *version)
{
    for (uint32_t number = 0; number < KEYS; number += step) {
        char key = (char)number;
        char value[100];
        struct record record = {number % 5 == step ? RECORD_DELETE : RECORD_PUT,
                                .version = ++*version};

        memset(value, (int)(*version & 0x7f), sizeof value);
        record.item = (struct item){{&key, 1}, {value, sizeof value}, *version, .flags = number};
        versions[number] = record.kind == RECORD_PUT ? *version : 0;
        uint64_t hash = hash_key(SECRET, record.item.key);
        store_append(store_for(world, hash), &record, hash);
    }
    for (size_t i = 0; i < volume_store_count(world->volume); i++) {
        store_write(volume_store_at(world->volume, i));
        store_sync(volume_store_at(world->volume, i));
    }
    work(world);
}

/* Two stores with shared segments, a checkpoint each, and a synced tail after it. */
static void make_sample(void)
{
    struct world world;
    uint64_t version = 0;

    world_init(&world);
    require(world_open(&world));
    struct store *store = store_create(world.volume, (struct span){0}, 0);
    work(&world);
    write_keys(&world, 1, &version);
    store_split(store);
    work(&world);
    write_keys(&world, 2, &version);
    volume_shut_down(world.volume);
    volume_free(world.volume);
    require(world_open(&world));
    write_keys(&world, 3, &version);
    volume_free(world.volume);

    sample_count = fake_disk_file_count(world.disk);
    require(sample_count <= FILES_MAX);
    for (size_t i = 0; i < sample_count; i++) {
        const char *name = fake_disk_file_name(world.disk, i);
        (void)snprintf(sample[i].name.text, sizeof sample[i].name.text, "%s", name);
        buffer_append(&sample[i].contents, fake_disk_contents(world.disk, name));
    }
    fake_disk_free(world.disk);
}

static void edit(struct file *files, struct decoder *input)
{
    struct buffer *contents = &files[decode_u8(input) % sample_count].contents;
    size_t offset = decode_u16(input) % (contents->end + 1);
    uint8_t length = decode_u8(input);
    struct slice bytes = decode_bytes(input, min_size(length % 32, contents->end - offset));

    if (length == 0 && !input->failed)
        contents->end = offset;
    else if (bytes.length > 0)
        memcpy(contents->memory + offset, bytes.bytes, bytes.length);
}

static void forge_manifest(struct buffer *file)
{
    if (file->end >= STATEFILE_HEADER_BYTES + 8)
        store_u64(file->memory + file->end - 8,
                  hash_checksum(0, (struct slice){file->memory, file->end - 8}));
}

static void forge_checkpoint(struct buffer *file, uint64_t id)
{
    for (size_t at = 0; at + BLOCK_HEADER_BYTES <= file->end;) {
        struct slice body = {file->memory + at + BLOCK_HEADER_BYTES, load_u32(file->memory + at)};
        if (body.length > file->end - at - BLOCK_HEADER_BYTES)
            return;
        store_u64(file->memory + at + 4, hash_checksum(id << 32 ^ at, body));
        at += BLOCK_HEADER_BYTES + body.length;
    }
}

/* Frames lie where they did in the original, and each head is taken to be as long as it was. */
static void forge_segment(struct buffer *file, struct slice original)
{
    struct segment_header header;
    struct frame frame;

    require(segment_header_decode(original.bytes, &header) == HEADER_VALID);
    for (uint32_t at = SEGMENT_HEADER_BYTES; at < original.length; at += frame.bytes) {
        uint64_t seed = frame_seed(header.salt, at);
        require(
            frame_decode((struct slice){original.bytes + at, original.length - at}, seed, &frame));
        size_t head = (size_t)(frame.record.item.value.bytes - frame.start);
        if (at + head <= file->end)
            store_u32(
                file->memory + at,
                (uint32_t)hash_checksum(seed, (struct slice){file->memory + at + 4, head - 4}));
    }
}

static void forge(struct file *file, const struct file *original)
{
    enum file_kind kind;
    uint64_t id;

    if (!file_name_parse(file->name.text, &kind, &id))
        forge_manifest(&file->contents);
    else if (kind == FILE_CHECKPOINT)
        forge_checkpoint(&file->contents, id);
    else
        forge_segment(&file->contents, buffer_slice(&original->contents));
}

static void lay_out(struct world *world, struct decoder *input, bool forges)
{
    struct file files[FILES_MAX] = {0};

    for (size_t i = 0; i < sample_count; i++) {
        files[i].name = sample[i].name;
        buffer_append(&files[i].contents, buffer_slice(&sample[i].contents));
    }
    for (int i = 0; i < EDITS_MAX && decoder_has_more(input); i++)
        edit(files, input);
    for (size_t i = 0; i < sample_count; i++) {
        if (forges)
            forge(&files[i], &sample[i]);
        if (files[i].contents.end > 0)
            fake_disk_put(world->disk, files[i].name.text, buffer_slice(&files[i].contents));
        buffer_free(&files[i].contents);
    }
}

static void ignore_damage(struct check_observer *observer, const char *file, uint64_t offset,
                          const char *what)
{
    (void)observer;
    (void)offset;
    require(file[0] != '\0' && what[0] != '\0');
}

static void ignore_progress(struct check_observer *observer, uint64_t done_bytes,
                            uint64_t total_bytes)
{
    (void)observer;
    (void)done_bytes;
    (void)total_bytes;
}

static void read_keys(struct world *world, bool must_be_right)
{
    for (uint32_t number = 0; number < KEYS; number++) {
        char key = (char)number;
        struct store_query query = {{&key, 1}, .now = 1};
        struct store_read read;

        query.hash = hash_key(SECRET, query.key);
        struct store *store = store_for(world, query.hash);
        if (store == NULL || store_status(store) == STORE_LOADING) {
            require(!must_be_right);
            continue;
        }
        enum store_result result = store_get(store, &query, &read);
        if (!must_be_right || result == STORE_LOST)
            continue;
        require((result == STORE_HIT ? read.item.cas : 0) == versions[number]);
        for (size_t i = 0; result == STORE_HIT && i < read.item.value.length; i++)
            require(read.item.value.bytes[i] == (char)(versions[number] & 0x7f));
    }
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size);

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    struct decoder input = {.rest = {(const char *)data, size}};
    struct check_observer observer = {ignore_damage, ignore_progress};
    uint8_t options = decode_u8(&input);
    struct check_result result;
    struct error error;
    struct world world;
    uint64_t items;

    if (sample_count == 0)
        make_sample();
    world_init(&world);
    lay_out(&world, &input, options & FORGES);

    bool is_checked = check_verify(&world.env, &observer, &result, &error);
    bool salvages = is_checked && (options & (FORGES | SALVAGES)) == SALVAGES;
    if (salvages) {
        require(check_salvage(&world.env, &observer, &items, &error));
        require(check_verify(&world.env, &observer, &result, &error) && result.damages == 0);
    }
    if (world_open(&world)) {
        read_keys(&world, !(options & FORGES) && !salvages);
        volume_free(world.volume);
    }
    require(world.disk->stats.open_files == 0 && world.disk->stats.views == 0);
    fake_disk_free(world.disk);
    return 0;
}
