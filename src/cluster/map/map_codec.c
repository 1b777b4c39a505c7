/* A map as bytes, for the disk, the network and etcd:
 *
 *     map    u8 format, u64 cluster id, hash secret, epoch, base epoch, manager id,
 *            u32 largest value, u8 replicas, min replicas, flags, u16 next number,
 *            in format 2 a u32 failure timeout, list of nodes, list of ranges
 *     list   u32 count of elements, then entries until there are that many
 *     entry  u8 0 and an element; or u8 1, u32 first, u32 count: a run of the base's elements
 *     node   u64 id, u16 number, u8 role, flags, u64 capacity, three strings
 *     range  span, u64 version, generation, u8 synced count, u16 joiner, members, targets
 *
 * A whole map has a base epoch of 0, and no runs. A map with the default failure timeout is
 * written in format 1, so that release 0.1 can read it. */
#include "cluster/map/map_codec.h"

#include "base/memory.h"
#include "cluster/map/map_edit.h"

enum {
    FORMAT_FIRST = 1,
    FORMAT_WITH_TIMEOUT = 2,
    RANGES_MAX = 1 << SPAN_DEPTH_MAX,
};

enum {
    ENTRY_ELEMENT,
    ENTRY_RUN,
};

enum {
    FLAG_ELECTED = 1 << 0,
    FLAG_MOVES_PENDING = 1 << 1,
};

enum {
    FLAG_DURABLE = 1 << 0,
    FLAG_DOWN = 1 << 1,
    FLAG_DRAINING = 1 << 2,
    FLAG_REPLACED = 1 << 3,
};

void encode_text(struct buffer *buffer, const char *text)
{
    struct slice bytes = slice_of_string(text);

    encode_u16(buffer, (uint16_t)bytes.length);
    buffer_append(buffer, bytes);
}

void decode_text(struct decoder *decoder, char *text, size_t room_bytes)
{
    struct slice bytes = decode_bytes(decoder, decode_u16(decoder));

    text[0] = '\0';
    if (bytes.length == 0 || !decoder_require(decoder, bytes.length < room_bytes &&
                                                           !memchr(bytes.bytes, 0, bytes.length)))
        return;
    memcpy(text, bytes.bytes, bytes.length);
    text[bytes.length] = '\0';
}

void map_encode_node(struct buffer *buffer, const struct map_node *node)
{
    encode_u64(buffer, node->id);
    encode_u16(buffer, node->number);
    encode_u8(buffer, node->role);
    encode_u8(buffer, flag_if(node->durable, FLAG_DURABLE) | flag_if(node->down, FLAG_DOWN) |
                          flag_if(node->draining, FLAG_DRAINING) |
                          flag_if(node->replaced, FLAG_REPLACED));
    encode_u64(buffer, node->capacity_bytes);
    encode_text(buffer, node->zone);
    encode_text(buffer, node->peer_address);
    encode_text(buffer, node->client_address);
}

void map_decode_node(struct decoder *decoder, struct map_node *node)
{
    *node = (struct map_node){.id = decode_u64(decoder)};
    node->number = decode_u16(decoder);
    node->role = decode_u8(decoder);

    uint8_t flags = decode_u8(decoder);
    node->durable = flags & FLAG_DURABLE;
    node->down = flags & FLAG_DOWN;
    node->draining = flags & FLAG_DRAINING;
    node->replaced = flags & FLAG_REPLACED;
    node->capacity_bytes = decode_u64(decoder);
    decode_text(decoder, node->zone, sizeof node->zone);
    decode_text(decoder, node->peer_address, sizeof node->peer_address);
    decode_text(decoder, node->client_address, sizeof node->client_address);
    decoder_require(decoder, node->id != 0 && node->role <= ROLE_BACK);
}

static void encode_numbers(struct buffer *buffer, const uint16_t *numbers, uint8_t count)
{
    encode_u8(buffer, count);
    for (size_t i = 0; i < count; i++)
        encode_u16(buffer, numbers[i]);
}

static uint8_t decode_numbers(struct decoder *decoder, uint16_t *numbers, size_t count_max)
{
    uint8_t count = decode_u8(decoder);

    if (!decoder_require(decoder, count <= count_max))
        return 0;
    for (size_t i = 0; i < count; i++)
        numbers[i] = decode_u16(decoder);
    return count;
}

static void encode_range(struct buffer *buffer, const struct map_range *range)
{
    encode_span(buffer, range->span);
    encode_u64(buffer, range->version);
    encode_u64(buffer, range->generation);
    encode_u8(buffer, range->synced_count);
    encode_u16(buffer, range->joiner);
    encode_numbers(buffer, range->members, range->member_count);
    encode_numbers(buffer, range->targets, range->target_count);
}

static void decode_range(struct decoder *decoder, void *element)
{
    struct map_range *range = element;

    range->span = decode_span(decoder);
    range->version = decode_u64(decoder);
    range->generation = decode_u64(decoder);
    range->synced_count = decode_u8(decoder);
    range->joiner = decode_u16(decoder);
    range->member_count = decode_numbers(decoder, range->members, MAP_CHAIN_MAX);
    range->target_count = decode_numbers(decoder, range->targets, MAP_REPLICAS_MAX);
}

static void decode_node(struct decoder *decoder, void *element)
{
    map_decode_node(decoder, element);
}

/* Elements of the base that have been passed over, and not yet written. */
struct base_run {
    size_t first;
    size_t count;
};

static void end_run(struct buffer *buffer, struct base_run *run)
{
    if (run->count == 0)
        return;
    encode_u8(buffer, ENTRY_RUN);
    encode_u32(buffer, (uint32_t)run->first);
    encode_u32(buffer, (uint32_t)run->count);
    run->count = 0;
}

static void extend_run(struct buffer *buffer, struct base_run *run, size_t position)
{
    if (run->count == 0 || run->first + run->count != position) {
        end_run(buffer, run);
        run->first = position;
    }
    run->count++;
}

static void encode_nodes(struct buffer *buffer, const struct map *map, const struct map *base)
{
    struct base_run run = {0};

    encode_u32(buffer, (uint32_t)map->node_count);
    for (size_t i = 0; i < map->node_count; i++) {
        const struct map_node *node = &map->nodes[i];
        const struct map_node *old = base == NULL ? NULL : map_node_by_number(base, node->number);

        if (old != NULL && map_node_equal(node, old)) {
            extend_run(buffer, &run, (size_t)(old - base->nodes));
            continue;
        }
        end_run(buffer, &run);
        encode_u8(buffer, ENTRY_ELEMENT);
        map_encode_node(buffer, node);
    }
    end_run(buffer, &run);
}

static void encode_ranges(struct buffer *buffer, const struct map *map, const struct map *base)
{
    struct base_run run = {0};

    encode_u32(buffer, (uint32_t)map->range_count);
    for (size_t i = 0; i < map->range_count; i++) {
        const struct map_range *range = &map->ranges[i];
        const struct map_range *old = base == NULL ? NULL : map_range_of(base, range->span.first);

        if (old != NULL && map_range_equal(range, old)) {
            extend_run(buffer, &run, (size_t)(old - base->ranges));
            continue;
        }
        end_run(buffer, &run);
        encode_u8(buffer, ENTRY_ELEMENT);
        encode_range(buffer, range);
    }
    end_run(buffer, &run);
}

void map_encode_change(struct buffer *buffer, const struct map *map, const struct map *base)
{
    bool has_timeout = map->failure_timeout_ms != FAILURE_TIMEOUT_DEFAULT_MS;

    encode_u8(buffer, has_timeout ? FORMAT_WITH_TIMEOUT : FORMAT_FIRST);
    encode_u64(buffer, map->cluster_id);
    encode_u64(buffer, map->hash_secret);
    encode_u64(buffer, map->epoch);
    encode_u64(buffer, base == NULL ? 0 : base->epoch);
    encode_u64(buffer, map->manager_id);
    encode_u32(buffer, map->value_max_bytes);
    encode_u8(buffer, map->replicas);
    encode_u8(buffer, map->min_replicas);
    encode_u8(buffer, flag_if(map->elected, FLAG_ELECTED) |
                          flag_if(map->moves_pending, FLAG_MOVES_PENDING));
    encode_u16(buffer, map->next_number);
    if (has_timeout)
        encode_u32(buffer, map->failure_timeout_ms);
    encode_nodes(buffer, map, base);
    encode_ranges(buffer, map, base);
}

void map_encode(struct buffer *buffer, const struct map *map)
{
    map_encode_change(buffer, map, NULL);
}

struct list_form {
    size_t element_bytes;
    size_t count_max;
    void (*decode)(struct decoder *decoder, void *element);
    const void *base;
    size_t base_count;
};

static void *decode_list(struct decoder *decoder, const struct list_form *form, size_t *count)
{
    *count = decode_u32(decoder);
    if (!decoder_require(decoder, *count > 0 && *count <= form->count_max &&
                                      *count <= form->base_count + decoder->rest.length))
        return NULL;

    char *elements = memory_zeroed(*count, form->element_bytes);
    for (size_t done = 0; done < *count && !decoder->failed;) {
        if (decode_u8(decoder) == ENTRY_ELEMENT) {
            form->decode(decoder, elements + done++ * form->element_bytes);
            continue;
        }
        size_t first = decode_u32(decoder);
        size_t length = decode_u32(decoder);
        if (!decoder_require(decoder, first < form->base_count &&
                                          length <= form->base_count - first &&
                                          length <= *count - done))
            break;
        memcpy(elements + done * form->element_bytes,
               (const char *)form->base + first * form->element_bytes,
               length * form->element_bytes);
        done += length;
    }
    return elements;
}

static void decode_lists(struct decoder *decoder, struct map *map, const struct map *base)
{
    struct list_form nodes = {sizeof *map->nodes, MAP_NODES_MAX, decode_node, NULL, 0};
    struct list_form ranges = {sizeof *map->ranges, RANGES_MAX, decode_range, NULL, 0};

    if (base != NULL) {
        nodes.base = base->nodes;
        nodes.base_count = base->node_count;
        ranges.base = base->ranges;
        ranges.base_count = base->range_count;
    }
    map->nodes = decode_list(decoder, &nodes, &map->node_count);
    map->ranges = decode_list(decoder, &ranges, &map->range_count);
}

static bool decode_map(struct decoder *decoder, struct map *map, const struct map *base,
                       struct error *error)
{
    uint8_t format = decode_u8(decoder);

    if (format > FORMAT_WITH_TIMEOUT)
        return error_set(error, "the map has format %u, which needs a newer fawnd", format);
    map->cluster_id = decode_u64(decoder);
    map->hash_secret = decode_u64(decoder);
    map->epoch = decode_u64(decoder);
    uint64_t base_epoch = decode_u64(decoder);
    map->manager_id = decode_u64(decoder);
    map->value_max_bytes = decode_u32(decoder);
    map->replicas = decode_u8(decoder);
    map->min_replicas = decode_u8(decoder);
    uint8_t flags = decode_u8(decoder);
    map->elected = flags & FLAG_ELECTED;
    map->moves_pending = flags & FLAG_MOVES_PENDING;
    map->next_number = decode_u16(decoder);
    if (format == FORMAT_WITH_TIMEOUT) {
        map->failure_timeout_ms = decode_u32(decoder);
        decoder_require(decoder, map->failure_timeout_ms != FAILURE_TIMEOUT_DEFAULT_MS);
    }

    if (base_epoch != 0 &&
        (base == NULL || base->epoch != base_epoch || base->cluster_id != map->cluster_id))
        return error_set(error, "the map is a change to one that this node does not have");
    decode_lists(decoder, map, base_epoch == 0 ? NULL : base);
    if (format < FORMAT_FIRST || map->epoch > INT64_MAX || decoder->failed ||
        decoder_has_more(decoder))
        return error_set(error, "the map is cut short or malformed");
    return true;
}

const struct map *map_decode_change(struct slice bytes, const struct map *base, struct error *error)
{
    struct decoder decoder = {.rest = bytes};
    struct map *map = map_new();

    if (decode_map(&decoder, map, base, error) && map_check(map, error))
        return map;
    map_release(map);
    return NULL;
}

const struct map *map_decode(struct slice bytes, struct error *error)
{
    return map_decode_change(bytes, NULL, error);
}
