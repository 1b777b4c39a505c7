#include "base/reserve.h"
#include "base/statefile.h"
#include "sim/fake_disk.h"
#include "unit/unit.h"

static struct fake_disk *fake;
static struct statefile file;
static struct error error;
static int saves_ended;

static void on_saved(struct statefile *saved, const struct error *failure)
{
    ck_assert(!saved->saving);
    saves_ended++;
    error = failure != NULL ? *failure : (struct error){""};
}

static void set_up_seeded(uint64_t seed)
{
    fake = fake_disk_new(seed);
    file = (struct statefile){.disk = &fake->disk, .name = "map", .format = 2, .saved = on_saved};
    saves_ended = 0;
}

static void set_up(void)
{
    set_up_seeded(1);
}

static void tear_down(void)
{
    ck_assert_uint_eq(fake->stats.open_files, 0);
    statefile_abandon(&file);
    fake_disk_free(fake);
}

static bool holds(struct slice expected)
{
    struct buffer contents = {0};
    bool same = statefile_load(&file, &contents, &error) == STATEFILE_LOADED &&
                slice_equal(buffer_slice(&contents), expected);

    buffer_free(&contents);
    return same;
}

static void assert_refused(const char *cause)
{
    struct buffer contents = {0};

    ck_assert_int_eq(statefile_load(&file, &contents, &error), STATEFILE_FAILED);
    ck_assert_uint_eq(buffer_length(&contents), 0);
    ck_assert_msg(strstr(error.text, cause) != NULL, "%s", error.text);
}

START_TEST(what_is_saved_loads)
{
    struct buffer contents = {0};

    ck_assert_int_eq(statefile_load(&file, &contents, &error), STATEFILE_ABSENT);
    ck_assert(statefile_save(&file, SLICE("first"), &error));
    ck_assert(holds(SLICE("first")));
    ck_assert_mem_eq(fake_disk_contents(fake, "map").bytes, "FWNS\2\0\5\0\0\0first", 15);
    ck_assert(statefile_save(&file, SLICE(""), &error));
    ck_assert(holds(SLICE("")));
    ck_assert_uint_eq(fake_disk_file_count(fake), 1);
}
END_TEST

START_TEST(every_flipped_bit_and_every_cut_is_damage)
{
    ck_assert(statefile_save(&file, SLICE("first"), &error));
    size_t length = fake_disk_contents(fake, "map").length;
    for (uint64_t bit = 0; bit < 8 * length; bit++) {
        fake_disk_flip_bit(fake, "map", bit);
        assert_refused("fake/map is damaged");
        fake_disk_flip_bit(fake, "map", bit);
    }
    while (length-- > 0) {
        fake_disk_truncate(fake, "map", length);
        assert_refused("fake/map is damaged: it is cut short");
    }
}
END_TEST

START_TEST(a_newer_format_is_refused_and_an_older_one_is_not)
{
    ck_assert(statefile_save(&file, SLICE("first"), &error));
    file.format = 3;
    ck_assert(holds(SLICE("first")));
    file.format = 1;
    assert_refused("fake/map has format 2, newer");
}
END_TEST

START_TEST(a_failed_read_is_not_an_absent_file)
{
    ck_assert(statefile_save(&file, SLICE("first"), &error));
    for (uint64_t nth = 1; nth <= 4; nth++) {
        fake_disk_arm(fake, FAKE_FAULT_FAIL_ONCE, FAKE_CALL_ANY, nth);
        assert_refused("cannot read fake/map: Input/output error");
    }
}
END_TEST

/* Returns whether the fault came too late to strike. */
static bool save_through(enum fake_fault fault, uint64_t nth, uint64_t seed)
{
    tear_down();
    set_up_seeded(seed);
    ck_assert(statefile_save(&file, SLICE("first"), &error));
    fake_disk_arm(fake, fault, FAKE_CALL_ANY, nth);
    bool saved = statefile_save(&file, SLICE("second"), &error);
    ck_assert(saved != fake_disk_struck(fake));
    (void)fake_disk_power_cut(fake, FAKE_LOSS_RANDOM);
    ck_assert(holds(SLICE("second")) || (!saved && holds(SLICE("first"))));
    return saved;
}

START_TEST(a_save_is_atomic_whichever_call_goes_wrong)
{
    for (uint64_t seed = 0; seed < 50; seed++) {
        uint64_t nth = 1;
        while (!save_through(_i == 0 ? FAKE_FAULT_FAIL_ONCE : FAKE_FAULT_POWER_OFF, nth, seed))
            nth++;
        ck_assert_uint_eq(nth, 6);
    }
}
END_TEST

START_TEST(what_was_loaded_after_a_crash_survives_a_power_cut)
{
    ck_assert(statefile_save(&file, SLICE("first"), &error));
    fake_disk_arm(fake, FAKE_FAULT_POWER_OFF, FAKE_CALL_SYNC, 2);
    ck_assert(!statefile_save(&file, SLICE("second"), &error));
    fake_disk_crash(fake);
    ck_assert(holds(SLICE("second")));
    (void)fake_disk_power_cut(fake, FAKE_LOSS_DROP);
    ck_assert(holds(SLICE("second")));
}
END_TEST

START_TEST(a_later_save_takes_a_copy_and_reports_its_end)
{
    char text[] = "first";

    statefile_save_later(&file, slice_of_string(text));
    text[0] = 'x';
    ck_assert(file.saving && saves_ended == 0);
    fake->disk.poll(&fake->disk);
    ck_assert_str_eq(error.text, "");

    fake->capacity_bytes = 0;
    statefile_save_later(&file, SLICE("second"));
    fake->disk.poll(&fake->disk);
    ck_assert_int_eq(saves_ended, 2);
    ck_assert_str_eq(error.text, "cannot save fake/map: No space left on device");
    ck_assert(holds(SLICE("first")));
}
END_TEST

START_TEST(a_save_may_take_the_last_of_the_reserve_and_data_may_not)
{
    struct disk *disk = &fake->disk;
    static const char page[DISK_PAGE_BYTES];
    struct slice bytes = {page, sizeof page};

    reserve_open(disk);
    reserve_fill(disk, 64 * KIB);
    reserve_set_terms(disk, 8 * KIB, 0);
    disk->drain(disk);
    fake_disk_fill(fake, 0);
    fake->files_max = fake_disk_file_count(fake);

    int data = reserve_create(disk, RESERVE_FOR_DATA, "data");
    uint64_t offset = 0;
    while (reserve_write(disk, RESERVE_FOR_DATA, data, offset, bytes) == 0)
        offset += bytes.length;
    ck_assert_uint_eq(offset, 56 * KIB);
    ck_assert_msg(statefile_save(&file, SLICE("saved"), &error), "%s", error.text);
    ck_assert(holds(SLICE("saved")));
    disk->close(disk, data);
    reserve_close(disk);
}
END_TEST

UNIT_SUITE(statefile, tests)
{
    tcase_add_checked_fixture(tests, set_up, tear_down);
    tcase_add_test(tests, what_is_saved_loads);
    tcase_add_test(tests, every_flipped_bit_and_every_cut_is_damage);
    tcase_add_test(tests, a_newer_format_is_refused_and_an_older_one_is_not);
    tcase_add_test(tests, a_failed_read_is_not_an_absent_file);
    tcase_add_loop_test(tests, a_save_is_atomic_whichever_call_goes_wrong, 0, 2);
    tcase_add_test(tests, what_was_loaded_after_a_crash_survives_a_power_cut);
    tcase_add_test(tests, a_save_may_take_the_last_of_the_reserve_and_data_may_not);
    tcase_add_test(tests, a_later_save_takes_a_copy_and_reports_its_end);
}
