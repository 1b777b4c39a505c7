#include "unit/chain_rig.h"

#include <inttypes.h>

#include "base/memory.h"
#include "cluster/map/map_edit.h"

enum { NODE_COUNT = 4, VALUE_BYTES = 1000, FRONT_ID = 7, ROUNDS_MAX = 100 * 1000 };

/* One node's end of its link with another. What it has sent waits in the link's output. */
struct link_end {
    struct neighbour neighbour;
    struct link link;
    bool is_held;
};

struct host {
    struct site site;
    struct replica replica;
    struct user user;
    struct entry proposal; /* for the next advance, if it has a record */
    uint64_t proposal_hash;
    struct link_end ends[NODE_COUNT];
    struct rig *storage;
    uint16_t number;
    enum { HOST_UNUSED, HOST_RUNNING, HOST_KILLED } state;
    bool is_isolated;
};

static struct chain {
    struct host hosts[NODE_COUNT];
    const struct map *map;
    enum sync_mode sync;
    uint64_t elapsed_ms;
    uint64_t starts;
    struct buffer trace;
    struct buffer origins; /* of all puts and deletes, each with its version as its number */
} * chain;

#define EACH_HOST(at)                                                                              \
    for (struct host * (at) = chain->hosts; (at) < chain->hosts + NODE_COUNT; (at)++)

static struct host *host_of(char node)
{
    EXPECT(node >= 'A' && node < 'A' + NODE_COUNT);
    return &chain->hosts[node - 'A'];
}

static struct link_end *end_of(char from, char to)
{
    return &host_of(from)->ends[host_of(to)->number];
}

/* The user. */

static struct host *owner_of(struct replica *replica)
{
    return CONTAINER_OF(replica, struct host, replica);
}

static void on_advance(struct replica *replica)
{
    struct host *host = owner_of(replica);

    if (host->proposal.has_record)
        replica_propose(replica, &host->proposal, host->proposal_hash);
    host->proposal.has_record = false;
}

static void on_committed(struct replica *replica)
{
    owner_of(replica)->user.committed = replica_committed(replica);
}

static void on_interrupted(struct replica *replica)
{
    owner_of(replica)->user.interruptions++;
}

static void on_watermark(struct replica *replica, const struct record *watermark)
{
    owner_of(replica)->user.watermark_floor = watermark->floor;
}

static void on_message(struct replica *replica, int position, struct decoder *body)
{
    owner_of(replica)->user.message_position = position;
    owner_of(replica)->user.message = decode_u64(body);
}

static const struct replica_handler user_handler = {on_advance, on_committed, on_interrupted,
                                                    on_watermark, on_message};

static uint64_t propose(struct host *head, const struct entry *entry, uint64_t hash)
{
    EXPECT(entry->record.version != 0);
    head->proposal = *entry;
    head->proposal_hash = hash;
    replica_advance(&head->replica);
    chain_run();
    return entry->record.version;
}

static uint64_t write_key(struct host *head, uint32_t number, enum record_kind kind)
{
    struct key key = key_of(number);
    uint64_t version = replica_prepare_version(&head->replica);
    struct item item = {key_slice(&key), value_of(version, kind == RECORD_PUT ? VALUE_BYTES : 0),
                        .cas = version};
    struct entry entry = {
        .has_record = true,
        .has_origin = true,
        .record = {kind, version, .item = item},
        .origin = {FRONT_ID, version, .sent_at = head->site.turn.now},
        .reply = SLICE("done"),
    };
    struct origin retry = entry.origin;

    retry.first_version = head->replica.place.range.version;
    retry.first_process = head->site.process_id;
    origin_encode(&chain->origins, &retry);
    return propose(head, &entry, key.hash);
}

uint64_t chain_put(char head, uint32_t key)
{
    return write_key(host_of(head), key, RECORD_PUT);
}

uint64_t chain_delete(char head, uint32_t key)
{
    return write_key(host_of(head), key, RECORD_DELETE);
}

uint64_t chain_flush(char head)
{
    struct entry entry = {.has_record = true};

    EXPECT(replica_make_watermark(chain_replica(head), UINT64_MAX, 0, &entry.record));
    return propose(host_of(head), &entry, 0);
}

uint64_t chain_get(char node, uint32_t key)
{
    return rig_cas(chain_storage(node), key);
}

enum retry_verdict chain_retry(char node, uint64_t version)
{
    struct decoder origins = {.rest = buffer_slice(&chain->origins)};
    struct origin origin;
    struct retry_answer answer;

    do {
        origin_decode(&origins, &origin);
        EXPECT(!origins.failed);
    } while (origin.number != version);

    enum retry_verdict verdict =
        retries_find(&chain_replica(node)->retries, &origin, NULL, &answer);
    if (verdict == RETRY_ANSWERED)
        EXPECT(answer.version == version && slice_equal(answer.reply, SLICE("done")));
    return verdict;
}

bool chain_may_read(char node)
{
    const struct replica *replica = chain_replica(node);

    return replica->gate.opening % 2 == 1 &&
           replica->site->turn.now_ms < replica->gate.leased_until_ms;
}

void chain_assert_in_step(const char *nodes, uint64_t last, const char *file, int line)
{
    for (const char *node = nodes; *node != '\0'; node++) {
        const struct replica *replica = chain_replica(*node);

        ck_assert_msg(replica_is_established(replica) &&
                          replica->reconfig.incarnation ==
                              chain_replica(nodes[0])->reconfig.incarnation,
                      "%s:%d: %c is not established with %c", file, line, *node, nodes[0]);
        ck_assert_msg(replica->log.applied == last && chain_user(*node)->committed == last,
                      "%s:%d: %c has applied %#" PRIx64 " and committed %#" PRIx64
                      ", not %#" PRIx64,
                      file, line, *node, replica->log.applied, chain_user(*node)->committed, last);
    }
}

/* The network. */

static void trace(const struct host *to, const struct message *message)
{
    static const char *const names[MESSAGE_USER + 1] = {
        [MESSAGE_ASK] = "ASK",     [MESSAGE_PROBE] = "PROBE", [MESSAGE_STATE] = "STATE",
        [MESSAGE_CUT] = "CUT",     [MESSAGE_PULL] = "PULL",   [MESSAGE_RETRIES] = "RETRIES",
        [MESSAGE_START] = "START", [MESSAGE_USER] = "USER",
    };

    if (names[message->type] != NULL)
        buffer_printf(&chain->trace, "%s%c>%c %s", buffer_length(&chain->trace) > 0 ? ", " : "",
                      'A' + message->from, 'A' + to->number, names[message->type]);
}

const char *chain_trace(void)
{
    *buffer_reserve(&chain->trace, 1) = '\0';
    buffer_clear(&chain->trace);
    return chain->trace.memory;
}

static bool on_frame(struct link *link, uint8_t type, struct decoder *body)
{
    struct host *host = link->owner;
    struct message message;

    EXPECT(message_decode(&message, type, body));
    message.from = (uint16_t)(CONTAINER_OF(link, struct link_end, link) - host->ends);
    message.link = link;
    trace(host, &message);
    replica_receive(&host->replica, &message);
    return !body->failed;
}

static void leave_in_output(struct link *link)
{
    (void)link;
}

static const struct link_handler link_handler = {.frame = on_frame};
static struct network network = {.send = leave_in_output};

/* The frame is valid until the next is sent. */
static struct slice take_frame(struct link_end *end)
{
    struct slice frame = buffer_slice(&end->link.output);

    EXPECT(frame.length > 0);
    frame.length = LINK_HEADER_BYTES + load_u32(frame.bytes);
    buffer_consume(&end->link.output, frame.length);
    return frame;
}

static void deliver(struct host *from, struct host *to)
{
    struct link *link = &to->ends[from->number].link;

    buffer_append(&link->input, take_frame(&from->ends[to->number]));
    EXPECT(link_receive(link) == NULL);
}

static bool is_reachable(const struct host *host)
{
    return host->state == HOST_RUNNING && !host->is_isolated;
}

/* Makes and breaks links, so that there is one between any two hosts that can be reached. */
static void update_links(void)
{
    EACH_HOST(host)
    {
        EACH_HOST(other)
        {
            struct link_end *end = &host->ends[other->number];
            bool is_up = host != other && is_reachable(host) && is_reachable(other);

            if (is_up == (end->neighbour.link != NULL))
                continue;
            buffer_free(&end->link.output);
            buffer_free(&end->link.input);
            end->is_held = false;
            end->neighbour.link = is_up ? &end->link : NULL;
            if (is_up)
                lease_meet(&end->neighbour.lease, other->site.process_id);
            else if (host->state == HOST_RUNNING)
                replica_link_lost(&host->replica, other->number);
        }
    }
}

/* Heartbeats have links of their own, so they are never held. */
static void send_heartbeats(void)
{
    EACH_HOST(host)
    {
        EACH_HOST(other)
        {
            const struct neighbour *neighbour = &host->ends[other->number].neighbour;
            if (neighbour->link == NULL)
                continue;

            struct lease_stamp stamp = lease_stamp(&host->site, &neighbour->lease);
            lease_hear(&other->site, &other->ends[host->number].neighbour.lease, &stamp);
        }
    }
}

void chain_hold(char from, char to)
{
    end_of(from, to)->is_held = true;
}

void chain_release(char from, char to)
{
    end_of(from, to)->is_held = false;
    chain_run();
}

void chain_deliver(char from, char to)
{
    deliver(host_of(from), host_of(to));
    chain_run();
}

void chain_drop(char from, char to)
{
    (void)take_frame(end_of(from, to));
}

/* The nodes. */

static void read_clock(struct host *host)
{
    host->site.turn.now_ms = clock_steady_ms(host->site.env.clock);
    host->site.turn.now = rig_now(host->storage);
}

/* Returns whether the host may have more to do. */
static bool turn(struct host *host)
{
    host->site.turn.is_busy = rig_turn(host->storage);
    host->site.room.own = headroom_own(&host->site);
    replica_advance(&host->replica);
    EACH_HOST(other)
    {
        struct link_end *end = &host->ends[other->number];
        for (; !end->is_held && buffer_length(&end->link.output) > 0; deliver(host, other))
            host->site.turn.is_busy = true;
    }
    return host->site.turn.is_busy;
}

void chain_run(void)
{
    for (unsigned rounds = 0, idle = 0; idle < 2; rounds++) {
        EXPECT(rounds < ROUNDS_MAX);
        idle++;
        EACH_HOST(host)
        {
            if (host->state == HOST_RUNNING && turn(host))
                idle = 0;
        }
    }
}

static void tick(struct host *host)
{
    lease_prune_holds(&host->site);
    replica_tick(&host->replica);
    site_save_versions(&host->site);
}

void chain_wait(uint64_t elapsed_ms)
{
    while (elapsed_ms-- > 0) {
        bool is_tick = ++chain->elapsed_ms % HEARTBEAT_MS == 0;

        EACH_HOST(host)
        {
            fake_clock_advance(&host->storage->clock, 1);
            if (host->state == HOST_RUNNING)
                read_clock(host);
            if (host->state == HOST_RUNNING && is_tick)
                tick(host);
        }
        if (is_tick)
            send_heartbeats();
        chain_run();
    }
}

static void meet_neighbours(struct host *host)
{
    EACH_HOST(other)
    {
        struct link_end *end = &host->ends[other->number];

        *end = (struct link_end){.neighbour.id = chain->map->nodes[other->number].id,
                                 .link = {.handler = &link_handler, .owner = host}};
        link_init(&end->link, &network, "peer");
        end->link.frame_max_bytes = message_max_bytes(VALUE_BYTES);
        if (other != host)
            list_append(&host->site.neighbours, &end->neighbour.entry);
    }
}

static void start(struct host *host)
{
    struct site *site = &host->site;
    struct error error;

    rig_start(host->storage);
    site_init(site, &host->storage->env, chain->sync, false);
    site->env.random = (struct random){++chain->starts};
    site->id = chain->map->nodes[host->number].id;
    site->process_id = chain->starts;
    site->map = map_retain(chain->map);
    site->number = host->number;
    site->volume = host->storage->volume;
    site->turn.knows_the_time = true;
    read_clock(host);
    EXPECT(versions_open(&site->versions, &site->env, &error));
    site_save_versions(site);
    rig_work(host->storage);
    meet_neighbours(host);

    site->replicas = memory_zeroed(1, sizeof(void *));
    site->replicas[site->replica_count++] = &host->replica;
    memset(&host->replica, 0, sizeof host->replica);
    replica_init(&host->replica, site, volume_store_at(site->volume, 0), &user_handler);
    replica_place(&host->replica);
    host->user = (struct user){0};
    host->state = HOST_RUNNING;
}

static void stop(struct host *host)
{
    host->state = HOST_KILLED;
    update_links();
    fake_disk_crash(host->storage->disk);
    replica_close(&host->replica);
    rig_kill(host->storage);
    replica_free(&host->replica);
    host->site.replica_count = 0;
    list_init(&host->site.neighbours);
    site_free(&host->site);
}

static void adopt_map(struct host *host)
{
    const struct map *old = host->site.map;

    host->site.map = map_retain(chain->map);
    lease_hold_dropped(&host->site, old);
    map_release(old);
    replica_place(&host->replica);
}

/* Follows a change of the map, or of which hosts can be reached. */
static void catch_up(void)
{
    EACH_HOST(host)
    {
        if (is_reachable(host) && host->site.map != chain->map)
            adopt_map(host);
    }
    update_links();
    send_heartbeats();
    chain_run();
}

void chain_kill(const char *nodes)
{
    for (; *nodes != '\0'; nodes++)
        stop(host_of(*nodes));
    catch_up();
}

void chain_restart(const char *nodes)
{
    for (; *nodes != '\0'; nodes++)
        start(host_of(*nodes));
    catch_up();
}

void chain_isolate(char node)
{
    host_of(node)->is_isolated = true;
    catch_up();
}

void chain_reconnect(char node)
{
    host_of(node)->is_isolated = false;
    catch_up();
}

/* Maps. */

static struct map_range parse_layout(const char *layout)
{
    struct map_range range = {.joiner = MAP_NO_NODE,
                              .synced_count = (uint8_t)strcspn(layout, "|+")};

    for (; *layout != '\0'; layout++) {
        if (*layout == '+')
            range.joiner = host_of(*++layout)->number;
        else if (*layout != '|')
            range.members[range.member_count++] = host_of(*layout)->number;
    }
    return range;
}

void chain_publish(const char *layout)
{
    struct map *map = map_copy(chain->map);
    struct map_range range = parse_layout(layout);
    bool is_same = range.member_count == map->ranges->member_count &&
                   memcmp(range.members, map->ranges->members, sizeof range.members) == 0;

    map->epoch++;
    range.version = is_same ? map->ranges->version : map->epoch;
    *map->ranges = range;
    map_release(chain->map);
    chain->map = map;
    EACH_HOST(host)
    {
        if (host->state == HOST_UNUSED && map_range_involves(&range, host->number))
            start(host);
    }
    catch_up();
}

void chain_form(const char *layout)
{
    chain_publish(layout);
    send_heartbeats();
    EXPECT(replica_is_established(chain_replica(layout[0])));
    (void)chain_trace();
}

static struct map *first_map(void)
{
    struct map *map = map_new();

    map->hash_secret = RIG_SECRET;
    map->nodes = memory_zeroed(NODE_COUNT, sizeof *map->nodes);
    for (size_t i = 0; i < NODE_COUNT; i++)
        map->nodes[map->node_count++] = (struct map_node){.id = 100 + i, .number = (uint16_t)i};
    map->ranges = memory_zeroed(1, sizeof *map->ranges);
    map->range_count = 1;
    return map;
}

void chain_setup(void)
{
    chain = memory_aligned(sizeof *chain);
    chain->map = first_map();
    EACH_HOST(host)
    {
        host->number = (uint16_t)(host - chain->hosts);
        host->storage = rig_new(host->number + 1, 8 * MIB, 8 * MIB);
    }
}

void chain_teardown(void)
{
    EACH_HOST(host)
    {
        if (host->state == HOST_RUNNING)
            stop(host);
        rig_free(host->storage);
    }
    map_release(chain->map);
    buffer_free(&chain->trace);
    buffer_free(&chain->origins);
    free(chain);
}

void chain_set_sync(enum sync_mode sync)
{
    chain->sync = sync;
}

struct rig *chain_storage(char node)
{
    return host_of(node)->storage;
}

struct replica *chain_replica(char node)
{
    EXPECT(host_of(node)->state == HOST_RUNNING);
    return &host_of(node)->replica;
}

const struct user *chain_user(char node)
{
    return &host_of(node)->user;
}
