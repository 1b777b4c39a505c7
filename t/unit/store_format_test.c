/* t/unit/format1 is a data directory that format 1 wrote on x86-64. It must never be made again:
 * every later fawnd, on every machine, has to read these very bytes.
 *
 * Keys 0 to 59 were put with 100 bytes, versions 1 to 60. The store was split. Keys 0 to 29 were
 * put again with 20 bytes (61 to 90) and keys 30 to 39 deleted (91 to 100), and the first segment
 * was compacted away. The upper half got a watermark (101) with floor 50. After a clean stop, key
 * 60 was put with every optional field (102), and synced; then the process was killed. */
#include <dirent.h>
#include <stdio.h>

#include "unit/store_rig.h"

static void copy_file(struct rig *rig, const char *directory, const char *name)
{
    char path[1024];
    char contents[16 * KIB];

    (void)snprintf(path, sizeof path, "%s/%s", directory, name);
    FILE *file = fopen(path, "rb");
    ck_assert_msg(file != NULL, "cannot open %s", path);
    size_t length = fread(contents, 1, sizeof contents, file);
    ck_assert(feof(file) && fclose(file) == 0);
    fake_disk_put(rig->disk, name, (struct slice){contents, length});
}

static struct rig *load_sample(void)
{
    struct rig *rig = rig_new(1, MIB, 256 * KIB);
    char directory[512];

    (void)snprintf(directory, sizeof directory, "%.*sformat1",
                   (int)(sizeof __FILE__ - sizeof "store_format_test.c"), __FILE__);
    DIR *listing = opendir(directory);
    ck_assert_msg(listing != NULL, "cannot list %s: run the tests from the build directory",
                  directory);
    for (const struct dirent *entry; (entry = readdir(listing)) != NULL;) {
        if (entry->d_name[0] != '.')
            copy_file(rig, directory, entry->d_name);
    }
    ck_assert_int_eq(closedir(listing), 0);
    return rig;
}

static uint64_t expected_cas(uint32_t number)
{
    if (number < 30)
        return number + 61;
    bool is_flushed = key_of(number).hash >> 63 != 0 && number + 1 < 50;
    return number < 40 || is_flushed ? 0 : number + 1;
}

/* The second time without its checkpoints. */
START_TEST(a_directory_of_format_1_can_be_read)
{
    struct rig *rig = load_sample();
    struct store_read read;

    ck_assert_ptr_nonnull(rig_file(rig, ".index", 1));
    while (_i == 1 && rig_file(rig, ".index", 0) != NULL)
        fake_disk_remove(rig->disk, rig_file(rig, ".index", 0));
    rig_start(rig);
    ck_assert_uint_eq(rig->log.lines[LOG_LEVEL_WARNING], 2 * (unsigned)_i);
    ck_assert_uint_eq(rig->log.lines[LOG_LEVEL_ERROR], 0);
    ck_assert_uint_eq(volume_store_count(rig->volume), 2);
    for (uint32_t i = 0; i < 60; i++)
        ck_assert_uint_eq(rig_cas(rig, i), expected_cas(i));

    const struct record *watermark = store_watermark(volume_store_at(rig->volume, 1));
    ck_assert(watermark->version == 101 && watermark->floor == 50);
    ck_assert(slice_equal(watermark->item.value, SLICE("a note")));

    ck_assert_int_eq(rig_get(rig, 60, &read), STORE_HIT);
    ck_assert(slice_equal(read.item.value, SLICE("hello")));
    ck_assert(read.item.cas == 0x1122334455667788 && read.item.flags == 0xdeadbeef);
    ck_assert(read.item.deadline == 4000000000 && read.item.marks == (ITEM_STALE | ITEM_FETCHED));
    ck_assert(read.depends == 102 && read.written_at == FAKE_CLOCK_START_UNIX_MS / 1000);
    rig_free(rig);
}
END_TEST

UNIT_SUITE(store_format, tests)
{
    tcase_add_loop_test(tests, a_directory_of_format_1_can_be_read, 0, 2);
}
