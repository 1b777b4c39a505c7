#include "server/admin/watch.h"

#include <inttypes.h>
#include <netdb.h>
#include <time.h>

#include "base/clock.h"
#include "net/address.h"
#include "proto/admin.h"
#include "proto/style.h"

void watch_init(struct watch *watch, size_t backlog_max_bytes)
{
    *watch = (struct watch){.backlog_max_bytes = backlog_max_bytes};
    pthread_mutex_init(&watch->lock, NULL);
    list_init(&watch->watchers);
}

void watch_destroy(struct watch *watch)
{
    assert(list_is_empty(&watch->watchers));
    pthread_mutex_destroy(&watch->lock);
    buffer_free(&watch->line);
}

bool watch_add(struct watch *watch, struct watcher *watcher)
{
    pthread_mutex_lock(&watch->lock);
    bool has_room = watch->stats.watchers < WATCHERS_MAX;
    if (has_room) {
        list_append(&watch->watchers, &watcher->entry);
        watch->stats.watchers++;
        watch->topics |= watcher->topics;
    }
    pthread_mutex_unlock(&watch->lock);
    return has_room;
}

void watch_remove(struct watch *watch, struct watcher *watcher)
{
    unsigned topics = 0;

    pthread_mutex_lock(&watch->lock);
    list_remove(&watcher->entry);
    watch->stats.watchers--;
    LIST_EACH(at, &watch->watchers) {
        topics |= CONTAINER_OF(at, struct watcher, entry)->topics;
    }
    watch->topics = topics;
    pthread_mutex_unlock(&watch->lock);
    buffer_free(&watcher->backlog);
}

void watch_collect(struct watch *watch, struct watcher *watcher, struct buffer *output)
{
    pthread_mutex_lock(&watch->lock);
    buffer_append(output, buffer_slice(&watcher->backlog));
    buffer_clear(&watcher->backlog);
    if (watcher->skipped > 0)
        buffer_printf(output, "skipped=%" PRIu64 "\n", watcher->skipped);
    watcher->skipped = 0;
    pthread_mutex_unlock(&watch->lock);
}

struct watch_stats watch_get_stats(struct watch *watch)
{
    pthread_mutex_lock(&watch->lock);
    struct watch_stats stats = watch->stats;
    pthread_mutex_unlock(&watch->lock);
    return stats;
}

/* Takes the lock, which publish() releases. */
static struct buffer *begin_line(struct watch *watch, const char *type)
{
    struct timespec now;

    (void)clock_gettime(CLOCK_REALTIME, &now);
    pthread_mutex_lock(&watch->lock);
    buffer_clear(&watch->line);
    buffer_printf(&watch->line, "ts=%lld.%06ld gid=%" PRIu64 " type=%s", (long long)now.tv_sec,
                  now.tv_nsec / 1000, ++watch->stats.events, type);
    return &watch->line;
}

static struct buffer *begin_item_line(struct watch *watch, const char *type, struct slice key)
{
    struct buffer *line = begin_line(watch, type);

    buffer_append(line, SLICE(" key="));
    format_escaped_key(line, key);
    return line;
}

/* After one line is dropped so are the next, so that the note of it marks the place of the gap. */
static void offer(struct watch *watch, struct watcher *watcher, struct slice line)
{
    size_t backlog_bytes = buffer_length(&watcher->backlog);
    bool was_caught_up = backlog_bytes == 0 && watcher->skipped == 0;

    if (watcher->skipped > 0 || backlog_bytes + line.length > watch->backlog_max_bytes) {
        watcher->skipped++;
        watch->stats.skipped++;
    } else {
        buffer_append(&watcher->backlog, line);
        watch->stats.sent++;
    }
    if (was_caught_up)
        watcher->wake(watcher);
}

static void publish(struct watch *watch, enum watch_topic topic)
{
    buffer_append(&watch->line, SLICE("\n"));
    LIST_EACH(at, &watch->watchers) {
        struct watcher *watcher = CONTAINER_OF(at, struct watcher, entry);
        if (watcher->topics & topic)
            offer(watch, watcher, buffer_slice(&watch->line));
    }
    pthread_mutex_unlock(&watch->lock);
}

static const char *status_name(const struct reply *reply, const char *success)
{
    static const char *const names[STATUS_COUNT] = {
        [STATUS_NOT_FOUND] = "not_found", [STATUS_NOT_STORED] = "not_stored",
        [STATUS_EXISTS] = "exists",       [STATUS_NOT_NUMERIC] = "non_numeric",
        [STATUS_TOO_LARGE] = "too_large", [STATUS_NO_MEMORY] = "no_memory",
    };

    if (reply->status == STATUS_OK)
        return success;
    return names[reply->status] != NULL ? names[reply->status] : "server_error";
}

static void report_fetch(struct watch *watch, const struct request *request,
                         const struct reply *reply, int fd)
{
    bool found = reply->status == STATUS_OK && !(reply->facts & REPLY_CREATED);
    const char *status = status_name(reply, found ? "found" : "not_found");

    if (reply->facts & (REPLY_EXPIRED | REPLY_FLUSHED))
        status = reply->facts & REPLY_EXPIRED ? "expired" : "flushed";
    buffer_printf(begin_item_line(watch, "item_get", request->key),
                  " status=%s clsid=%d cfd=%d size=%" PRIu32, status, found, fd,
                  found ? reply->value_bytes : 0);
    publish(watch, WATCH_FETCHERS);
}

static void report_store(struct watch *watch, const struct request *request,
                         const struct reply *reply, int fd)
{
    static const char *const names[] = {
        [COMMAND_SET] = "set",        [COMMAND_ADD] = "add",         [COMMAND_REPLACE] = "replace",
        [COMMAND_APPEND] = "append",  [COMMAND_PREPEND] = "prepend", [COMMAND_INCREMENT] = "incr",
        [COMMAND_DECREMENT] = "decr",
    };
    bool stored = reply->status == STATUS_OK;
    bool is_cas = request->command == COMMAND_SET && (request->options & REQUEST_COMPARE);

    buffer_printf(begin_item_line(watch, "item_store", request->key),
                  " status=%s cmd=%s ttl=%" PRIu32 " clsid=1 cfd=%d size=%zu",
                  status_name(reply, "stored"), is_cas ? "cas" : names[request->command],
                  stored && reply->ttl_seconds != REPLY_NEVER_EXPIRES ? reply->ttl_seconds : 0, fd,
                  stored ? reply->value_bytes : request->value.length);
    publish(watch, WATCH_MUTATIONS);
}

static void report_deletion(struct watch *watch, const struct request *request,
                            const struct reply *reply)
{
    if (reply->status != STATUS_OK || (request->options & (REQUEST_INVALIDATE | REQUEST_EMPTY)))
        return;
    buffer_printf(begin_item_line(watch, "deleted", request->key), " cmd=%s clsid=1 size=%" PRIu32,
                  style_has(request, STYLE_META) ? "md" : "delete", reply->value_bytes);
    publish(watch, WATCH_DELETIONS);
}

void watch_request(struct watch *watch, const struct request *request, const struct reply *reply,
                   int fd)
{
    assert(command_has_key(request->command));
    if (request->command == COMMAND_GET) {
        if (watch_wants(watch, WATCH_FETCHERS))
            report_fetch(watch, request, reply, fd);
    } else if (request->command == COMMAND_DELETE) {
        if (watch_wants(watch, WATCH_DELETIONS))
            report_deletion(watch, request, reply);
    } else if (watch_wants(watch, WATCH_MUTATIONS)) {
        report_store(watch, request, reply, fd);
    }
}

void watch_eviction(struct watch *watch, const struct item *item, bool was_read,
                    const struct clock *clock)
{
    if (!watch_wants(watch, WATCH_EVICTIONS))
        return;

    uint32_t now = clock_unix_seconds(clock);
    int64_t ttl = item->deadline == 0 ? -1 : (int64_t)max_u64(item->deadline, now) - now;
    buffer_printf(begin_item_line(watch, "eviction", item->key),
                  " fetch=%s ttl=%" PRId64 " la=0 clsid=1 size=%zu", was_read ? "yes" : "no", ttl,
                  item->value.length);
    publish(watch, WATCH_EVICTIONS);
}

static struct buffer *begin_connection_line(struct watch *watch, const char *type,
                                            const struct sockaddr *remote)
{
    const union address *address = (const union address *)(const void *)remote;
    bool is_tcp = remote->sa_family != AF_UNIX;
    char host[NI_MAXHOST] = "unix";

    if (is_tcp)
        (void)getnameinfo(remote, address_length(address), host, sizeof host, NULL, 0,
                          NI_NUMERICHOST);

    struct buffer *line = begin_line(watch, type);
    buffer_printf(line, " rip=%s rport=%d transport=%s", host, is_tcp ? address_port(address) : 0,
                  is_tcp ? "tcp" : "local");
    return line;
}

void watch_connection_opened(struct watch *watch, const struct sockaddr *remote, int fd)
{
    if (!watch_wants(watch, WATCH_CONNECTIONS))
        return;
    buffer_printf(begin_connection_line(watch, "conn_new", remote), " cfd=%d", fd);
    publish(watch, WATCH_CONNECTIONS);
}

void watch_connection_closed(struct watch *watch, const struct sockaddr *remote, int fd,
                             enum watch_close_reason reason)
{
    static const char *const names[] = {
        [WATCH_CLOSE_NORMAL] = "normal",
        [WATCH_CLOSE_ERROR] = "error",
        [WATCH_CLOSE_IDLE] = "idle_timeout",
    };

    if (!watch_wants(watch, WATCH_CONNECTIONS))
        return;
    buffer_printf(begin_connection_line(watch, "conn_close", remote), " reason=%s cfd=%d",
                  names[reason], fd);
    publish(watch, WATCH_CONNECTIONS);
}
