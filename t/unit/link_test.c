/* Frames, and the fake network that carries them in other tests. */
#include <stdio.h>

#include "sim/fake_network.h"
#include "unit/unit.h"

enum {
    TYPE_TEXT = 1,
    TYPE_REJECTED,
    TYPE_HAND_OFF,
    TYPE_HANG_UP,
};

struct party {
    struct fake_endpoint endpoint;
    struct link *link;
    char heard[2048];
    char closed[100];
};

static struct fake_network *world;
static struct party client, server, heir;

static bool on_frame(struct link *link, uint8_t type, struct decoder *body)
{
    struct party *party = link->owner;

    if (type == TYPE_HAND_OFF)
        link_hand_off(link);
    if (type == TYPE_HANG_UP)
        link_close(link);
    strncat(party->heard, body->rest.bytes, body->rest.length);
    return type != TYPE_REJECTED;
}

static void on_closed(struct link *link, const char *reason)
{
    struct party *party = link->owner;

    (void)snprintf(party->closed, sizeof party->closed, "%s", reason);
}

static const struct link_handler handler = {on_frame, on_closed};

static void on_accept(struct fake_endpoint *endpoint, struct link *link)
{
    struct party *party = CONTAINER_OF(endpoint, struct party, endpoint);

    link->handler = &handler;
    link->owner = party;
    party->link = link;
}

static struct fake_endpoint *choose_heir(struct fake_endpoint *endpoint)
{
    (void)endpoint;
    return &heir.endpoint;
}

static void open_party(struct party *party, unsigned host, const char *address)
{
    *party = (struct party){
        .endpoint = {
            .host = host, .address = address, .accept = on_accept, .choose_heir = choose_heir}};
    fake_endpoint_open(&party->endpoint, world);
}

static void set_up_seeded(uint64_t seed)
{
    world = fake_network_new(seed);
    world->delay_max_us = 100;
    world->fragment_percent = 50;
    open_party(&client, 0, NULL);
    open_party(&server, 1, "server:1");
    open_party(&heir, 1, NULL);
    client.link = link_dial(&client.endpoint.network, "server:1", &handler, &client);
}

static void set_up(void)
{
    set_up_seeded(1);
}

static void tear_down(void)
{
    fake_network_free(world);
}

static void settle(void)
{
    while (fake_network_next_us(world) != FAKE_NETWORK_IDLE)
        (void)fake_network_run(world, fake_network_next_us(world));
}

static void say(struct party *party, uint8_t type, const char *text)
{
    buffer_append(link_begin(party->link, type), slice_of_string(text));
    link_end(party->link);
}

START_TEST(frames_arrive_whole_and_in_order)
{
    char expected[27] = "";

    for (int i = 0; i < 26; i++) {
        expected[i] = (char)('a' + i);
        say(&client, TYPE_TEXT, expected + i);
        say(&client, TYPE_TEXT, "");
        (void)fake_network_run(world, world->now_us + 10);
    }
    settle();
    say(&server, TYPE_TEXT, "back");
    settle();
    ck_assert_str_eq(server.heard, expected);
    ck_assert_str_eq(client.heard, "back");
}
END_TEST

START_TEST(no_frame_with_a_flipped_bit_is_delivered)
{
    for (int bit = 0; bit < 8 * (LINK_HEADER_BYTES + 3); bit++) {
        tear_down();
        set_up();
        say(&client, TYPE_TEXT, "abc");
        ((unsigned char *)client.link->output.memory)[bit / 8] ^= (unsigned char)(1 << bit % 8);
        say(&client, TYPE_TEXT, "and enough after it to fill out a length that has grown a little");
        settle();
        ck_assert_str_eq(server.heard, "");
        if (bit >= 32)
            ck_assert_str_eq(server.closed, "a frame failed its checksum");
    }
}
END_TEST

START_TEST(a_new_link_takes_only_short_frames)
{
    char text[LINK_GREETING_MAX_BYTES + 2] = "";

    memset(text, 'x', LINK_GREETING_MAX_BYTES + 1);
    say(&client, TYPE_TEXT, text + 1);
    say(&client, TYPE_TEXT, text);
    settle();
    ck_assert_str_eq(server.heard, text + 1);
    ck_assert_ptr_nonnull(strstr(server.closed, "too long a frame"));
    ck_assert_str_ne(client.closed, "");
}
END_TEST

START_TEST(a_rejected_frame_is_the_last)
{
    say(&client, TYPE_REJECTED, "a");
    say(&client, TYPE_TEXT, "b");
    settle();
    ck_assert_str_eq(server.heard, "a");
    ck_assert_str_eq(server.closed, "it sent a malformed frame");
}
END_TEST

START_TEST(an_owner_that_closes_hears_no_more)
{
    say(&client, TYPE_HANG_UP, "a");
    say(&client, TYPE_TEXT, "b");
    settle();
    ck_assert_str_eq(server.heard, "a");
    ck_assert_str_eq(server.closed, "");
    ck_assert_str_ne(client.closed, "");
}
END_TEST

START_TEST(a_link_is_handed_off_with_what_it_has_received)
{
    say(&client, TYPE_HAND_OFF, "a");
    say(&client, TYPE_TEXT, "b");
    settle();
    say(&heir, TYPE_TEXT, "c");
    settle();
    ck_assert_str_eq(server.heard, "a");
    ck_assert_str_eq(heir.heard, "b");
    ck_assert_str_eq(client.heard, "c");
}
END_TEST

START_TEST(a_dial_to_no_listener_is_refused)
{
    fake_endpoint_kill(&server.endpoint, false);
    settle();
    ck_assert_str_eq(client.closed, "Connection refused");
}
END_TEST

START_TEST(a_partition_holds_up_one_direction)
{
    settle();
    fake_network_block(world, 0, 1, true);
    say(&client, TYPE_TEXT, "a");
    say(&server, TYPE_TEXT, "b");
    settle();
    ck_assert_str_eq(server.heard, "");
    ck_assert_str_eq(client.heard, "b");
    fake_network_heal(world);
    settle();
    ck_assert_str_eq(server.heard, "a");
}
END_TEST

START_TEST(a_paused_endpoint_catches_up)
{
    fake_endpoint_pause(&server.endpoint, true);
    say(&client, TYPE_TEXT, "a");
    settle();
    ck_assert_ptr_null(server.link);
    fake_endpoint_pause(&server.endpoint, false);
    settle();
    ck_assert_str_eq(server.heard, "a");
}
END_TEST

START_TEST(a_broken_connection_loses_a_suffix)
{
    unsigned lengths_seen = 0;

    for (uint64_t seed = 0; seed < 300; seed++) {
        tear_down();
        set_up_seeded(seed);
        settle();
        say(&client, TYPE_TEXT, "a");
        say(&client, TYPE_TEXT, "b");
        fake_endpoint_flush(&client.endpoint);
        ck_assert(fake_network_break(world, 1));
        settle();
        ck_assert_mem_eq(server.heard, "ab", strlen(server.heard));
        ck_assert(client.closed[0] != '\0' && server.closed[0] != '\0');
        lengths_seen |= 1U << strlen(server.heard);
    }
    ck_assert_uint_eq(lengths_seen, 7);
}
END_TEST

START_TEST(a_silent_death_shows_only_on_sending)
{
    settle();
    fake_endpoint_kill(&server.endpoint, true);
    ck_assert_uint_eq(fake_endpoint_close(&server.endpoint), 1);
    settle();
    ck_assert_str_eq(client.closed, "");
    say(&client, TYPE_TEXT, "a");
    settle();
    ck_assert_str_eq(client.closed, "Connection reset by peer");
}
END_TEST

UNIT_SUITE(link, tests)
{
    tcase_add_checked_fixture(tests, set_up, tear_down);
    tcase_add_test(tests, frames_arrive_whole_and_in_order);
    tcase_add_test(tests, no_frame_with_a_flipped_bit_is_delivered);
    tcase_add_test(tests, a_new_link_takes_only_short_frames);
    tcase_add_test(tests, a_rejected_frame_is_the_last);
    tcase_add_test(tests, an_owner_that_closes_hears_no_more);
    tcase_add_test(tests, a_link_is_handed_off_with_what_it_has_received);
    tcase_add_test(tests, a_dial_to_no_listener_is_refused);
    tcase_add_test(tests, a_partition_holds_up_one_direction);
    tcase_add_test(tests, a_paused_endpoint_catches_up);
    tcase_add_test(tests, a_broken_connection_loses_a_suffix);
    tcase_add_test(tests, a_silent_death_shows_only_on_sending);
}
