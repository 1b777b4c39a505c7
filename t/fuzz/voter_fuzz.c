/* What a voter reads: the value of --voters, etcd's output, and other nodes' reports and views. Any
 * reports that decode must lead to a decision, and a list must read back as itself. */
#include "base/memory.h"
#include "voter/addresses.h"
#include "voter/etcd_output.h"
#include "voter/peers.h"

static void read_text(struct slice input)
{
    char *text = memory_zeroed(input.length + 1, 1);
    struct voter_list list;
    struct voter_list again;
    struct voter_address address;
    struct error error;

    slice_write(text, input);
    (void)etcd_output_read_version(input);
    (void)etcd_output_read_line(input, &error);
    (void)voter_address_of_url(text, &address);
    (void)voter_canonical(text);
    if (voter_list_parse(text, &list, &error) && input.length < sizeof error.text / 2) {
        bool is_read = voter_list_parse(voter_list_format(&list).text, &again, &error);

        assert(is_read && voter_list_equals(&list, &again));
        is_read = voter_address_of_url(voter_url(list.addresses[0], ETCD_RAFT_PORT).text, &address);
        assert(is_read && strcmp(address.text, list.addresses[0]) == 0);
    }
    free(text);
}

static void explain(const struct voter_view *view)
{
    struct voter_tally tally = voter_view_tally(view);
    struct error words;

    assert(tally.spare <= tally.voting && tally.voting <= tally.members);
    (void)voter_view_find_mismatch(view, &words);
    for (size_t i = 0; i < view->count; i++)
        (void)voter_entry_find_trouble(&view->entries[i], &words);
}

static void read_reports(struct decoder body)
{
    static struct voter_peers peers;
    static struct voter_view view;
    static const struct voter_list list = {3, {"a", "b", "c"}};
    struct voter_report *own = &peers.entries[0].report;
    struct voter_report report;

    peers.count = 0;
    voter_peers_update(&peers, &list, NULL);
    for (size_t i = 0; i < peers.count && voter_report_decode(&body, &report); i++) {
        peers.entries[i].report = report;
        voter_peers_update(&peers, &list, NULL);
    }
    own->list = list;
    own->state = (uint8_t)max_u64(own->state, VOTER_EMPTY);
    memcpy(own->address, "a", sizeof "a");

    struct voter_decision decision = voter_decide(&(struct voter_facts){
        own, &peers, own->nonce, own->nonce, own->nonce, (unsigned)own->cluster_id});
    assert(own->state == VOTER_EMPTY ||
           (decision.action != VOTER_FOUND && decision.action != VOTER_JOIN));
    voter_peers_describe(&peers, &list, &view);
    explain(&view);
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    static struct voter_view view;
    struct decoder body = {.rest = {(const char *)data, size}};

    read_text(body.rest);
    read_reports(body);
    voter_view_decode(&body, &view);
    if (!body.failed)
        explain(&view);
    return 0;
}
