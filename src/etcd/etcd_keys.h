/* A cluster's two keys in etcd: reading them, winning the manager's and swapping the map. Every
 * call blocks; one that fails may or may not have been carried out, so read again. */
#pragma once

#include "etcd/etcd_client.h"

enum {
    ETCD_LEASE_SECONDS = 2, /* the shortest that etcd grants */
    ETCD_NAME_MAX_BYTES = 128,
};

struct etcd_keys {
    struct etcd_client *client;
    json_t *map_key;
    json_t *manager_key;
    json_t *own_address;
    int64_t own_lease; /* or 0 */

    /* As last read. */
    const struct map *map; /* or NULL */
    int64_t map_revision;
    int64_t manager_revision; /* 0 if there is no such key */
    json_t *manager_address;
    int64_t manager_lease;
};

/* Takes a zeroed struct. Close it whatever the result. */
bool etcd_keys_open(struct etcd_keys *keys, const struct etcd_config *config, struct error *error);
void etcd_keys_close(struct etcd_keys *keys);

bool etcd_keys_read(struct etcd_keys *keys, struct error *error);

/* Whether etcd would take a map from this node. Changes nothing. */
bool etcd_keys_check(struct etcd_keys *keys, struct error *error);

/* Takes the manager's key if it is still as last read, and reads both. */
bool etcd_keys_campaign(struct etcd_keys *keys, struct error *error);

/* Whether the manager's key, as last read, has this address. */
bool etcd_keys_name_manager(const struct etcd_keys *keys, const char *address);

/* The address in that key, or an empty text. */
void etcd_keys_get_manager(const struct etcd_keys *keys, char address[LINK_ADDRESS_BYTES]);

/* Renews the lease. `*renewed` is false if it had run out. */
bool etcd_keys_renew(struct etcd_keys *keys, bool *renewed, struct error *error);

/* Gives up the lease. If that fails, it soon runs out. */
void etcd_keys_resign(struct etcd_keys *keys);

/* Writes the map if both keys are still as last read. */
bool etcd_keys_swap(struct etcd_keys *keys, const struct map *next, bool *swapped,
                    struct error *error);

static inline bool etcd_keys_leads(const struct etcd_keys *keys)
{
    return keys->own_lease != 0 && keys->manager_lease == keys->own_lease;
}
