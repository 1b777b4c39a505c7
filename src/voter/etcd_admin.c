#include "voter/etcd_admin.h"

#include "voter/addresses.h"

/* Several times the largest map that etcd takes. */
enum { TIDY_AT_BYTES = 32 << 20 };

static bool call(struct etcd_client *client, const char *path, json_t *request, struct error *error)
{
    json_t *reply = etcd_call(client, path, request, error);
    bool is_answered = reply != NULL;

    json_decref(reply);
    return is_answered;
}

static bool read_address(const json_t *member, struct voter_address *address)
{
    const char *url = json_string_value(json_array_get(json_object_get(member, "peerURLs"), 0));

    return url != NULL && voter_address_of_url(url, address);
}

static bool take_members(json_t *reply, struct voter_list *list, struct error *error)
{
    const json_t *members = json_object_get(reply, "members");
    struct voter_address address;

    if (reply == NULL)
        return false;
    list->count = 0;
    for (size_t i = 0; i < json_array_size(members); i++)
        if (read_address(json_array_get(members, i), &address))
            (void)voter_list_add(list, address.text);
    json_decref(reply);
    return list->count > 0 || error_set(error, "etcd names no members");
}

static json_t *list_members(struct etcd_client *client, struct error *error)
{
    return etcd_call(client, "/v3/cluster/member/list", json_object(), error);
}

bool etcd_admin_status(struct etcd_client *client, struct etcd_status *status, struct error *error)
{
    if (!call(client, "/v3/kv/range", json_pack("{s:o}", "key", etcd_bytes(SLICE("/"))), error))
        return false;

    json_t *reply = etcd_call(client, "/v3/maintenance/status", json_object(), error);
    const json_t *header = json_object_get(reply, "header");
    if (reply == NULL)
        return false;
    status->leads =
        json_equal(json_object_get(reply, "leader"), json_object_get(header, "member_id"));
    status->has_alarm = json_array_size(json_object_get(reply, "errors")) > 0;
    status->revision = etcd_get_number(header, "revision");
    status->file_bytes = etcd_get_number(reply, "dbSize");
    json_decref(reply);
    return take_members(list_members(client, error), &status->members, error);
}

bool etcd_admin_add(struct etcd_client *client, const char *address, struct voter_list *members,
                    struct error *error)
{
    json_t *request = json_pack("{s:[s]}", "peerURLs", voter_url(address, ETCD_RAFT_PORT).text);

    return take_members(etcd_call(client, "/v3/cluster/member/add", request, error), members,
                        error);
}

/* Makes a call whose one argument, `field`, is the id of the member at that address. */
static bool call_about(struct etcd_client *client, const char *path, const char *field,
                       const char *address, struct error *error)
{
    json_t *reply = list_members(client, error);
    const json_t *members = json_object_get(reply, "members");
    json_t *request = NULL;
    struct voter_address found;

    if (reply == NULL)
        return false;
    for (size_t i = 0; i < json_array_size(members) && request == NULL; i++)
        if (read_address(json_array_get(members, i), &found) && strcmp(found.text, address) == 0)
            request = json_pack("{s:O}", field, json_object_get(json_array_get(members, i), "ID"));
    json_decref(reply);
    return request != NULL ? call(client, path, request, error)
                           : error_set(error, "%s is no member of etcd", address);
}

bool etcd_admin_remove(struct etcd_client *client, const char *address, struct error *error)
{
    return call_about(client, "/v3/cluster/member/remove", "ID", address, error);
}

bool etcd_admin_hand_over(struct etcd_client *client, const char *address, struct error *error)
{
    return call_about(client, "/v3/maintenance/transfer-leadership", "targetID", address, error);
}

bool etcd_status_needs_tidying(const struct etcd_status *status)
{
    return status->has_alarm || status->file_bytes >= TIDY_AT_BYTES;
}

static bool clear_alarms(struct etcd_client *client, struct error *error)
{
    static const char path[] = "/v3/maintenance/alarm";
    json_t *reply = etcd_call(client, path, json_pack("{s:s}", "action", "GET"), error);
    const json_t *alarms = json_object_get(reply, "alarms");
    bool is_done = reply != NULL;

    for (size_t i = 0; i < json_array_size(alarms) && is_done; i++)
        is_done =
            call(client, path,
                 json_pack("{s:s, s:s, s:O*}", "action", "DEACTIVATE", "alarm", "NOSPACE",
                           "memberID", json_object_get(json_array_get(alarms, i), "memberID")),
                 error);
    json_decref(reply);
    return is_done;
}

/* The compaction fails harmlessly if another voter has just asked for the same. */
bool etcd_admin_tidy(struct etcd_client *client, const struct etcd_status *status,
                     struct error *error)
{
    (void)call(client, "/v3/kv/compaction",
               json_pack("{s:o, s:b}", "revision", etcd_number(status->revision), "physical", 1),
               error);
    return call(client, "/v3/maintenance/defragment", json_object(), error) &&
           clear_alarms(client, error);
}
