#include "cluster/protocol/voters.h"

#include <stdio.h>

#include "cluster/map/map_codec.h"
#include "cluster/protocol/message.h"

int voter_list_find(const struct voter_list *list, const char *address)
{
    for (size_t i = 0; i < list->count; i++)
        if (strcmp(list->addresses[i], address) == 0)
            return (int)i;
    return -1;
}

bool voter_list_equals(const struct voter_list *a, const struct voter_list *b)
{
    for (size_t i = 0; i < a->count; i++)
        if (voter_list_find(b, a->addresses[i]) < 0)
            return false;
    return a->count == b->count;
}

bool voter_list_add(struct voter_list *list, const char *address)
{
    size_t at = list->count;

    if (at == VOTERS_MAX || voter_list_find(list, address) >= 0)
        return false;
    for (; at > 0 && strcmp(list->addresses[at - 1], address) > 0; at--)
        memcpy(list->addresses[at], list->addresses[at - 1], LINK_ADDRESS_BYTES);
    (void)snprintf(list->addresses[at], LINK_ADDRESS_BYTES, "%s", address);
    list->count++;
    return true;
}

struct error voter_list_format(const struct voter_list *list)
{
    struct buffer text = {0};
    struct error result = {""};

    for (size_t i = 0; i < list->count; i++)
        buffer_printf(&text, "%s%s", i > 0 ? "," : "", list->addresses[i]);
    if (list->count > 0)
        error_set(&result, "%.*s", (int)buffer_length(&text), text.memory);
    buffer_free(&text);
    return result;
}

struct voter_tally voter_view_tally(const struct voter_view *view)
{
    struct voter_tally tally = {0};

    for (size_t i = 0; i < view->count; i++) {
        tally.members += view->entries[i].is_member;
        tally.voting += view->entries[i].is_member && view->entries[i].state == VOTER_VOTING;
    }
    tally.needed = voter_majority(tally.members);
    tally.spare = tally.voting > tally.needed ? tally.voting - tally.needed : 0;
    return tally;
}

bool voter_entry_find_trouble(const struct voter_entry *entry, struct error *words)
{
    const char *cause = entry->trouble.text[0] != '\0' ? entry->trouble.text : "it is starting";

    if (entry->state != VOTER_VOTING)
        error_set(words, "voter %s is %s (%s)", entry->address,
                  entry->state == VOTER_UNREACHABLE ? "out of reach" : "not voting", cause);
    return entry->state != VOTER_VOTING;
}

bool voter_view_find_mismatch(const struct voter_view *view, struct error *words)
{
    struct voter_list members = {0};
    const struct voter_entry *odd = NULL;
    bool lists_members = true;

    for (size_t i = 0; i < view->count; i++) {
        const struct voter_entry *entry = &view->entries[i];

        if (entry->is_member)
            (void)voter_list_add(&members, entry->address);
        lists_members &= entry->is_listed || !entry->is_member;
        odd = entry->list_differs ? entry : odd;
    }
    if (!lists_members)
        error_set(words,
                  "the --voters lists differ: the voters are %s, which is not this node's list; "
                  "restart each node with the list that you want",
                  voter_list_format(&members).text);
    else if (odd != NULL)
        error_set(words,
                  "the --voters lists differ: %s has another than this node; restart each node "
                  "with the list that you want",
                  odd->address);
    return !lists_members || odd != NULL;
}

const char *voter_state_name(enum voter_state state)
{
    static const char *const names[] = {"unreachable", "unlisted", "empty", "stalled", "voting"};

    return names[state];
}

static void encode_list(struct buffer *body, const struct voter_list *list)
{
    encode_u8(body, (uint8_t)list->count);
    for (size_t i = 0; i < list->count; i++)
        encode_text(body, list->addresses[i]);
}

static void decode_list(struct decoder *body, struct voter_list *list)
{
    char address[LINK_ADDRESS_BYTES];

    list->count = 0;
    for (size_t count = decode_u8(body); count > 0 && !body->failed; count--) {
        decode_text(body, address, sizeof address);
        decoder_require(body, !body->failed && voter_list_add(list, address));
    }
}

static uint8_t decode_state(struct decoder *body)
{
    uint8_t state = decode_u8(body);

    return decoder_require(body, state <= VOTER_VOTING) ? state : VOTER_UNREACHABLE;
}

void voter_report_send(struct link *link, const struct voter_report *report)
{
    struct buffer *body = link_begin(link, FRAME_VOTER_REPORT);

    encode_u8(body, report->state);
    encode_u64(body, report->cluster_id);
    encode_text(body, report->address);
    encode_list(body, &report->list);
    encode_list(body, &report->members);
    encode_u64(body, report->nonce);
    encode_u64(body, report->generation);
    for (size_t i = 0; i < VOTERS_MAX; i++)
        encode_u64(body, report->founders[i]);
    encode_u8(body, report->leads);
    encode_u8(body, report->wants_restart);
    encode_u8(body, report->claims_turn);
    encode_text(body, report->trouble.text);
    link_end(link);
}

bool voter_report_decode(struct decoder *body, struct voter_report *report)
{
    report->state = decode_state(body);
    report->cluster_id = decode_u64(body);
    decode_text(body, report->address, sizeof report->address);
    decode_list(body, &report->list);
    decode_list(body, &report->members);
    report->nonce = decode_u64(body);
    report->generation = decode_u64(body);
    for (size_t i = 0; i < VOTERS_MAX; i++)
        report->founders[i] = decode_u64(body);
    report->leads = decode_u8(body) != 0;
    report->wants_restart = decode_u8(body) != 0;
    report->claims_turn = decode_u8(body) != 0;
    report->refuses = false;
    decode_text(body, report->trouble.text, sizeof report->trouble.text);
    return !body->failed;
}

void voter_view_encode(struct buffer *body, const struct voter_view *view)
{
    encode_u8(body, (uint8_t)view->count);
    for (size_t i = 0; i < view->count; i++) {
        const struct voter_entry *entry = &view->entries[i];

        encode_text(body, entry->address);
        encode_u8(body, entry->state);
        encode_u8(body, entry->is_listed);
        encode_u8(body, entry->is_member);
        encode_u8(body, entry->leads);
        encode_u8(body, entry->list_differs);
        encode_u8(body, entry->wants_restart);
        encode_u8(body, entry->refuses);
        encode_text(body, entry->trouble.text);
    }
}

void voter_view_decode(struct decoder *body, struct voter_view *view)
{
    size_t count = decode_u8(body);

    view->count = decoder_require(body, count <= VOTER_VIEW_MAX) ? count : 0;
    for (size_t i = 0; i < view->count; i++) {
        struct voter_entry *entry = &view->entries[i];

        decode_text(body, entry->address, sizeof entry->address);
        entry->state = decode_state(body);
        entry->is_listed = decode_u8(body) != 0;
        entry->is_member = decode_u8(body) != 0;
        entry->leads = decode_u8(body) != 0;
        entry->list_differs = decode_u8(body) != 0;
        entry->wants_restart = decode_u8(body) != 0;
        entry->refuses = decode_u8(body) != 0;
        decode_text(body, entry->trouble.text, sizeof entry->trouble.text);
    }
}
