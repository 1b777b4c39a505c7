/* The list of warnings, and the names that they use. */
#include <stdarg.h>
#include <stdio.h>

#include "base/memory.h"
#include "cluster/health/health.h"

const char *warning_kind_name(enum warning_kind kind)
{
    static const char *const names[WARNING_KINDS] = {
        [WARNING_NOT_JOINED] = "not_joined",       [WARNING_NODE_DOWN] = "node_down",
        [WARNING_UNREACHABLE] = "unreachable",     [WARNING_STORE_IMPAIRED] = "store_impaired",
        [WARNING_CHAIN_STUCK] = "chain_stuck",     [WARNING_NO_ROOM] = "no_room",
        [WARNING_OVER_LIMIT] = "over_limit",       [WARNING_EVICTING] = "evicting",
        [WARNING_NEARLY_FULL] = "nearly_full",     [WARNING_DISK_SHORT] = "disk_short",
        [WARNING_SCRUB_DAMAGE] = "scrub_damage",   [WARNING_TOO_FEW_NODES] = "too_few_nodes",
        [WARNING_OLD_SECRET] = "old_secret",       [WARNING_ETCD] = "etcd",
        [WARNING_VOTER_DOWN] = "voter_down",       [WARNING_VOTERS_DIFFER] = "voters_differ",
        [WARNING_NO_MANAGER] = "no_manager",       [WARNING_SINGLE_MANAGER] = "single_manager",
        [WARNING_UNEQUAL_SIZES] = "unequal_sizes",
    };

    assert(names[kind] != NULL);
    return names[kind];
}

void health_warn(struct health *health, enum warning_kind kind, const char *format, ...)
{
    struct warning warning = {.kind = kind};
    va_list arguments;

    va_start(arguments, format);
    (void)vsnprintf(warning.words.text, sizeof warning.words.text, format, arguments);
    va_end(arguments);
    health->warnings = memory_resize(health->warnings, health->warning_count + 1, sizeof warning);
    health->warnings[health->warning_count++] = warning;
}

const struct warning *health_find_warning(const struct health *health, enum warning_kind kind)
{
    for (size_t i = 0; i < health->warning_count; i++)
        if (health->warnings[i].kind == kind)
            return &health->warnings[i];
    return NULL;
}

const char *health_name_asked(const struct admin_reply *reply)
{
    const struct map_node *node =
        reply->map == NULL ? NULL : map_node_by_id(reply->map, reply->viewpoint.node_id);

    return node == NULL || node->peer_address[0] == '\0' ? "this node" : node->peer_address;
}
