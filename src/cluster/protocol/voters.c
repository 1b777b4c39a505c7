#include "cluster/protocol/voters.h"

#include <stdio.h>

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

/* The receiver sorts the list itself, and refuses an address that is there twice. */
static void code_list(struct coder *coder, struct voter_list *list)
{
    struct voter_list sent = *list;

    code_count(coder, sizeof(uint8_t), &sent.count, VOTERS_MAX);
    for (size_t i = 0; i < sent.count; i++) {
        CODE_TEXT(coder, sent.addresses[i]);
        if (coder->in != NULL)
            coder_require(coder, voter_list_add(list, sent.addresses[i]));
    }
}

static void code_report(struct coder *coder, struct voter_report *report)
{
    code_small(coder, &report->state, VOTER_VOTING);
    code_u64(coder, &report->cluster_id);
    CODE_TEXT(coder, report->address);
    code_list(coder, &report->list);
    code_list(coder, &report->members);
    code_u64(coder, &report->nonce);
    code_u64(coder, &report->generation);
    for (size_t i = 0; i < VOTERS_MAX; i++)
        code_u64(coder, &report->founders[i]);
    code_bool(coder, &report->leads);
    code_bool(coder, &report->wants_restart);
    code_bool(coder, &report->claims_turn);
    CODE_TEXT(coder, report->trouble.text);
}

void voter_report_send(struct link *link, const struct voter_report *report)
{
    code_report(ENCODER(link_begin(link, FRAME_VOTER_REPORT)), (struct voter_report *)report);
    link_end(link);
}

bool voter_report_decode(struct decoder *body, struct voter_report *report)
{
    *report = (struct voter_report){0};
    code_report(DECODER(body), report);
    return !body->failed;
}

void voter_view_code(struct coder *coder, struct voter_view *view)
{
    code_count(coder, sizeof(uint8_t), &view->count, VOTER_VIEW_MAX);
    for (size_t i = 0; i < view->count; i++) {
        struct voter_entry *entry = &view->entries[i];

        CODE_TEXT(coder, entry->address);
        code_small(coder, &entry->state, VOTER_VOTING);
        code_bool(coder, &entry->is_listed);
        code_bool(coder, &entry->is_member);
        code_bool(coder, &entry->leads);
        code_bool(coder, &entry->list_differs);
        code_bool(coder, &entry->wants_restart);
        code_bool(coder, &entry->refuses);
        CODE_TEXT(coder, entry->trouble.text);
    }
}
