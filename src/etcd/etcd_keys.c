#include "etcd/etcd_keys.h"

#include "cluster/map/map_codec.h"

enum { REVISION_UNKNOWN = -1 }; /* which no key ever has */

static json_t *make_key(const char *cluster_name, const char *leaf)
{
    struct buffer path = {0};

    buffer_printf(&path, "/fawnd/%s/%s", cluster_name, leaf);
    json_t *key = etcd_bytes(buffer_slice(&path));
    buffer_free(&path);
    return key;
}

bool etcd_keys_open(struct etcd_keys *keys, const struct etcd_config *config, struct error *error)
{
    const char *name = config->cluster_name;

    if (name[0] == '\0' || strlen(name) > ETCD_NAME_MAX_BYTES || strchr(name, '/') != NULL)
        return error_set(error, "--cluster-name takes 1 to %d bytes, with no slash",
                         ETCD_NAME_MAX_BYTES);
    keys->client = etcd_client_open(&config->access, error);
    keys->map_key = make_key(name, "map");
    keys->manager_key = make_key(name, "manager");
    keys->own_address = etcd_bytes(slice_of_string(config->peer_address));
    keys->map_revision = REVISION_UNKNOWN;
    return keys->client != NULL;
}

void etcd_keys_close(struct etcd_keys *keys)
{
    etcd_client_free(keys->client);
    json_decref(keys->map_key);
    json_decref(keys->manager_key);
    json_decref(keys->own_address);
    json_decref(keys->manager_address);
    map_release(keys->map);
}

static json_t *equals(json_t *key, const char *target, const char *field, int64_t value)
{
    return json_pack("{s:O, s:s, s:s, s:o}", "key", key, "result", "EQUAL", "target", target, field,
                     etcd_number(value));
}

static json_t *map_is_unchanged(const struct etcd_keys *keys)
{
    return equals(keys->map_key, "MOD", "mod_revision", keys->map_revision);
}

static json_t *get(json_t *key)
{
    return json_pack("{s:{s:O}}", "request_range", "key", key);
}

/* The key and value that a transaction's operation at `position` has read, or NULL. */
static const json_t *entry_at(const json_t *reply, size_t position)
{
    const json_t *response = json_array_get(json_object_get(reply, "responses"), position);

    return json_array_get(json_object_get(json_object_get(response, "response_range"), "kvs"), 0);
}

static bool has_succeeded(const json_t *reply)
{
    return json_is_true(json_object_get(reply, "succeeded"));
}

static bool take_map(struct etcd_keys *keys, const json_t *entry, struct error *error)
{
    struct buffer bytes = {0};
    const struct map *map = NULL;

    if (entry != NULL) {
        if (etcd_decode_bytes(json_object_get(entry, "value"), &bytes))
            map = map_decode(buffer_slice(&bytes), error);
        else
            error_set(error, "it is not base64");
        buffer_free(&bytes);
        if (map == NULL)
            return error_wrap(error, "cannot use what etcd holds under this --cluster-name");
    }
    map_release(keys->map);
    keys->map = map;
    keys->map_revision = etcd_get_number(entry, "mod_revision");
    return true;
}

/* The map may be large, so it is sent only if it has changed. */
bool etcd_keys_read(struct etcd_keys *keys, struct error *error)
{
    json_t *request =
        json_pack("{s:[o], s:[o], s:[o,o]}", "compare", map_is_unchanged(keys), "success",
                  get(keys->manager_key), "failure", get(keys->manager_key), get(keys->map_key));
    json_t *reply = etcd_call(keys->client, "/v3/kv/txn", request, error);
    bool read = reply != NULL;

    if (read &&
        json_array_size(json_object_get(reply, "responses")) != (has_succeeded(reply) ? 1 : 2))
        read = error_set(error, "etcd's reply to a read lacks the keys");
    if (read) {
        keys->manager_revision = etcd_get_number(entry_at(reply, 0), "mod_revision");
        json_decref(keys->manager_address);
        keys->manager_address = json_incref(json_object_get(entry_at(reply, 0), "value"));
        keys->manager_lease = etcd_get_number(entry_at(reply, 0), "lease");
        read = has_succeeded(reply) || take_map(keys, entry_at(reply, 1), error);
    }
    json_decref(reply);
    return read;
}

/* A read would pass where etcd is out of space, or the user may not write. So this is a write, on
 * a condition that never holds: etcd weighs both before it looks at the condition. */
bool etcd_keys_check(struct etcd_keys *keys, struct error *error)
{
    json_t *request =
        json_pack("{s:[o], s:[{s:{s:O, s:O}}]}", "compare",
                  equals(keys->manager_key, "MOD", "mod_revision", REVISION_UNKNOWN), "success",
                  "request_put", "key", keys->manager_key, "value", keys->own_address);
    json_t *reply = etcd_call(keys->client, "/v3/kv/txn", request, error);
    bool is_answered = reply != NULL;

    json_decref(reply);
    return is_answered;
}

bool etcd_keys_campaign(struct etcd_keys *keys, struct error *error)
{
    json_t *reply = etcd_call(keys->client, "/v3/lease/grant",
                              json_pack("{s:o}", "TTL", etcd_number(ETCD_LEASE_SECONDS)), error);

    if (reply == NULL)
        return false;
    keys->own_lease = etcd_get_number(reply, "ID");
    json_decref(reply);
    if (keys->own_lease == 0)
        return error_set(error, "etcd granted no lease");

    json_t *request =
        json_pack("{s:[o], s:[{s:{s:O, s:O, s:o}}]}", "compare",
                  equals(keys->manager_key, "MOD", "mod_revision", keys->manager_revision),
                  "success", "request_put", "key", keys->manager_key, "value", keys->own_address,
                  "lease", etcd_number(keys->own_lease));
    reply = etcd_call(keys->client, "/v3/kv/txn", request, error);
    if (reply == NULL)
        return false;
    json_decref(reply);
    /* An etcd that was restored from a backup uses revisions a second time. */
    keys->map_revision = REVISION_UNKNOWN;
    return etcd_keys_read(keys, error);
}

bool etcd_keys_name_manager(const struct etcd_keys *keys, const char *address)
{
    json_t *encoded = etcd_bytes(slice_of_string(address));
    bool is_same = json_equal(encoded, keys->manager_address);

    json_decref(encoded);
    return is_same;
}

void etcd_keys_get_manager(const struct etcd_keys *keys, char address[LINK_ADDRESS_BYTES])
{
    struct buffer bytes = {0};

    address[0] = '\0';
    if (etcd_decode_bytes(keys->manager_address, &bytes) &&
        buffer_length(&bytes) < LINK_ADDRESS_BYTES)
        *slice_write(address, buffer_slice(&bytes)) = '\0';
    buffer_free(&bytes);
}

bool etcd_keys_renew(struct etcd_keys *keys, bool *renewed, struct error *error)
{
    json_t *reply = etcd_call(keys->client, "/v3/lease/keepalive",
                              json_pack("{s:o}", "ID", etcd_number(keys->own_lease)), error);

    if (reply == NULL)
        return false;
    *renewed = etcd_get_number(json_object_get(reply, "result"), "TTL") > 0;
    json_decref(reply);
    return true;
}

void etcd_keys_resign(struct etcd_keys *keys)
{
    struct error ignored;

    if (keys->own_lease != 0)
        json_decref(etcd_call(keys->client, "/v3/lease/revoke",
                              json_pack("{s:o}", "ID", etcd_number(keys->own_lease)), &ignored));
    keys->own_lease = 0;
}

/* Comparing the lease is not for safety. It spares the cluster the decisions of a manager that the
 * nodes no longer report to. */
bool etcd_keys_swap(struct etcd_keys *keys, const struct map *next, bool *swapped,
                    struct error *error)
{
    struct buffer bytes = {0};

    map_encode(&bytes, next);
    json_t *request =
        json_pack("{s:[o,o], s:[{s:{s:O, s:o}}]}", "compare", map_is_unchanged(keys),
                  equals(keys->manager_key, "LEASE", "lease", keys->own_lease), "success",
                  "request_put", "key", keys->map_key, "value", etcd_bytes(buffer_slice(&bytes)));
    buffer_free(&bytes);

    json_t *reply = etcd_call(keys->client, "/v3/kv/txn", request, error);
    if (reply == NULL)
        return false;
    *swapped = has_succeeded(reply);
    if (*swapped) {
        map_assign(&keys->map, next);
        keys->map_revision = etcd_get_number(json_object_get(reply, "header"), "revision");
    }
    json_decref(reply);
    return true;
}
