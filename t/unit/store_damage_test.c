/* Flipped bits, lost files, a full disk and newer formats, and what `fawnd check` makes of them. */
#include <stdio.h>

#include "base/hash.h"
#include "base/statefile.h"
#include "store/check.h"
#include "store/log/format.h"
#include "unit/store_rig.h"

enum {
    KEYS = 60,
    VALUE_BYTES = 100,
    PUT_BYTES = 144,
    AT_VERSION = 8, /* in a frame */
    AT_VALUE = 60,
};

/* Keys in a few segments: all are put, then a third is put again and another third deleted. */
struct sample {
    struct rig *rig;
    uint64_t versions[KEYS];
    struct file_name first; /* segment */
    struct file_name last;
};

struct findings {
    struct check_observer observer;
    char file[32];
    uint64_t offset;
    uint64_t done_bytes;
};

static struct file_name name_of(const char *text)
{
    struct file_name name;

    (void)snprintf(name.text, sizeof name.text, "%s", text);
    return name;
}

/* It is synced, but ends in kill -9. */
static struct sample make_sample(void)
{
    struct sample sample = {.rig = rig_new(1, MIB, 256 * KIB)};
    struct rig *rig = sample.rig;

    rig_start(rig);
    for (uint32_t i = 0; i < KEYS; i++)
        sample.versions[i] = rig_put(rig, i, VALUE_BYTES, 0);
    for (uint32_t i = 0; i < KEYS; i += 3) {
        sample.versions[i] = rig_put(rig, i, VALUE_BYTES, 0);
        rig_delete(rig, i + 1);
        sample.versions[i + 1] = 0;
    }
    rig_finalize(rig);
    rig_kill(rig);
    sample.first = name_of(rig_file(rig, ".segment", 0));
    for (size_t i = 0; rig_file(rig, ".segment", i) != NULL; i++)
        sample.last = name_of(rig_file(rig, ".segment", i));
    return sample;
}

/* In the first put of a key that is in the first segment. */
static void flip(struct sample *sample, uint32_t number, uint64_t within)
{
    fake_disk_flip_bit(sample->rig->disk, sample->first.text,
                       8 * (SEGMENT_HEADER_BYTES + number * PUT_BYTES + within));
}

static struct store *store_of(const struct sample *sample)
{
    return volume_store_at(sample->rig->volume, 0);
}

/* A read without the lock may leave the answer to the owner, but never gives damaged bytes. */
static void expect_right_peek(const struct sample *sample, uint32_t number)
{
    struct key key = key_of(number);
    struct store_query query = {key_slice(&key), key.hash, rig_now(sample->rig), false};
    struct store_read read;

    if (store_peek(store_of(sample), &query, &read) == STORE_HIT)
        EXPECT(slice_equal(read.item.value, value_of(read.item.cas, read.item.value.length)));
}

/* Returns how many answers are withheld. All others must be right. */
static unsigned count_lost(const struct sample *sample)
{
    struct store_read read;
    unsigned lost = 0;

    for (uint32_t i = 0; i < KEYS; i++) {
        expect_right_peek(sample, i);
        if (rig_get(sample->rig, i, &read) == STORE_LOST)
            lost++;
        else
            EXPECT(rig_cas(sample->rig, i) == sample->versions[i]);
    }
    EXPECT(lost == 0 || store_status(store_of(sample)) == STORE_DAMAGED);
    return lost;
}

static void note_damage(struct check_observer *observer, const char *file, uint64_t offset,
                        const char *what)
{
    struct findings *findings = CONTAINER_OF(observer, struct findings, observer);

    EXPECT(what[0] != '\0');
    (void)snprintf(findings->file, sizeof findings->file, "%s", file);
    findings->offset = offset;
}

static void note_progress(struct check_observer *observer, uint64_t done_bytes,
                          uint64_t total_bytes)
{
    EXPECT(done_bytes <= total_bytes);
    CONTAINER_OF(observer, struct findings, observer)->done_bytes = done_bytes;
}

static struct check_result verify(struct rig *rig, struct findings *findings)
{
    struct check_result result;
    uint64_t changes = rig->disk->stats.writes;
    size_t files = fake_disk_file_count(rig->disk);

    *findings = (struct findings){.observer = {note_damage, note_progress}};
    EXPECT(check_verify(&rig->env, &findings->observer, &result, &rig->error));
    EXPECT(rig->disk->stats.writes == changes && fake_disk_file_count(rig->disk) == files);
    return result;
}

static void salvage(struct rig *rig, uint64_t expected_items)
{
    struct findings findings = {.observer = {note_damage, note_progress}};
    uint64_t items = 0;

    ck_assert_msg(check_salvage(&rig->env, &findings.observer, &items, &rig->error), "%s",
                  rig->error.text);
    ck_assert_uint_eq(items, expected_items);
    ck_assert_uint_eq(verify(rig, &findings).damages, 0);
    rig_start(rig);
    ck_assert_int_eq(store_status(volume_store_at(rig->volume, 0)), STORE_READY);
}

/* With `_i`, the index comes from a checkpoint, and only reads meet the damage. */
START_TEST(no_flipped_bit_gives_a_wrong_answer)
{
    unsigned noticed = 0;

    for (size_t nth = 0, at = 0;; at += 13) {
        struct sample sample = make_sample();
        struct rig *rig = sample.rig;
        if (_i == 1) {
            rig_start(rig);
            rig_stop(rig);
        }
        if (at >= fake_disk_contents(rig->disk, rig_file(rig, "", nth)).length) {
            at = 0;
            nth++;
        }
        if (rig_file(rig, "", nth) == NULL) {
            rig_free(rig);
            break;
        }
        struct file_name name = name_of(rig_file(rig, "", nth));
        fake_disk_flip_bit(rig->disk, name.text, at * 8 + at % 8);
        if (strcmp(name.text, MANIFEST_NAME) == 0) {
            EXPECT(!rig_open(rig) && strstr(rig->error.text, "manifest is damaged") != NULL);
        } else {
            rig_start(rig);
            noticed += count_lost(&sample) > 0;
            EXPECT(count_lost(&sample) == 0 || fake_log_has(&rig->log, name.text));
        }
        rig_free(rig);
    }
    ck_assert_uint_gt(noticed, 300);
}
END_TEST

START_TEST(a_file_cut_anywhere_is_named_and_uncovers_nothing)
{
    for (size_t nth = 0; nth < 3; nth++) {
        for (uint64_t bytes = 0; bytes < 4000; bytes += bytes < 600 ? 16 : 211) {
            struct sample sample = make_sample();
            struct file_name name = name_of(rig_file(sample.rig, ".segment", nth));
            if (bytes == 16)
                fake_disk_remove(sample.rig->disk, name.text);
            else
                fake_disk_truncate(sample.rig->disk, name.text, bytes);
            rig_start(sample.rig);
            EXPECT(count_lost(&sample) > 0 && fake_log_has(&sample.rig->log, name.text));
            rig_free(sample.rig);
        }
    }
}
END_TEST

/* Only the sync marks in the log tell that these segments were synced. */
START_TEST(damage_is_told_from_a_torn_tail_without_the_manifest)
{
    struct sample sample = {.rig = rig_new(1, MIB, 256 * KIB)};
    struct rig *rig = sample.rig;
    struct buffer manifest = {0};

    rig_start(rig);
    buffer_append(&manifest, fake_disk_contents(rig->disk, MANIFEST_NAME));
    for (uint32_t i = 0; i < KEYS; i++)
        sample.versions[i] = rig_put(rig, i, VALUE_BYTES, 0);
    rig_finalize(rig);
    rig_kill(rig);
    fake_disk_put(rig->disk, MANIFEST_NAME, buffer_slice(&manifest));
    buffer_free(&manifest);

    sample.first = name_of(rig_file(rig, ".segment", (size_t)_i / 3));
    if (_i % 3 == 0)
        flip(&sample, 1, AT_VERSION);
    else if (_i % 3 == 1)
        fake_disk_truncate(rig->disk, sample.first.text, SEGMENT_HEADER_BYTES + PUT_BYTES);
    else
        fake_disk_remove(rig->disk, sample.first.text);
    rig_start(rig);
    ck_assert_uint_gt(count_lost(&sample), 0);
    ck_assert_uint_eq(rig_cas(rig, KEYS - 1), KEYS);
    ck_assert(fake_log_has(&rig->log, sample.first.text));
    rig_free(rig);
}
END_TEST

START_TEST(a_torn_tail_is_not_damage)
{
    struct sample sample = make_sample();
    struct rig *rig = sample.rig;
    struct findings findings;

    rig_start(rig);
    sample.versions[0] = rig_put(rig, 0, VALUE_BYTES, 0);
    rig_put(rig, 2, VALUE_BYTES, 0);
    store_write(store_of(&sample));
    rig_kill(rig);
    for (size_t i = 0; rig_file(rig, ".segment", i) != NULL; i++)
        sample.last = name_of(rig_file(rig, ".segment", i));
    fake_disk_truncate(rig->disk, sample.last.text, SEGMENT_HEADER_BYTES + PUT_BYTES + 50);

    ck_assert_uint_eq(verify(rig, &findings).damages, 0);
    rig_start(rig);
    ck_assert_uint_eq(count_lost(&sample), 0);
    ck_assert_int_eq(store_status(store_of(&sample)), STORE_READY);
    ck_assert(fake_log_has(&rig->log, "never synced"));
    rig_free(rig);
}
END_TEST

START_TEST(a_damaged_value_costs_only_its_key)
{
    struct sample sample = make_sample();
    struct store_entry entry;

    rig_start(sample.rig);
    flip(&sample, 2, AT_VALUE);
    ck_assert_uint_eq(count_lost(&sample), 1);

    /* A copy must not be left with an older value. */
    struct store_cursor *cursor = store_cursor_open(store_of(&sample), STORE_SCAN_LOG, 2, 4);
    ck_assert(rig_next(sample.rig, cursor, &entry) && entry.record.kind == RECORD_DELETE);
    store_cursor_close(cursor);
    sample.versions[2] = rig_put(sample.rig, 2, 10, 0);
    for (int restarts = 0; restarts < 2; restarts++) {
        ck_assert_int_eq(store_status(store_of(&sample)), STORE_READY);
        ck_assert_uint_eq(count_lost(&sample), 0);
        store_write(store_of(&sample));
        rig_kill(sample.rig);
        rig_start(sample.rig);
    }
    rig_free(sample.rig);
}
END_TEST

START_TEST(a_lost_record_hides_all_before_it_until_a_floor_passes)
{
    struct sample sample = make_sample();
    struct rig *rig = sample.rig;
    struct store_read read;

    rig_start(rig);
    flip(&sample, 20, AT_VERSION);
    ck_assert_int_eq(rig_get(rig, 20, &read), STORE_LOST);
    sample.versions[2] = rig_put(rig, 2, 10, 0);
    rig_delete(rig, 5);
    for (int restarts = 0; restarts < 3; restarts++) {
        ck_assert_int_eq(store_status(store_of(&sample)), STORE_DAMAGED);
        ck_assert_int_eq(rig_get(rig, 17, &read), STORE_LOST);
        ck_assert_int_eq(rig_get(rig, 1000, &read), STORE_LOST);
        ck_assert_int_eq(rig_get(rig, 5, &read), STORE_MISS);
        ck_assert(rig_cas(rig, 2) == sample.versions[2] && rig_cas(rig, 23) == 24);
        rig_watermark(rig, store_of(&sample), 10, SLICE(""));
        rig_wait(rig, 2000);
        (restarts == 0 ? rig_kill : rig_stop)(rig);
        rig_start(rig);
    }

    rig_watermark(rig, store_of(&sample), 40, SLICE(""));
    rig_finalize(rig);
    ck_assert_int_eq(store_status(store_of(&sample)), STORE_READY);
    for (uint32_t i = 0; i < KEYS; i++)
        sample.versions[i] = sample.versions[i] < 40 ? 0 : sample.versions[i];
    ck_assert_uint_eq(count_lost(&sample), 0);
    ck_assert_uint_eq(rig_count(rig).items, 20 + 7 + 1);
    rig_free(rig);
}
END_TEST

START_TEST(damage_that_compaction_finds_outlives_the_file)
{
    struct sample sample = make_sample();
    struct rig *rig = sample.rig;
    struct findings findings;

    rig_start(rig);
    flip(&sample, 2, _i == 0 ? AT_VERSION : AT_VALUE);
    for (uint32_t i = 3; i < 30; i++)
        sample.versions[i] = rig_put(rig, i, VALUE_BYTES, 0);
    ck_assert_int_eq(store_status(store_of(&sample)), STORE_READY);
    rig_wait(rig, 200);
    ck_assert(!fake_disk_has_file(rig->disk, sample.first.text));
    ck_assert_int_eq(store_status(store_of(&sample)), STORE_DAMAGED);
    ck_assert_uint_gt(count_lost(&sample), 0);
    rig_kill(rig);
    ck_assert_uint_eq(verify(rig, &findings).damages, 1);
    rig_start(rig);
    ck_assert_uint_gt(count_lost(&sample), 0);
    rig_free(rig);
}
END_TEST

START_TEST(a_bad_checkpoint_falls_back_to_the_log)
{
    struct sample sample = make_sample();
    struct rig *rig = sample.rig;
    struct findings findings;

    rig_start(rig);
    rig_stop(rig);
    struct file_name name = name_of(rig_file(rig, ".index", 0));
    if (_i == 0)
        fake_disk_remove(rig->disk, name.text);
    else if (_i == 1)
        fake_disk_truncate(rig->disk, name.text, 100);
    else if (_i == 2)
        fake_disk_flip_bit(rig->disk, name.text, 800);
    else
        rig->config.memory_bytes = rig->config.disk_bytes = 64 * MIB;
    ck_assert_uint_eq(verify(rig, &findings).damages, _i < 3);
    rig_start(rig);
    ck_assert(fake_log_has(&rig->log, name.text));
    ck_assert_uint_eq(count_lost(&sample), 0);
    ck_assert_uint_eq(rig_count(rig).items, KEYS * 2 / 3);
    rig_free(rig);
}
END_TEST

static void expect_refusal(struct rig *rig, const char *file, const char *cause)
{
    size_t files = fake_disk_file_count(rig->disk);

    ck_assert(!rig_open(rig));
    ck_assert_msg(strstr(rig->error.text, file) && strstr(rig->error.text, cause), "%s",
                  rig->error.text);
    ck_assert_uint_eq(fake_disk_file_count(rig->disk), files);
}

START_TEST(what_cannot_be_understood_is_refused_and_left_alone)
{
    struct sample sample = make_sample();
    struct rig *rig = sample.rig;
    struct statefile newer = {
        .disk = rig->env.disk, .name = MANIFEST_NAME, .format = FORMAT_VERSION + 1};
    char header[SEGMENT_HEADER_BYTES];

    rig->config.hash_secret++;
    expect_refusal(rig, rig->env.disk->path, "another cluster");
    rig->config.hash_secret--;

    memcpy(header, fake_disk_contents(rig->disk, sample.last.text).bytes, sizeof header);
    store_u16(header + 8, FORMAT_VERSION + 1);
    store_u32(header + 60, (uint32_t)hash_checksum(0, (struct slice){header, 60}));
    fake_disk_put(rig->disk, sample.last.text, (struct slice){header, sizeof header});
    expect_refusal(rig, sample.last.text, "newer");

    ck_assert(statefile_save(&newer, SLICE("from the future"), &rig->error));
    expect_refusal(rig, MANIFEST_NAME, "newer");
    fake_disk_remove(rig->disk, MANIFEST_NAME);
    expect_refusal(rig, MANIFEST_NAME, "missing");
    while (fake_disk_file_count(rig->disk) > 0)
        fake_disk_remove(rig->disk, fake_disk_file_name(rig->disk, 0));
    rig->config.must_exist = true;
    expect_refusal(rig, MANIFEST_NAME, "missing");
    rig_free(rig);
}
END_TEST

START_TEST(files_that_do_not_belong_together_are_refused)
{
    struct sample sample = make_sample();
    struct rig *rig = sample.rig;
    struct buffer old = {0};

    buffer_append(&old, fake_disk_contents(rig->disk, _i == 0 ? MANIFEST_NAME : sample.last.text));
    rig_start(rig);
    rig_delete(rig, 0);
    rig_stop(rig);
    fake_disk_put(rig->disk, _i == 0 ? MANIFEST_NAME : sample.first.text, buffer_slice(&old));
    if (_i == 0)
        expect_refusal(rig, MANIFEST_NAME, "is older than");
    else
        expect_refusal(rig, sample.first.text, sample.last.text);
    buffer_free(&old);
    rig_free(rig);
}
END_TEST

START_TEST(a_sync_that_outlives_a_failed_write_counts)
{
    struct sample sample = make_sample();
    struct rig *rig = sample.rig;
    struct store_entry entry;

    rig_start(rig);
    uint64_t version = rig_put(rig, 0, VALUE_BYTES, 0);
    store_write(store_of(&sample));
    store_sync(store_of(&sample));
    fake_disk_arm(rig->disk, FAKE_FAULT_FAIL_ONCE, FAKE_CALL_WRITE, 1);
    rig_put(rig, 2, VALUE_BYTES, 0);
    rig_finalize(rig);
    ck_assert_int_eq(store_status(store_of(&sample)), STORE_FAILED);
    rig_kill(rig);
    rig_start(rig);
    ck_assert_uint_eq(store_progress(store_of(&sample)).last, version);

    struct store_cursor *cursor =
        store_cursor_open(store_of(&sample), STORE_SCAN_LOG, version - 1, UINT64_MAX);
    ck_assert(rig_next(rig, cursor, &entry) && entry.record.version == version);
    store_cursor_close(cursor);
    rig_free(rig);
}
END_TEST

START_TEST(a_failed_write_or_sync_acknowledges_nothing_more)
{
    struct sample sample = make_sample();
    struct rig *rig = sample.rig;

    rig_start(rig);
    struct store_progress before = store_progress(store_of(&sample));
    fake_disk_arm(rig->disk, FAKE_FAULT_FAIL_ONCE, _i == 0 ? FAKE_CALL_WRITE : FAKE_CALL_SYNC, 1);
    rig_put(rig, KEYS, VALUE_BYTES, 0);
    rig_finalize(rig);
    ck_assert_int_eq(store_status(store_of(&sample)), STORE_FAILED);
    ck_assert(fake_log_has(&rig->log, ".segment: Input/output"));

    rig_put(rig, KEYS + 1, VALUE_BYTES, 0);
    rig_wait(rig, 3000);
    ck_assert_uint_eq(store_progress(store_of(&sample)).written, before.written + (_i == 1));
    ck_assert_uint_eq(store_progress(store_of(&sample)).synced, before.synced);
    rig_stop(rig);
    rig_start(rig);
    ck_assert_uint_eq(count_lost(&sample), 0);
    rig_free(rig);
}
END_TEST

START_TEST(check_finds_damage_by_file_and_offset_and_salvages_the_rest)
{
    struct sample sample = make_sample();
    struct findings findings;
    struct check_result result = verify(sample.rig, &findings);

    ck_assert(result.damages == 0 && result.records == KEYS + KEYS * 2 / 3);
    ck_assert_uint_eq(findings.done_bytes, result.bytes);
    flip(&sample, 2, _i == 0 ? AT_VERSION : AT_VALUE);
    ck_assert_uint_eq(verify(sample.rig, &findings).damages, 1);
    ck_assert_str_eq(findings.file, sample.first.text);
    ck_assert_uint_eq(findings.offset, SEGMENT_HEADER_BYTES + 2 * PUT_BYTES);

    salvage(sample.rig, KEYS * 2 / 3 - 1);
    sample.versions[2] = 0;
    ck_assert_uint_eq(count_lost(&sample), 0);
    rig_free(sample.rig);
}
END_TEST

START_TEST(salvage_uncovers_nothing_that_a_checkpoint_knew_to_be_dead)
{
    struct sample sample = make_sample();
    struct rig *rig = sample.rig;
    uint64_t items = 0;

    rig_start(rig);
    rig_stop(rig);
    fake_disk_remove(rig->disk, sample.last.text);
    rig_start(rig);
    for (uint32_t i = 0; i < KEYS; i++)
        EXPECT(rig_cas(rig, i) == 0);
    items = rig_count(rig).items;
    rig_stop(rig);

    salvage(rig, items);
    for (uint32_t i = 0; i < KEYS; i++)
        EXPECT(rig_cas(rig, i) == sample.versions[i] || (i % 3 == 0 && rig_cas(rig, i) == 0));
    rig_free(rig);
}
END_TEST

UNIT_SUITE(store_damage, tests)
{
    tcase_add_loop_test(tests, no_flipped_bit_gives_a_wrong_answer, 0, 2);
    tcase_add_test(tests, a_file_cut_anywhere_is_named_and_uncovers_nothing);
    tcase_add_loop_test(tests, damage_is_told_from_a_torn_tail_without_the_manifest, 0, 6);
    tcase_add_test(tests, a_torn_tail_is_not_damage);
    tcase_add_test(tests, a_damaged_value_costs_only_its_key);
    tcase_add_test(tests, a_lost_record_hides_all_before_it_until_a_floor_passes);
    tcase_add_loop_test(tests, damage_that_compaction_finds_outlives_the_file, 0, 2);
    tcase_add_loop_test(tests, a_bad_checkpoint_falls_back_to_the_log, 0, 4);
    tcase_add_test(tests, what_cannot_be_understood_is_refused_and_left_alone);
    tcase_add_loop_test(tests, files_that_do_not_belong_together_are_refused, 0, 2);
    tcase_add_test(tests, a_sync_that_outlives_a_failed_write_counts);
    tcase_add_loop_test(tests, a_failed_write_or_sync_acknowledges_nothing_more, 0, 2);
    tcase_add_loop_test(tests, check_finds_damage_by_file_and_offset_and_salvages_the_rest, 0, 2);
    tcase_add_test(tests, salvage_uncovers_nothing_that_a_checkpoint_knew_to_be_dead);
}
