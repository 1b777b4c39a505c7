/* Preloaded, this moves the wall clock by the seconds in the file $WALL_CLOCK_OFFSET, which a test
 * may rewrite at any time. libfaketime would do, but it hangs at the start of a sanitized program.
 */
#include <fcntl.h>
#include <stdlib.h>
#include <sys/syscall.h>
#include <time.h>
#include <unistd.h>

static long read_offset(void)
{
    const char *path = getenv("WALL_CLOCK_OFFSET");
    long file = path == NULL ? -1 : syscall(SYS_openat, AT_FDCWD, path, O_RDONLY | O_CLOEXEC);
    char text[32] = {0};

    if (file < 0)
        return 0;
    (void)syscall(SYS_read, file, text, sizeof text - 1);
    (void)syscall(SYS_close, file);
    return strtol(text, NULL, 10);
}

/* NOLINTNEXTLINE(readability-inconsistent-declaration-parameter-name) */
int clock_gettime(clockid_t clock, struct timespec *now)
{
    int result = (int)syscall(SYS_clock_gettime, clock, now);

    if (result == 0 && clock == CLOCK_REALTIME)
        now->tv_sec += read_offset();
    return result;
}
