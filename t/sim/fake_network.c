/* Each end of a connection has a queue of the packets that are on their way to it. A heap orders
 * the ends by when their first packet is due. An end whose packet cannot be delivered, for a
 * partition or a pause, is parked until one of those is lifted. */
#include "fake_network.h"

#include <stdio.h>

#include "base/memory.h"
#include "base/random.h"
#include "cluster/protocol/hello.h"

/* On a link with a bandwidth. */
enum { PACKET_MAX_BYTES = 16 * KIB, IN_FLIGHT_MAX_BYTES = 64 * KIB };

enum { BEAT_BYTES = 44 };

enum packet_kind {
    PACKET_DIAL,   /* to the dialer's own end: the moment at which it reaches the listener */
    PACKET_ACCEPT, /* the endpoint is to be given the link */
    PACKET_BYTES,
    PACKET_CLOSE,
};

struct packet {
    struct list entry;
    enum packet_kind kind;
    uint64_t due_us;
    bool local; /* needs no path from the other host */
    const char *reason;
    size_t length;
    char bytes[];
};

struct end {
    struct link link;
    struct fake_endpoint *endpoint; /* NULL once the link is gone */
    struct end *other;              /* NULL while dialing, and once that end is gone */
    unsigned other_host;
    bool dialing;
    bool dead;     /* its process was killed */
    bool orphaned; /* the other end died silently */
    bool accepted; /* an owner knows of it */
    struct list packets;
    size_t coming_bytes;   /* in those */
    uint64_t wire_free_us; /* when the last of them will have been put on the wire */
    size_t flushed_bytes;  /* of its output, which the wire has not had room for */
    struct buffer repeated;
    uint64_t repeat_due_us;
    uint64_t repeat_until_us;
    struct list entry;           /* among the endpoint's links, or the ends to be freed */
    struct list unflushed_entry; /* among the endpoint's */
    struct list parked_entry;
    size_t heap_position; /* from 1; 0 when it is not there */
    uint64_t due_us;
    uint64_t number;
    char remote[LINK_ADDRESS_BYTES];
};

struct fake_wires {
    struct random random;
    struct list endpoints;
    struct list unflushed; /* endpoints */
    struct list parked;
    struct list gone; /* a callback may still be using their links */
    struct end **heap;
    size_t heap_count;
    size_t heap_capacity;
    uint64_t ends_made;
    unsigned char *blocked; /* a bit for each pair of hosts; NULL when healed */
};

static struct end *end_of(struct link *link)
{
    return CONTAINER_OF(link, struct end, link);
}

static bool is_earlier(const struct end *a, const struct end *b)
{
    return a->due_us != b->due_us ? a->due_us < b->due_us : a->number < b->number;
}

static void heap_place(struct fake_wires *wires, size_t position, struct end *end)
{
    wires->heap[position] = end;
    end->heap_position = position;
}

static void heap_sift(struct fake_wires *wires, size_t position, struct end *end)
{
    for (; position > 1 && is_earlier(end, wires->heap[position / 2]); position /= 2)
        heap_place(wires, position, wires->heap[position / 2]);
    for (size_t child; (child = 2 * position) <= wires->heap_count; position = child) {
        if (child < wires->heap_count && is_earlier(wires->heap[child + 1], wires->heap[child]))
            child++;
        if (!is_earlier(wires->heap[child], end))
            break;
        heap_place(wires, position, wires->heap[child]);
    }
    heap_place(wires, position, end);
}

static void unschedule(struct fake_wires *wires, struct end *end)
{
    size_t position = end->heap_position;

    list_remove(&end->parked_entry);
    if (position == 0)
        return;
    end->heap_position = 0;
    struct end *last = wires->heap[wires->heap_count--];
    if (last != end)
        heap_sift(wires, position, last);
}

static struct packet *first_packet(const struct end *end)
{
    return CONTAINER_OF(end->packets.next, struct packet, entry);
}

static void schedule(struct fake_wires *wires, struct end *end)
{
    unschedule(wires, end);
    if (list_is_empty(&end->packets))
        return;
    if (wires->heap_count + 2 > wires->heap_capacity) {
        wires->heap_capacity = 2 * (wires->heap_count + 2);
        wires->heap = (struct end **)memory_resize((void *)wires->heap, wires->heap_capacity,
                                                   sizeof(struct end *));
    }
    end->due_us = first_packet(end)->due_us;
    heap_sift(wires, ++wires->heap_count, end);
}

static void unpark_all(struct fake_wires *wires)
{
    while (!list_is_empty(&wires->parked))
        schedule(wires, CONTAINER_OF(wires->parked.next, struct end, parked_entry));
}

static struct packet *post(struct end *to, enum packet_kind kind, struct slice bytes)
{
    struct fake_network *world = to->endpoint->world;
    struct packet *packet = memory_resize(NULL, 1, sizeof *packet + bytes.length);
    uint64_t spread_us = world->delay_max_us - min_u64(world->delay_min_us, world->delay_max_us);
    bool was_idle = list_is_empty(&to->packets);

    *packet = (struct packet){.kind = kind, .length = bytes.length};
    packet->due_us =
        world->now_us + world->delay_min_us + random_below(&world->wires->random, spread_us + 1);
    if (world->bytes_per_ms != 0 && kind == PACKET_BYTES) {
        to->wire_free_us =
            max_u64(to->wire_free_us, world->now_us) + bytes.length * 1000 / world->bytes_per_ms;
        packet->due_us += to->wire_free_us - world->now_us;
    }
    if (bytes.length > 0)
        memcpy(packet->bytes, bytes.bytes, bytes.length);
    to->coming_bytes += bytes.length;
    list_append(&to->packets, &packet->entry);
    if (was_idle)
        schedule(world->wires, to);
    return packet;
}

static struct packet *post_close(struct end *to, const char *reason)
{
    struct packet *packet = post(to, PACKET_CLOSE, (struct slice){0});

    packet->reason = reason;
    return packet;
}

/* The link is to be given to its endpoint ahead of all that is on the way. */
static void post_accept(struct end *end)
{
    struct packet *packet = post(end, PACKET_ACCEPT, (struct slice){0});

    packet->local = true;
    packet->due_us = end->endpoint->world->now_us;
    list_remove(&packet->entry);
    list_append(end->packets.next, &packet->entry);
    end->accepted = false;
    schedule(end->endpoint->world->wires, end);
}

static void drop_packets(struct end *end)
{
    LIST_EACH(at, &end->packets)
        free(CONTAINER_OF(at, struct packet, entry));
    list_init(&end->packets);
    unschedule(end->endpoint->world->wires, end);
}

/* Loses a suffix of the bytes that are on their way to an end. */
static void lose_suffix(struct end *end)
{
    struct fake_wires *wires = end->endpoint->world->wires;
    size_t total = 0;

    LIST_EACH(at, &end->packets)
        total += CONTAINER_OF(at, struct packet, entry)->length;
    size_t kept = (size_t)random_below(&wires->random, total + 1);
    LIST_EACH(at, &end->packets) {
        struct packet *packet = CONTAINER_OF(at, struct packet, entry);
        packet->length = min_size(packet->length, kept);
        kept -= packet->length;
    }
}

static struct end *part(struct end *end)
{
    struct end *other = end->other;

    if (other != NULL)
        other->other = end->other = NULL;
    return other;
}

static void attach(struct end *end, struct fake_endpoint *endpoint)
{
    list_remove(&end->entry);
    list_remove(&end->unflushed_entry);
    end->endpoint = endpoint;
    end->link.network = &endpoint->network;
    list_append(&endpoint->links, &end->entry);
}

static struct end *new_end(struct fake_endpoint *endpoint, const char *remote)
{
    struct end *end = memory_zeroed(1, sizeof *end);

    (void)snprintf(end->remote, sizeof end->remote, "%s", remote);
    link_init(&end->link, &endpoint->network, end->remote);
    end->number = endpoint->world->wires->ends_made++;
    list_init(&end->packets);
    list_init(&end->entry);
    list_init(&end->unflushed_entry);
    list_init(&end->parked_entry);
    attach(end, endpoint);
    return end;
}

static void retire(struct end *end)
{
    struct end *other = part(end);

    if (other != NULL)
        post_close(other, "the other end closed the connection");
    drop_packets(end);
    list_remove(&end->unflushed_entry);
    list_remove(&end->entry);
    list_append(&end->endpoint->world->wires->gone, &end->entry);
    end->endpoint = NULL;
    end->link.released = true;
}

static void free_gone(struct fake_wires *wires)
{
    LIST_EACH(at, &wires->gone) {
        struct end *end = CONTAINER_OF(at, struct end, entry);
        buffer_free(&end->link.input);
        buffer_free(&end->link.output);
        buffer_free(&end->repeated);
        free(end);
    }
    list_init(&wires->gone);
}

static bool host_is_up(struct fake_wires *wires, unsigned host)
{
    LIST_EACH(at, &wires->endpoints) {
        if (CONTAINER_OF(at, struct fake_endpoint, entry)->host == host)
            return true;
    }
    return false;
}

static bool is_blocked(const struct fake_wires *wires, unsigned from, unsigned to)
{
    size_t bit = (size_t)from * FAKE_HOSTS_MAX + to;

    return wires->blocked != NULL && (wires->blocked[bit / 8] >> bit % 8 & 1) != 0;
}

static void fill_wire(struct end *end)
{
    while (end->flushed_bytes > 0 && end->other->coming_bytes < IN_FLIGHT_MAX_BYTES) {
        struct slice bytes = {buffer_slice(&end->link.output).bytes,
                              min_size(end->flushed_bytes, PACKET_MAX_BYTES)};

        post(end->other, PACKET_BYTES, bytes);
        end->endpoint->world->stats.sent_bytes += bytes.length;
        end->flushed_bytes -= bytes.length;
        buffer_consume(&end->link.output, bytes.length);
    }
    buffer_trim(&end->link.output);
}

/* The wire has room again. Its owner gets a turn, as from a socket that has become writable. */
static void refill_wire(struct end *end)
{
    struct fake_endpoint *endpoint = end->endpoint;

    fill_wire(end);
    if (endpoint->paused || endpoint->leave == NULL)
        return;
    if (endpoint->enter != NULL)
        endpoint->enter(endpoint);
    endpoint->leave(endpoint);
}

static void flush_end(struct end *end)
{
    struct fake_network *world = end->endpoint->world;
    struct random *random = &world->wires->random;
    struct slice bytes = buffer_slice(&end->link.output);

    list_remove(&end->unflushed_entry);
    if (end->dialing || end->dead || bytes.length == 0)
        return;
    if (end->other != NULL && world->bytes_per_ms != 0) {
        end->flushed_bytes = bytes.length;
        fill_wire(end);
        return;
    }
    world->stats.sent_bytes += bytes.length;
    if (end->other != NULL) {
        if (random_below(random, 100) < world->fragment_percent)
            post(end->other, PACKET_BYTES,
                 slice_take(&bytes, (size_t)random_below(random, bytes.length)));
        post(end->other, PACKET_BYTES, bytes);
    } else if (end->orphaned && host_is_up(world->wires, end->other_host)) {
        end->orphaned = false;
        post_close(end, "Connection reset by peer");
    }
    buffer_clear(&end->link.output);
}

static struct link *call_dial(struct network *network, const char *address)
{
    struct fake_endpoint *endpoint = CONTAINER_OF(network, struct fake_endpoint, network);
    struct end *end = new_end(endpoint, address);

    endpoint->world->stats.dials++;
    end->dialing = true;
    end->accepted = true;
    end->dead = list_is_empty(&endpoint->entry);
    if (!end->dead)
        post(end, PACKET_DIAL, (struct slice){0})->local = true;
    return &end->link;
}

/* Takes the last field off the frame that has just been ended, if that is a heartbeat between
 * neighbours. No other frame of its type has its length. */
static void strip_lease_length(struct link *link)
{
    struct slice frame = buffer_slice(&link->output);

    slice_take(&frame, link->frame_offset);
    if (frame.length != LINK_HEADER_BYTES + BEAT_BYTES ||
        frame.bytes[LINK_HEADER_BYTES - 1] != FRAME_FIRST_OF_PURPOSE)
        return;
    link->output.end -= sizeof(uint16_t);
    link_end(link);
}

static void call_send(struct link *link)
{
    struct end *end = end_of(link);
    struct fake_endpoint *endpoint = end->endpoint;

    assert(endpoint != NULL && !link->released);
    if (endpoint->address != NULL &&
        (endpoint->has_old_leases || (end->other != NULL && end->other->endpoint->has_old_leases)))
        strip_lease_length(link);
    if (list_is_empty(&end->unflushed_entry))
        list_append(&endpoint->unflushed, &end->unflushed_entry);
    if (!endpoint->flushed_by_owner && list_is_empty(&endpoint->unflushed_entry))
        list_append(&endpoint->world->wires->unflushed, &endpoint->unflushed_entry);
}

static void call_repeat(struct link *link, struct slice frame, uint32_t for_ms)
{
    struct end *end = end_of(link);
    uint64_t now_us = end->endpoint->world->now_us;

    buffer_clear(&end->repeated);
    buffer_append(&end->repeated, frame);
    end->repeat_due_us = now_us + (uint64_t)LINK_REPEAT_MS * 1000;
    end->repeat_until_us = now_us + (uint64_t)for_ms * 1000;
}

static void call_close(struct link *link)
{
    assert(end_of(link)->endpoint != NULL);
    flush_end(end_of(link));
    retire(end_of(link));
}

static void call_hand_off(struct link *link)
{
    struct end *end = end_of(link);
    struct fake_endpoint *endpoint = end->endpoint;

    endpoint->world->stats.hand_offs++;
    attach(end, endpoint->choose_heir(endpoint));
    post_accept(end);
}

static struct fake_endpoint *find_listener(struct fake_wires *wires, const char *address)
{
    LIST_EACH(at, &wires->endpoints) {
        struct fake_endpoint *endpoint = CONTAINER_OF(at, struct fake_endpoint, entry);
        if (endpoint->address != NULL && strcmp(endpoint->address, address) == 0)
            return endpoint;
    }
    return NULL;
}

static void connect_end(struct fake_network *world, struct end *end)
{
    struct fake_endpoint *listener = find_listener(world->wires, end->remote);
    char name[LINK_ADDRESS_BYTES];

    if (listener == NULL || listener->refuses ||
        random_below(&world->wires->random, 100) < world->refuse_percent) {
        world->stats.refused_dials++;
        post_close(end, "Connection refused")->local = true;
        return;
    }
    (void)snprintf(name, sizeof name, "host %u", end->endpoint->host);
    end->other = new_end(listener, name);
    end->other->other = end;
    end->other_host = listener->host;
    end->other->other_host = end->endpoint->host;
    end->dialing = false;
    post_accept(end->other);
    flush_end(end);
}

static bool is_held_up(struct fake_wires *wires, const struct end *end)
{
    const struct packet *packet = first_packet(end);
    unsigned host = end->endpoint->host;

    if (packet->kind != PACKET_DIAL)
        return !packet->local && is_blocked(wires, end->other_host, host);

    const struct fake_endpoint *listener = find_listener(wires, end->remote);
    return listener != NULL && !listener->refuses &&
           (is_blocked(wires, host, listener->host) || is_blocked(wires, listener->host, host));
}

static void break_end(struct end *end, const char *reason)
{
    retire(end);
    end->link.was_refused = strncmp(reason, "Connection re", strlen("Connection re")) == 0;
    end->link.handler->closed(&end->link, reason);
}

static void receive(struct fake_network *world, struct end *end)
{
    const char *reason = link_receive(&end->link);

    if (reason != NULL) {
        world->stats.malformed++;
        break_end(end, reason);
    }
}

static void deliver(struct fake_network *world, struct end *end, const struct packet *packet)
{
    struct fake_endpoint *endpoint = end->endpoint;

    if (endpoint->enter != NULL)
        endpoint->enter(endpoint);
    if (packet->kind == PACKET_ACCEPT) {
        end->accepted = true;
        end->link.released = false;
        if (buffer_length(&end->link.output) > 0)
            call_send(&end->link);
        endpoint->accept(endpoint, &end->link);
        receive(world, end);
    } else if (packet->kind == PACKET_BYTES) {
        endpoint->received_bytes += packet->length;
        buffer_append(&end->link.input, (struct slice){packet->bytes, packet->length});
        receive(world, end);
    } else if (!end->link.released) {
        break_end(end, packet->reason);
    }
    if (endpoint->leave != NULL)
        endpoint->leave(endpoint);
}

/* Returns whether it made a callback. */
static bool advance(struct fake_network *world, struct end *end)
{
    struct fake_wires *wires = world->wires;
    bool held_up = is_held_up(wires, end);

    if (held_up || end->endpoint->paused) {
        world->stats.held_up += held_up;
        unschedule(wires, end);
        list_append(&wires->parked, &end->parked_entry);
        return false;
    }
    struct packet *packet = CONTAINER_OF(list_pop(&end->packets), struct packet, entry);
    bool calls_back = packet->kind != PACKET_DIAL;
    schedule(wires, end);
    end->coming_bytes -= packet->length;
    if (calls_back)
        deliver(world, end, packet);
    else
        connect_end(world, end);
    if (end->other != NULL && end->other->flushed_bytes > 0)
        refill_wire(end->other);
    free(packet);
    return calls_back;
}

bool fake_network_run(struct fake_network *world, uint64_t now_us)
{
    struct fake_wires *wires = world->wires;
    bool called_back = false;

    world->now_us = max_u64(world->now_us, now_us);
    for (;;) {
        free_gone(wires);
        while (!list_is_empty(&wires->unflushed))
            fake_endpoint_flush(
                CONTAINER_OF(wires->unflushed.next, struct fake_endpoint, unflushed_entry));
        if (wires->heap_count == 0 || wires->heap[1]->due_us > world->now_us)
            return called_back;
        called_back |= advance(world, wires->heap[1]);
    }
}

uint64_t fake_network_next_us(const struct fake_network *world)
{
    const struct fake_wires *wires = world->wires;

    if (!list_is_empty(&wires->unflushed))
        return world->now_us;
    return wires->heap_count == 0 ? FAKE_NETWORK_IDLE
                                  : max_u64(wires->heap[1]->due_us, world->now_us);
}

void fake_network_block(struct fake_network *world, unsigned from, unsigned to, bool blocked)
{
    struct fake_wires *wires = world->wires;
    size_t bit = (size_t)from * FAKE_HOSTS_MAX + to;

    assert(from < FAKE_HOSTS_MAX && to < FAKE_HOSTS_MAX);
    if (wires->blocked == NULL)
        wires->blocked = memory_zeroed(FAKE_HOSTS_MAX, FAKE_HOSTS_MAX / 8);
    if (is_blocked(wires, from, to) != blocked)
        wires->blocked[bit / 8] ^= (unsigned char)(1 << bit % 8);
    if (!blocked)
        unpark_all(wires);
}

void fake_network_heal(struct fake_network *world)
{
    free(world->wires->blocked);
    world->wires->blocked = NULL;
    unpark_all(world->wires);
}

static struct end *choose_connection(struct fake_wires *wires, unsigned host)
{
    struct end *chosen = NULL;
    uint64_t seen = 0;

    LIST_EACH(entry, &wires->endpoints) {
        struct fake_endpoint *endpoint = CONTAINER_OF(entry, struct fake_endpoint, entry);
        LIST_EACH(at, &endpoint->links) {
            struct end *end = CONTAINER_OF(at, struct end, entry);
            if (endpoint->host == host && end->other != NULL &&
                random_below(&wires->random, ++seen) == 0)
                chosen = end;
        }
    }
    return chosen;
}

bool fake_network_break(struct fake_network *world, unsigned host)
{
    struct end *chosen = choose_connection(world->wires, host);

    if (chosen == NULL)
        return false;
    struct end *ends[] = {chosen, part(chosen)};
    for (size_t i = 0; i < COUNT_OF(ends); i++) {
        lose_suffix(ends[i]);
        post_close(ends[i], "Connection reset by peer");
    }
    world->stats.broken++;
    return true;
}

struct fake_network *fake_network_new(uint64_t seed)
{
    struct fake_network *world = memory_zeroed(1, sizeof *world);
    struct fake_wires *wires = memory_zeroed(1, sizeof *wires);

    world->wires = wires;
    wires->random.state = seed;
    list_init(&wires->endpoints);
    list_init(&wires->unflushed);
    list_init(&wires->parked);
    list_init(&wires->gone);
    return world;
}

void fake_network_free(struct fake_network *world)
{
    struct fake_wires *wires = world->wires;

    LIST_EACH(at, &wires->endpoints)
        (void)fake_endpoint_close(CONTAINER_OF(at, struct fake_endpoint, entry));
    free_gone(wires);
    free((void *)wires->heap);
    free(wires->blocked);
    free(wires);
    free(world);
}

void fake_endpoint_open(struct fake_endpoint *endpoint, struct fake_network *world)
{
    endpoint->network = (struct network){.dial = call_dial,
                                         .send = call_send,
                                         .repeat = call_repeat,
                                         .close = call_close,
                                         .hand_off = call_hand_off};
    endpoint->world = world;
    endpoint->paused = false;
    list_init(&endpoint->links);
    list_init(&endpoint->unflushed);
    list_init(&endpoint->unflushed_entry);
    list_append(&world->wires->endpoints, &endpoint->entry);
}

void fake_endpoint_flush(struct fake_endpoint *endpoint)
{
    list_remove(&endpoint->unflushed_entry);
    while (!list_is_empty(&endpoint->unflushed))
        flush_end(CONTAINER_OF(endpoint->unflushed.next, struct end, unflushed_entry));
}

void fake_endpoint_repeat(struct fake_endpoint *endpoint)
{
    uint64_t now_us = endpoint->world->now_us;

    LIST_EACH(at, &endpoint->links) {
        struct end *end = CONTAINER_OF(at, struct end, entry);
        if (end->other == NULL || buffer_length(&end->link.output) > 0 ||
            now_us < end->repeat_due_us || now_us >= end->repeat_until_us)
            continue;
        end->repeat_due_us = now_us + (uint64_t)LINK_REPEAT_MS * 1000;
        post(end->other, PACKET_BYTES, buffer_slice(&end->repeated));
    }
}

size_t fake_endpoint_longest_output(const struct fake_endpoint *endpoint)
{
    size_t longest = 0;

    LIST_EACH(at, &endpoint->links)
        longest =
            max_size(longest, buffer_length(&CONTAINER_OF(at, struct end, entry)->link.output));
    return longest;
}

void fake_endpoint_pause(struct fake_endpoint *endpoint, bool paused)
{
    endpoint->paused = paused;
    if (!paused)
        unpark_all(endpoint->world->wires);
}

void fake_endpoint_kill(struct fake_endpoint *endpoint, bool silently)
{
    list_remove(&endpoint->entry);
    LIST_EACH(at, &endpoint->links) {
        struct end *end = CONTAINER_OF(at, struct end, entry);
        struct end *other = part(end);

        end->dead = true;
        drop_packets(end);
        if (other == NULL)
            continue;
        lose_suffix(other);
        if (silently)
            other->orphaned = true;
        else
            post_close(other, "Connection reset by peer");
    }
}

size_t fake_endpoint_close(struct fake_endpoint *endpoint)
{
    size_t unreleased = 0;

    list_remove(&endpoint->entry);
    list_remove(&endpoint->unflushed_entry);
    LIST_EACH(at, &endpoint->links) {
        struct end *end = CONTAINER_OF(at, struct end, entry);
        unreleased += end->accepted;
        retire(end);
    }
    return unreleased;
}
