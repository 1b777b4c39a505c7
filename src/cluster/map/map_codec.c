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

void map_code_node(struct coder *coder, struct map_node *node)
{
    code_u64(coder, &node->id);
    code_u16(coder, &node->number);
    code_small(coder, &node->role, ROLE_BACK);
    CODE_FLAGS(coder, &node->durable, &node->down, &node->draining, &node->replaced);
    code_u64(coder, &node->capacity_bytes);
    CODE_TEXT(coder, node->zone);
    CODE_TEXT(coder, node->peer_address);
    CODE_TEXT(coder, node->client_address);
    coder_require(coder, node->id != 0);
}

static void code_node(struct coder *coder, void *element)
{
    map_code_node(coder, element);
}

static void code_numbers(struct coder *coder, uint16_t *numbers, uint8_t *count, uint8_t count_max)
{
    code_small(coder, count, count_max);
    for (size_t i = 0; i < *count; i++)
        code_u16(coder, &numbers[i]);
}

static void code_range(struct coder *coder, void *element)
{
    struct map_range *range = element;

    code_span(coder, &range->span);
    code_u64(coder, &range->version);
    code_u64(coder, &range->generation);
    code_u8(coder, &range->synced_count);
    code_u16(coder, &range->joiner);
    code_numbers(coder, range->members, &range->member_count, MAP_CHAIN_MAX);
    code_numbers(coder, range->targets, &range->target_count, MAP_REPLICAS_MAX);
}

/* All between the format and the lists. */
static void code_header(struct coder *coder, uint8_t format, struct map *map, uint64_t *base_epoch)
{
    code_u64(coder, &map->cluster_id);
    code_u64(coder, &map->hash_secret);
    code_u64(coder, &map->epoch);
    code_u64(coder, base_epoch);
    code_u64(coder, &map->manager_id);
    code_u32(coder, &map->value_max_bytes);
    code_u8(coder, &map->replicas);
    code_u8(coder, &map->min_replicas);
    CODE_FLAGS(coder, &map->elected, &map->moves_pending);
    code_u16(coder, &map->next_number);
    if (format == FORMAT_WITH_TIMEOUT) {
        code_u32(coder, &map->failure_timeout_ms);
        coder_require(coder, map->failure_timeout_ms != FAILURE_TIMEOUT_DEFAULT_MS);
    }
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
        code_node(ENCODER(buffer), (void *)node);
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
        code_range(ENCODER(buffer), (void *)range);
    }
    end_run(buffer, &run);
}

void map_encode_change(struct buffer *buffer, const struct map *map, const struct map *base)
{
    uint8_t format =
        map->failure_timeout_ms == FAILURE_TIMEOUT_DEFAULT_MS ? FORMAT_FIRST : FORMAT_WITH_TIMEOUT;
    uint64_t base_epoch = base == NULL ? 0 : base->epoch;

    encode_u8(buffer, format);
    code_header(ENCODER(buffer), format, (struct map *)map, &base_epoch);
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
    void (*code)(struct coder *coder, void *element);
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
            form->code(DECODER(decoder), elements + done++ * form->element_bytes);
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
    struct list_form nodes = {sizeof *map->nodes, MAP_NODES_MAX, code_node, base->nodes,
                              base->node_count};
    struct list_form ranges = {sizeof *map->ranges, RANGES_MAX, code_range, base->ranges,
                               base->range_count};

    map->nodes = decode_list(decoder, &nodes, &map->node_count);
    map->ranges = decode_list(decoder, &ranges, &map->range_count);
}

static bool decode_map(struct decoder *decoder, struct map *map, const struct map *base,
                       struct error *error)
{
    uint8_t format = decode_u8(decoder);
    uint64_t base_epoch = 0;

    if (format > FORMAT_WITH_TIMEOUT)
        return error_set(error, "the map has format %u, which needs a newer fawnd", format);
    code_header(DECODER(decoder), format, map, &base_epoch);
    if (base_epoch != 0 &&
        (base == NULL || base->epoch != base_epoch || base->cluster_id != map->cluster_id))
        return error_set(error, "the map is a change to one that this node does not have");
    decode_lists(decoder, map, base_epoch == 0 ? &(struct map){0} : base);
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
