/* The contract of base/disk.h, on a real directory with each read engine, and on the fake. */
#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <poll.h>
#include <semaphore.h>
#include <signal.h>
#include <stdalign.h>
#include <stdio.h>
#include <sys/mman.h>
#include <sys/resource.h>
#include <sys/wait.h>
#include <unistd.h>

#include "base/buffer.h"
#include "base/memory.h"
#include "disk/posix.h"
#include "disk/uring.h"
#include "sim/fake_disk.h"
#include "unit/unit.h"

#define PAGE ((size_t)DISK_PAGE_BYTES)
#define LARGEST_PAGE (64 * KIB) /* of any machine */

enum kind {
    KIND_DEFAULT,
    KIND_THREADS,
    KIND_FAKE,
    KIND_COUNT,
    REAL_KIND_COUNT = KIND_FAKE,
};

static char parent[32];
static char path[64];
static struct disk *disk;
static struct fake_disk *fake;
static struct error error;

static void set_up(void)
{
    /* Not under /tmp, which may have no device behind it. */
    (void)snprintf(parent, sizeof parent, "disk-test-XXXXXX");
    ck_assert_ptr_nonnull(mkdtemp(parent));
    (void)snprintf(path, sizeof path, "%s/data", parent);
    disk = NULL;
    fake = NULL;
}

static void tear_down(void)
{
    static const char *const leftovers[] = {"data/a", "data/b", "data/deeper", "data", ""};

    if (fake != NULL)
        fake_disk_free(fake);
    else if (disk != NULL)
        disk_posix_close(disk);
    for (size_t i = 0; i < COUNT_OF(leftovers); i++) {
        (void)snprintf(path, sizeof path, "%s/%s", parent, leftovers[i]);
        (void)remove(path);
    }
    ck_assert_int_ne(access(parent, F_OK), 0);
}

/* Returns a file "a" that holds "hello". */
static int open_disk(int kind)
{
    struct disk_posix_config config = {.path = path, .no_io_uring = kind == KIND_THREADS};

    fake = kind == KIND_FAKE ? fake_disk_new(1) : NULL;
    disk = fake != NULL ? &fake->disk : disk_posix_open(&config, &error);
    ck_assert_msg(disk != NULL, "%s", error.text);

    int file = disk->open(disk, "a", DISK_OPEN_EMPTY);
    ck_assert_int_eq(disk->write(disk, file, 0, SLICE("hello")), 0);
    return file;
}

static void close_file(int file)
{
    disk->close(disk, file);
}

static void fill(int file, size_t length)
{
    char *bytes = memory_zeroed(length, 1);

    ck_assert_int_eq(disk->write(disk, file, 0, (struct slice){bytes, length}), 0);
    free(bytes);
}

static bool is_signalled(int timeout_ms)
{
    struct pollfd event = {.fd = disk_posix_event_fd(disk), .events = POLLIN};
    int ready;

    do
        ready = poll(&event, 1, timeout_ms);
    while (ready < 0 && errno == EINTR);
    return ready == 1;
}

START_TEST(files_are_read_and_written_whole)
{
    int file = open_disk(_i);
    char bytes[8];
    uint64_t size;

    ck_assert_int_eq(disk->write(disk, file, 6, SLICE("!")), 0);
    disk->start_writeback(disk, file, 0, 7);
    ck_assert_int_eq(disk->sync(disk, file), 0);
    ck_assert_int_eq(disk->read(disk, file, 3, bytes, 4), 0);
    ck_assert_mem_eq(bytes, "lo\0!", 4);
    ck_assert_int_eq(disk->read(disk, file, 3, bytes, 5), -ENODATA);
    ck_assert_int_eq(disk->truncate(disk, file, 2), 0);
    ck_assert(disk->size(disk, file, &size) == 0 && size == 2);
    disk->close(disk, disk->open(disk, "a", DISK_OPEN_EMPTY));
    ck_assert(disk->size(disk, file, &size) == 0 && size == 0);
    ck_assert(disk->free_bytes(disk, &size) == 0 && size > 0);
    close_file(file);
}
END_TEST

START_TEST(the_device_is_read_in_whole_pages_with_zeroes_past_the_end)
{
    static alignas(DISK_PAGE_BYTES) char bytes[2 * PAGE];

    close_file(open_disk(_i));
    memset(bytes, 'x', sizeof bytes);
    ck_assert_int_eq(disk->read_device(disk, "a", 0, bytes, sizeof bytes), 0);
    ck_assert_mem_eq(bytes, "hello", sizeof "hello");
    ck_assert_int_eq(bytes[sizeof bytes - 1], 0);
    ck_assert_int_eq(disk->read_device(disk, "b", 0, bytes, PAGE), -ENOENT);
}
END_TEST

START_TEST(a_file_and_its_view_can_be_switched_to_a_new_file)
{
    int file = open_disk(_i);
    int other = disk->open(disk, "b", DISK_OPEN_EMPTY);
    const char *view;

    ck_assert_int_eq(disk->map(disk, file, PAGE, &view), 0);
    ck_assert_int_eq(disk->write(disk, other, 0, SLICE("other")), 0);
    close_file(other);
    ck_assert_int_eq(disk->rename(disk, "b", "a"), 0);
    ck_assert_int_eq(disk->reopen(disk, file, "a"), 0);
    ck_assert_mem_eq(view, "hello", 5);
    ck_assert_int_eq(disk->remap(disk, file, view, 0, PAGE), 0);
    ck_assert_int_eq(disk->write(disk, file, 5, SLICE("s")), 0);
    ck_assert_mem_eq(view, "others", 6);
    disk->unmap(disk, view, PAGE);
    close_file(file);
}
END_TEST

static void note_name(void *context, const char *name)
{
    buffer_append(context, slice_of_string(name));
}

START_TEST(names_are_listed_renamed_and_removed)
{
    struct buffer names = {0};

    close_file(open_disk(_i));
    disk->close(disk, disk->open(disk, "b", DISK_OPEN_EMPTY));
    ck_assert_int_eq(disk->rename(disk, "a", "b"), 0);
    ck_assert_int_eq(disk->sync_directory(disk), 0);
    ck_assert_int_eq(disk->open(disk, "a", DISK_OPEN_EXISTING), -ENOENT);
    ck_assert_int_eq(disk->list(disk, note_name, &names), 0);
    ck_assert_int_eq(disk->remove(disk, "b"), 0);
    ck_assert_int_eq(disk->remove(disk, "b"), -ENOENT);
    ck_assert_int_eq(disk->list(disk, note_name, &names), 0);
    ck_assert(slice_equal(buffer_slice(&names), SLICE("b")));
    buffer_free(&names);
}
END_TEST

START_TEST(a_view_follows_its_file_and_shows_zeroes_past_the_end)
{
    int file = open_disk(_i);
    const char *bytes;

    ck_assert_int_eq(disk->map(disk, file, 2 * LARGEST_PAGE, &bytes), 0);
    const volatile char *view = bytes;
    for (int round = 0; round < 2; round++) {
        ck_assert_int_eq(view[LARGEST_PAGE], 0);
        ck_assert_int_eq(disk->write(disk, file, LARGEST_PAGE, SLICE("x")), 0);
        ck_assert_int_eq(view[LARGEST_PAGE], 'x');
        ck_assert_int_eq(disk->truncate(disk, file, 5), 0);
    }
    disk->close(disk, file);
    ck_assert_int_eq(disk->remove(disk, "a"), 0);
    ck_assert_mem_eq(bytes, "hello", 5);
    disk->unmap(disk, bytes, 2 * LARGEST_PAGE);
}
END_TEST

START_TEST(pages_past_the_end_are_not_resident)
{
    int file = open_disk(_i);
    unsigned char pages[2 * LARGEST_PAGE / PAGE];
    const char *view;

    ck_assert_int_eq(disk->map(disk, file, 2 * LARGEST_PAGE, &view), 0);
    ck_assert_int_eq(disk->resident(disk, view, 2 * LARGEST_PAGE, pages), 0);
    ck_assert_int_eq(pages[0] & 1, 1);
    ck_assert_int_eq(pages[LARGEST_PAGE / PAGE] & 1, 0);
    disk->unmap(disk, view, 2 * LARGEST_PAGE);
    close_file(file);
}
END_TEST

static void fault_outside_a_view(int file)
{
    const volatile char *foreign = mmap(NULL, 2 * LARGEST_PAGE, PROT_READ, MAP_SHARED, file, 0);

    (void)foreign[LARGEST_PAGE];
}

START_TEST(any_other_bus_error_ends_the_process)
{
    int file = open_disk(KIND_THREADS);
    const char *view;
    int status;

    ck_assert_int_eq(disk->map(disk, file, PAGE, &view), 0);
    pid_t child = fork();
    if (child == 0) {
        setrlimit(RLIMIT_CORE, &(struct rlimit){0});
        close(STDERR_FILENO); /* a sanitizer would report it, and then exit with a failure */
        if (_i == 0)
            fault_outside_a_view(file);
        else
            (void)raise(SIGBUS);
        _exit(EXIT_SUCCESS);
    }
    ck_assert_int_eq(waitpid(child, &status, 0), child);
    ck_assert_int_ne(status, 0);
    disk->unmap(disk, view, PAGE);
    close_file(file);
}
END_TEST

static int fetched, fetch_result;

static void count_fetch(struct disk_fetch *fetch, int result)
{
    (void)fetch;
    fetched++;
    if (result != 0)
        fetch_result = result;
}

START_TEST(thousands_of_fetches_of_any_length_finish)
{
    enum { COUNT = 3000 };
    struct disk_fetch *fetches = memory_zeroed(COUNT, sizeof *fetches);
    int file = open_disk(_i);

    fetched = fetch_result = 0;
    fill(file, 3 * MIB);
    for (size_t i = 0; i < COUNT; i++) {
        fetches[i] = (struct disk_fetch){.file = file, .offset = i * 1100, .done = count_fetch};
        fetches[i].length = i % 1000 == 1 ? 4 * MIB : i;
        disk->fetch(disk, &fetches[i]);
    }
    ck_assert_int_eq(fetched, 0);
    disk->drain(disk);
    ck_assert_int_eq(fetched, COUNT);
    ck_assert_int_eq(fetch_result, 0);
    disk->close(disk, file);
    free(fetches);
}
END_TEST

static size_t count_resident(const char *view, size_t length)
{
    unsigned char pages[4 * MIB / PAGE];
    size_t count = 0;

    ck_assert_int_eq(disk->resident(disk, view, length, pages), 0);
    for (size_t i = 0; i < length / PAGE; i++)
        count += pages[i] & 1;
    return count;
}

START_TEST(a_fetch_brings_in_its_pages_and_no_others)
{
    int file = open_disk(_i);
    struct disk_fetch fetch = {.file = file, .length = 2 * MIB, .done = count_fetch};
    const char *view;

    fill(file, 4 * MIB);
    ck_assert_int_eq(disk->sync(disk, file), 0);
    ck_assert_int_eq(posix_fadvise(file, 0, 0, POSIX_FADV_DONTNEED), 0);
    ck_assert_int_eq(disk->map(disk, file, 4 * MIB, &view), 0);
    size_t others = count_resident(view + 2 * MIB, 2 * MIB);
    disk->fetch(disk, &fetch);
    disk->drain(disk);
    ck_assert_uint_eq(count_resident(view, 2 * MIB), 2 * MIB / PAGE);
    ck_assert_uint_le(count_resident(view + 2 * MIB, 2 * MIB), others);
    disk->unmap(disk, view, 4 * MIB);
    close_file(file);
}
END_TEST

START_TEST(a_fetch_copies_what_the_file_has)
{
    char copy[] = "........";
    struct disk_fetch fetch = {
        .file = open_disk(_i), .offset = 2, .length = 6, .copy = copy, .done = count_fetch};

    ck_assert_int_eq(disk->truncate(disk, fetch.file, 0), 0);
    ck_assert_int_eq(disk->write(disk, fetch.file, 0, SLICE("abcdef")), 0);
    disk->fetch(disk, &fetch);
    disk->drain(disk);
    ck_assert_str_eq(copy, "cdef....");
    disk->close(disk, fetch.file);
}
END_TEST

START_TEST(a_failed_fetch_says_why)
{
    struct disk_fetch fetch = {.file = INT_MAX, .length = 1, .done = count_fetch};

    close_file(open_disk(_i));
    disk->fetch(disk, &fetch);
    disk->drain(disk);
    ck_assert_int_eq(fetch_result, -EBADF);
}
END_TEST

static sem_t gate;
static int jobs_done;

static void wait_at_gate(struct disk_job *job)
{
    (void)job;
    sem_wait(&gate);
}

static void count_job(struct disk_job *job)
{
    (void)job;
    jobs_done++;
}

START_TEST(a_fetch_does_not_wait_behind_jobs)
{
    struct disk_fetch fetch = {.file = open_disk(_i), .length = 5, .done = count_fetch};
    struct disk_job jobs[100];

    fetched = jobs_done = 0;
    sem_init(&gate, 0, 0);
    for (size_t i = 0; i < COUNT_OF(jobs); i++) {
        jobs[i] = (struct disk_job){.work = wait_at_gate, .done = count_job};
        disk->submit(disk, &jobs[i]);
    }
    disk->fetch(disk, &fetch);
    for (disk->poll(disk); fetched == 0; disk->poll(disk))
        ck_assert(is_signalled(-1));
    ck_assert(jobs_done == 0 && !is_signalled(0));

    for (size_t i = 0; i < COUNT_OF(jobs); i++)
        sem_post(&gate);
    ck_assert(is_signalled(-1) && is_signalled(0) && jobs_done == 0);
    disk->drain(disk);
    ck_assert(jobs_done == COUNT_OF(jobs) && !is_signalled(0));
    disk->close(disk, fetch.file);
}
END_TEST

static void do_nothing(struct disk_job *job)
{
    (void)job;
}

static void go_again(struct disk_job *job)
{
    if (++jobs_done < 100)
        disk->submit(disk, job);
}

START_TEST(draining_covers_the_jobs_that_jobs_start)
{
    struct disk_job job = {.work = do_nothing, .done = go_again};

    jobs_done = 0;
    close_file(open_disk(_i));
    disk->submit(disk, &job);
    disk->drain(disk);
    ck_assert_int_eq(jobs_done, 100);
}
END_TEST

START_TEST(io_uring_is_used_where_it_works_unless_declined)
{
    struct disk_uring *uring = disk_uring_open();
    bool expected = uring != NULL && _i == KIND_DEFAULT;

    if (uring != NULL)
        disk_uring_close(uring);
    close_file(open_disk(_i));
    ck_assert_str_eq(disk_posix_read_engine(disk), expected ? "io_uring" : "threads");
}
END_TEST

static void assert_refused(const char *directory, bool read_only, const char *cause)
{
    struct disk_posix_config config = {.path = directory, .read_only = read_only};

    ck_assert_ptr_null(disk_posix_open(&config, &error));
    ck_assert_msg(strstr(error.text, directory) && strstr(error.text, cause), "%s", error.text);
}

START_TEST(a_directory_that_cannot_be_used_is_refused_with_the_cause)
{
    char below_a_file[80];

    assert_refused(path, true, "No such file or directory");
    int file = open_disk(KIND_THREADS);
    assert_refused(path, false, "another fawnd is using it");
    assert_refused(path, true, "another fawnd is using it");
    (void)snprintf(below_a_file, sizeof below_a_file, "%s/a/b", path);
    assert_refused(below_a_file, false, "Not a directory");
    assert_refused("/proc/self", false, "is not writable");
    close_file(file);
}
END_TEST

START_TEST(missing_parents_are_made)
{
    (void)snprintf(path, sizeof path, "%s/data/deeper/", parent);
    close_file(open_disk(KIND_THREADS));
    ck_assert_int_eq(disk->remove(disk, "a"), 0);
}
END_TEST

START_TEST(a_read_only_directory_does_not_change)
{
    struct disk_posix_config config = {.path = path, .read_only = true};
    char bytes[5];

    int file = open_disk(KIND_THREADS);
    disk->close(disk, file);
    disk_posix_close(disk);
    disk = disk_posix_open(&config, &error);
    file = disk->open(disk, "a", DISK_OPEN_EXISTING);
    ck_assert_int_eq(disk->open(disk, "a", DISK_OPEN_EMPTY), -EROFS);
    ck_assert_int_eq(disk->rename(disk, "a", "b"), -EROFS);
    ck_assert_int_eq(disk->remove(disk, "a"), -EROFS);
    ck_assert_int_lt(disk->write(disk, file, 0, SLICE("x")), 0);
    ck_assert_int_lt(disk->truncate(disk, file, 0), 0);
    ck_assert_int_eq(disk->read(disk, file, 0, bytes, 5), 0);
    ck_assert_mem_eq(bytes, "hello", 5);
    close_file(file);
}
END_TEST

UNIT_SUITE(disk, tests)
{
    tcase_add_checked_fixture(tests, set_up, tear_down);
    tcase_add_loop_test(tests, files_are_read_and_written_whole, 0, KIND_COUNT);
    tcase_add_loop_test(tests, the_device_is_read_in_whole_pages_with_zeroes_past_the_end, 0,
                        KIND_COUNT);
    tcase_add_loop_test(tests, a_file_and_its_view_can_be_switched_to_a_new_file, 0, KIND_COUNT);
    tcase_add_loop_test(tests, names_are_listed_renamed_and_removed, 0, KIND_COUNT);
    tcase_add_loop_test(tests, a_view_follows_its_file_and_shows_zeroes_past_the_end, 0,
                        KIND_COUNT);
    tcase_add_loop_test(tests, pages_past_the_end_are_not_resident, 0, KIND_COUNT);
    tcase_add_loop_test(tests, any_other_bus_error_ends_the_process, 0, 2);
    tcase_add_loop_test(tests, thousands_of_fetches_of_any_length_finish, 0, KIND_COUNT);
    tcase_add_loop_test(tests, a_fetch_brings_in_its_pages_and_no_others, 0, REAL_KIND_COUNT);
    tcase_add_loop_test(tests, a_fetch_copies_what_the_file_has, 0, REAL_KIND_COUNT);
    tcase_add_loop_test(tests, a_failed_fetch_says_why, 0, REAL_KIND_COUNT);
    tcase_add_loop_test(tests, a_fetch_does_not_wait_behind_jobs, 0, REAL_KIND_COUNT);
    tcase_add_loop_test(tests, draining_covers_the_jobs_that_jobs_start, 0, KIND_COUNT);
    tcase_add_loop_test(tests, io_uring_is_used_where_it_works_unless_declined, 0, REAL_KIND_COUNT);
    tcase_add_test(tests, a_directory_that_cannot_be_used_is_refused_with_the_cause);
    tcase_add_test(tests, missing_parents_are_made);
    tcase_add_test(tests, a_read_only_directory_does_not_change);
}
