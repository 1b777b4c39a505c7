/* Opens a server: finds out which protocol and which login it wants, logs in, and reads its stats.
 */
#include "base/clock.h"
#include "base/memory.h"
#include "cli/dump/cache.h"
#include "cli/dump/cache_packet.h"
#include "cli/dump/cache_sasl.h"
#include "proto/words.h"

static bool has_password(const struct cache_access *access, struct error *error)
{
    return access->user.length > 0 || error_set(error, "it needs a login: give --auth-file");
}

static bool log_in_by_set(struct cache_link *link, const struct cache_access *access,
                          struct error *error)
{
    struct slice reply;

    buffer_printf(&link->output, "set login 0 0 %zu\r\n%.*s %.*s\r\n",
                  access->user.length + 1 + access->password.length, (int)access->user.length,
                  access->user.bytes, (int)access->password.length, access->password.bytes);
    return cache_link_read_line(link, &reply, error) &&
           (slice_equal(reply, SLICE("STORED")) || cache_access_blame_login(access, error));
}

static bool probe_text(struct cache_link *link, struct slice *reply, struct error *error)
{
    /* A binary or a TLS server answers only once it has as many bytes as its header. */
    buffer_printf(&link->output, "%-30s\r\n", "mn");
    return cache_link_read_line(link, reply, error);
}

/* `reply` answers the first probe. A login is a `set`, which a server that wants none would store,
 * password and all. */
static bool greet_in_text(struct cache_link *link, const struct cache_access *access,
                          struct slice reply, struct error *error)
{
    if (slice_equal(reply, SLICE("CLIENT_ERROR unauthenticated")) &&
        !(has_password(access, error) && log_in_by_set(link, access, error) &&
          probe_text(link, &reply, error)))
        return false;
    if (slice_equal(reply, SLICE("ERROR")))
        return error_set(error, "it has no meta commands, as before memcached 1.6: use "
                                "`memcached-tool HOST:PORT dump | fawnd load SERVER`");
    return slice_equal(reply, SLICE("MN")) || cache_refuse_reply(reply, error);
}

/* On a new connection, since a binary server closes one that starts with text. */
static bool probe_binary(struct cache *cache, const struct cache_access *access,
                         struct cache_packet *mechanisms)
{
    struct error ignored;

    *mechanisms = (struct cache_packet){.opcode = OPCODE_SASL_LIST};
    cache_link_close(&cache->link);
    return cache_link_open(&cache->link, cache->address, access, &ignored) &&
           cache_packet_call(&cache->link, mechanisms, &ignored);
}

static bool greet_in_binary(struct cache_link *link, const struct cache_access *access,
                            const struct cache_packet *mechanisms, struct error *error)
{
    if (mechanisms->status == BINARY_UNKNOWN_COMMAND) /* it runs with -B binary, not -S */
        return true;
    if (mechanisms->status != BINARY_OK)
        return cache_packet_refuse(mechanisms, error);
    return has_password(access, error) && cache_sasl_log_in(link, access, mechanisms->value, error);
}

static bool log_in(struct cache *cache, const struct cache_access *access, struct error *error)
{
    struct cache_packet mechanisms;
    struct slice reply;
    struct error cause;

    if (!cache_link_open(&cache->link, cache->address, access, error))
        return false;
    if (probe_text(&cache->link, &reply, &cause)) {
        cache->protocol = CACHE_META;
        return greet_in_text(&cache->link, access, reply, error);
    }
    if (cache->link.was_closed && probe_binary(cache, access, &mechanisms)) {
        cache->protocol = CACHE_BINARY;
        return greet_in_binary(&cache->link, access, &mechanisms, error);
    }
    return error_set(error, "%s; is that a client port? Use %s", cause.text,
                     access->tls == NULL ? "--tls if it has -Z"
                                         : "--tls-cert-file if it wants a certificate");
}

static void note_stat(struct cache *cache, struct slice name, struct slice value)
{
    uint32_t time;

    if (slice_equal(name, SLICE("fawnd_version")))
        cache->is_fawnd = true;
    else if (slice_equal(name, SLICE("hash_is_expanding")))
        cache->is_growing = slice_equal(value, SLICE("1"));
    else if (slice_equal(name, SLICE("curr_items")))
        (void)decimal_parse(value, &cache->items);
    else if (slice_equal(name, SLICE("evictions")))
        (void)decimal_parse(value, &cache->evictions);
    else if (slice_equal(name, SLICE("time")) && word_to_u32(value, &time))
        cache->clock_lead_seconds = (int64_t)time - clock_unix_seconds(&clock_system);
}

static bool read_binary_stats(struct cache *cache, struct error *error)
{
    struct cache_packet stat = {.opcode = OPCODE_STAT};

    cache_packet_send(&cache->link, &stat);
    while (cache_packet_read(&cache->link, &stat, error)) {
        if (stat.status != BINARY_OK || stat.key.length == 0)
            return stat.status == BINARY_OK || cache_packet_refuse(&stat, error);
        note_stat(cache, stat.key, stat.value);
    }
    return false;
}

static bool read_text_stats(struct cache *cache, struct error *error)
{
    struct slice reply;

    buffer_append(&cache->link.output, SLICE("stats\r\n"));
    while (cache_link_read_line(&cache->link, &reply, error)) {
        struct slice words = reply;

        if (!slice_equal(word_next(&words), SLICE("STAT")))
            return slice_equal(reply, SLICE("END")) || cache_refuse_reply(reply, error);
        struct slice name = word_next(&words);
        note_stat(cache, name, word_next(&words));
    }
    return false;
}

bool cache_read_stats(struct cache *cache, struct error *error)
{
    assert(cache->in_flight == 0);
    return (cache->protocol == CACHE_BINARY ? read_binary_stats : read_text_stats)(cache, error);
}

/* A fawnd allows this after a SASL login, unless it is of the first release. */
static bool try_switch_to_text(struct cache *cache, struct error *error)
{
    struct cache_packet packet = {.opcode = OPCODE_SWITCH_TO_TEXT};

    if (cache->protocol != CACHE_BINARY || !cache->is_fawnd)
        return true;
    if (!cache_packet_call(&cache->link, &packet, error))
        return false;
    if (packet.status == BINARY_OK)
        cache->protocol = CACHE_META;
    return true;
}

bool cache_open(struct cache *cache, const char *address, const struct cache_access *access,
                struct error *error)
{
    *cache = (struct cache){.address = address};
    cache->window = memory_zeroed(CACHE_WINDOW, sizeof *cache->window);
    return log_in(cache, access, error) && cache_read_stats(cache, error) &&
           try_switch_to_text(cache, error);
}

void cache_close(struct cache *cache)
{
    if (cache->window == NULL)
        return;
    cache_link_close(&cache->link);
    free(cache->window);
}
