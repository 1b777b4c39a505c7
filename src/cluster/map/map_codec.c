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

#define NOT_IN_BASE SIZE_MAX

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

/* Each of these two returns where the base has the very same element, or NOT_IN_BASE. */

static size_t find_node(const struct map *base, const void *element)
{
    const struct map_node *node = element;
    const struct map_node *old = map_node_by_number(base, node->number);

    return old != NULL && map_node_equal(node, old) ? (size_t)(old - base->nodes) : NOT_IN_BASE;
}

static size_t find_range(const struct map *base, const void *element)
{
    const struct map_range *range = element;
    const struct map_range *old = map_range_of(base, range->span.first);

    return map_range_equal(range, old) ? (size_t)(old - base->ranges) : NOT_IN_BASE;
}

static const struct list_form {
    size_t element_bytes;
    size_t count_max;
    void (*code)(struct coder *coder, void *element);
    size_t (*find)(const struct map *base, const void *element);
} NODES = {sizeof(struct map_node), MAP_NODES_MAX, code_node, find_node},
  RANGES = {sizeof(struct map_range), RANGES_MAX, code_range, find_range};

static void encode_list(struct buffer *buffer, const struct list_form *form, void *elements,
                        size_t count, const struct map *base)
{
    encode_u32(buffer, (uint32_t)count);
    for (size_t done = 0, length; done < count; done += length) {
        char *element = (char *)elements + done * form->element_bytes;
        size_t first = base == NULL ? NOT_IN_BASE : form->find(base, element);

        length = 1;
        encode_u8(buffer, first == NOT_IN_BASE ? ENTRY_ELEMENT : ENTRY_RUN);
        if (first == NOT_IN_BASE) {
            form->code(ENCODER(buffer), element);
            continue;
        }
        while (done + length < count &&
               form->find(base, element + length * form->element_bytes) == first + length)
            length++;
        encode_u32(buffer, (uint32_t)first);
        encode_u32(buffer, (uint32_t)length);
    }
}

void map_encode_change(struct buffer *buffer, const struct map *map, const struct map *base)
{
    uint8_t format =
        map->failure_timeout_ms == FAILURE_TIMEOUT_DEFAULT_MS ? FORMAT_FIRST : FORMAT_WITH_TIMEOUT;
    uint64_t base_epoch = base == NULL ? 0 : base->epoch;

    encode_u8(buffer, format);
    code_header(ENCODER(buffer), format, (struct map *)map, &base_epoch);
    encode_list(buffer, &NODES, map->nodes, map->node_count, base);
    encode_list(buffer, &RANGES, map->ranges, map->range_count, base);
}

void map_encode(struct buffer *buffer, const struct map *map)
{
    map_encode_change(buffer, map, NULL);
}

static void *decode_list(struct decoder *decoder, const struct list_form *form, size_t *count,
                         const void *base, size_t base_count)
{
    *count = decode_u32(decoder);
    if (!decoder_require(decoder, *count > 0 && *count <= form->count_max &&
                                      *count <= base_count + decoder->rest.length))
        return NULL;

    char *elements = memory_zeroed(*count, form->element_bytes);
    for (size_t done = 0; done < *count && !decoder->failed;) {
        if (decode_u8(decoder) == ENTRY_ELEMENT) {
            form->code(DECODER(decoder), elements + done++ * form->element_bytes);
            continue;
        }
        size_t first = decode_u32(decoder);
        size_t length = decode_u32(decoder);
        if (!decoder_require(decoder, first < base_count && length <= base_count - first &&
                                          length <= *count - done))
            break;
        memcpy(elements + done * form->element_bytes,
               (const char *)base + first * form->element_bytes, length * form->element_bytes);
        done += length;
    }
    return elements;
}

static bool decode_map(struct decoder *decoder, struct map *map, const struct map *base,
                       struct error *error)
{
    static const struct map empty;
    uint8_t format = decode_u8(decoder);
    uint64_t base_epoch = 0;

    if (format > FORMAT_WITH_TIMEOUT)
        return error_set(error, "the map has format %u, which needs a newer fawnd", format);
    code_header(DECODER(decoder), format, map, &base_epoch);
    if (base_epoch != 0 &&
        (base == NULL || base->epoch != base_epoch || base->cluster_id != map->cluster_id))
        return error_set(error, "the map is a change to one that this node does not have");
    base = base_epoch == 0 ? &empty : base;
    map->nodes = decode_list(decoder, &NODES, &map->node_count, base->nodes, base->node_count);
    map->ranges = decode_list(decoder, &RANGES, &map->range_count, base->ranges, base->range_count);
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
