#include <stdio.h>

#include "cli/help.h"
#include "cli/options/option.h"
#include "cli/subcommand_table.h"
#include "unit/unit.h"

enum { ARGUMENTS_MAX = 32 };

#define GIB (UINT64_C(1) << 30)

static struct options options;
static const struct server_config *const server = &options.server;
static const struct membership_config *const cluster = &options.server.node.membership;
static struct error error;
static char logged[4096];

static void record_line(struct log *log, enum log_level level, const char *line)
{
    size_t length = strlen(logged);

    (void)log;
    (void)level;
    (void)snprintf(logged + length, sizeof logged - length, "%s\n", line);
}

/* Arguments are separated by spaces. A '~' is a space within one. */
static bool parse(const char *line)
{
    static char words[1024];
    struct log log = {.write = record_line};
    char *argv[ARGUMENTS_MAX] = {0};
    int argc = 0;

    (void)snprintf(words, sizeof words, "fawnd%s%s", *line != '\0' ? " " : "", line);
    for (char *rest = words; rest != NULL; argc++) {
        argv[argc] = strsep(&rest, " ");
        for (char *tilde; (tilde = strchr(argv[argc], '~')) != NULL;)
            *tilde = ' ';
    }
    logged[0] = '\0';
    options_free(&options);
    return options_parse(&options, argc, argv, subcommands, &log, &error);
}

static void accept_line(const char *line)
{
    ck_assert_msg(parse(line), "%s: %s", line, error.text);
}

static const char *setting(const char *name)
{
    for (size_t i = 0; i < server->setting_count; i++) {
        if (strcmp(server->settings[i].name, name) == 0)
            return server->settings[i].value;
    }
    return "no such setting";
}

static void expect_listener(size_t index, const char *host, int32_t tcp_port, int32_t udp_port)
{
    ck_assert_str_eq(server->listeners[index].host, host);
    ck_assert_int_eq(server->listeners[index].tcp_port, tcp_port);
    ck_assert_int_eq(server->listeners[index].udp_port, udp_port);
}

START_TEST(defaults_are_a_cache_like_memcached)
{
    accept_line("");
    ck_assert_uint_eq(server->listener_count, 1);
    expect_listener(0, "", 11211, CONFIG_PORT_OFF);
    ck_assert_uint_eq(server->node.memory_bytes, 64 * MIB);
    ck_assert_uint_eq(cluster->value_max_bytes, MIB);
    ck_assert_uint_eq(server->request_timeout_ms, 5000);
    ck_assert_uint_eq(cluster->repair_delay_ms, 30000);
    ck_assert_uint_eq(server->scrub_period_ms, 7 * 86400 * 1000);
    ck_assert(server->node.evicts && server->allows_flush && server->allows_dump);
    ck_assert(server->allows_watch && server->uses_cas && server->refuses_when_full);
    ck_assert(!server->allows_shutdown && !server->counts_prefixes);
    ck_assert(server->data_dir == NULL && cluster->peer_address == NULL);
    ck_assert_str_eq(logged, "");
}

static const struct {
    const char *line, *name, *value;
} SETTINGS[] = {
    {"-m~128", "maxbytes", "134217728"},
    {"-m 64m", "maxbytes", "67108864"},
    {"--memory-limit=2GiB", "maxbytes", "2147483648"},
    {"-I~2m", "item_size_max", "2097152"},
    {"-I 1500", "item_size_max", "1500"},
    {"-c 1 -c 900", "maxconns", "900"},
    {"-M", "evictions", "off"},
    {"-vvv", "verbosity", "3"},
    {"-s x -a 0777", "umask", "777"},
    {"-s x -p 5", "tcpport", "0"},
    {"-U 5000", "tcpport", "5000"},
    {"-U 5000 -p 6000", "tcpport", "6000"},
    {"-p -1", "tcpport", "-1"},
    {"", "binding_protocol", "auto-negotiate"},
    {"-B binary", "binding_protocol", "binary"},
    {"-S", "binding_protocol", "binary"},
    {"-Y secrets", "auth_enabled_ascii", "yes"},
    {"-C", "cas_enabled", "no"},
    {"-D /", "stat_key_prefix", "/"},
    {"-o no_maxconns_fast", "maxconns_fast", "no"},
    {"-o no_maxconns_fast,maxconns_fast", "maxconns_fast", "yes"},
    {"-o~idle_timeout=7,~track_sizes", "idle_timeout", "7"},
    {"--extended=modern,track_sizes", "track_sizes", "yes"},
    {"-o ssl_min_version=3", "ssl_min_version", "tlsv1.3"},
    {"-o ssl_keyformat=2", "ssl_keyformat", "2"},
    {"-o ssl_keyformat=der", "ssl_keyformat", "2"},
    {"--request-timeout 0.25", "request_timeout", "0.25"},
    {"--request-timeout 250ms", "request_timeout", "0.25"},
    {"--repair-delay 1.5~Min", "repair_delay", "90"},
    {"--failure-timeout 1500", "failure_timeout_ms", "1500"},
    {"--failure-timeout 2s", "failure_timeout_ms", "2000"},
    {"--repair-delay 2h", "repair_delay", "7200"},
    {"--repair-delay 1e2", "repair_delay", "100"},
    {"-o idle_timeout=0.0001", "idle_timeout", "0.001"},
    {"", "scrub_days", "7"},
    {"--scrub-days 0", "scrub_days", "0"},
    {"--scrub-days 0.0001", "scrub_days", "0.0001"},
    {"-o scrub_days=12h", "scrub_days", "0.5"},
    {"--data-dir d --store-size 2", "store_size", "2097152"},
    {"--data-dir d --store-size 1.5g", "store_size", "1610612736"},
    {"--data-dir d --store-size .5G", "store_size", "536870912"},
    {"--data-dir d --store-size 2GB", "store_size", "2147483648"},
    {"--data-dir d --store-size 2Gi", "store_size", "2147483648"},
    {"--data-dir d --store-size 2~g", "store_size", "2147483648"},
    {"-o ext_path=f:1.5G", "store_size", "1610612736"},
    {"--data-dir d -m 4x -m 100", "maxbytes", "104857600"},
    {"-m 1987.25", "maxbytes", "2083520512"},
    {"-m \u201c100\u201d", "maxbytes", "104857600"},
    {"-o no_io_uring=true", "no_io_uring", "yes"},
    {"-o drop_privileges,no_drop_privileges", "drop_privileges", "no"},
    {"-I 1.5m", "item_size_max", "1572864"},
    {"--data-dir a~b%", "data_dir", "a%20b%25"},
    {"-o data_dir=d,store_size=3g", "store_size", "3221225472"},
    {"--data-dir d --sync always", "sync", "always"},
    {"-o no_io_uring", "no_io_uring", "yes"},
    {"-o peer_listen=h:1,join=a:1,[::1]:2,zone=z --join c:3", "join", "a:1,[::1]:2,c:3"},
    {"-o peer_listen=h:1,join=a:1,b:2,zone=z", "zone", "z"},
    {"-o peer_listen=h:1,voters=c:1,B:1 --voters a:1", "voters", "c:1,B:1,a:1"},
    {"--peer-listen h:1 --etcd http://user:password@h:2", "etcd_enabled", "yes"},
};

START_TEST(options_show_in_the_settings)
{
    accept_line(SETTINGS[_i].line);
    ck_assert_str_eq(setting(SETTINGS[_i].name), SETTINGS[_i].value);
}

static const struct {
    const char *line, *message;
} REFUSALS[] = {
    {"--frobnicate=1", "unknown option '--frobnicate'; see fawnd --help-all"},
    {"-v status", "a subcommand comes before its options: fawnd status ..."},
    {"-vq", "unknown option '-q'"},
    {"-o modern,frobnicate=1", "unknown option '-o frobnicate'"},
    {"-o port=1", "unknown option '-o port'"},
    {"-o", "-o: needs a value"},
    {"-p", "-p: needs a value: PORT"},
    {"--data-dir", "--data-dir: needs a value: DIR"},
    {"--data-dir=", "--data-dir: needs a value: DIR"},
    {"-o idle_timeout", "-o idle_timeout: needs a value"},
    {"--daemon=1", "-d: takes no value"},
    {"-o no_io_uring=0", "--no-io-uring: takes no value"},
    {"-p 65536", "-p: '65536' is not a port"},
    {"-p x80", "-p: 'x80' is not a port"},
    {"--replicas 2x", "--replicas: '2x' is not a number"},
    {"-o ssl_verify_mode=yes", "'yes' is not one of 0|1|2|3"},
    {"-t 0", "-t: '0' is not a number from 1 to 256"},
    {"-c -1", "-c: '-1' is not a number"},
    {"-c 18446744073709551617", "is not a number"},
    {"-m lots", "-m: 'lots' is not a size from 1m to 1p"},
    {"-m 17592186044480", "is not a size"},
    {"-I 1000", "-I: '1000' is not a size from 1k to 1g"},
    {"-I 33m", "-I may be at most half of -m"},
    {"-a -1", "-a: '-1' is not an octal mode"},
    {"-f big", "-f: 'big' is not a number"},
    {"-B text", "-B: 'text' is not one of auto|ascii|binary"},
    {"--request-timeout 0", "'0' is not a number of seconds from 0.001 to 86400"},
    {"--failure-timeout 2", "is not a number of milliseconds from 400 to 60000"},
    {"--repair-delay nan", "is not a number of seconds"},
    {"--repair-delay 5x", "is not a number of seconds"},
    {"--scrub-days -1", "--scrub-days: '-1' is not a number of days from 0 to 3650"},
    {"--scrub-days 1e300", "is not a number of days"},
    {"--store-size 1,5g", "--store-size: '1,5g' is not a size from 1m to 1024p"},
    {"--store-size 1.5", "--store-size: '1.5' is not a size"},
    {"--data-dir d -m 4,096", "-m is not a plain size"},
    {"--peer-listen a:1 -m 2gigs", "-m is not a plain size"},
    {"--store-size 1.5.2g", "is not a size"},
    {"--store-size 1.5e999", "is not a size"},
    {"--store-size 16384.5p", "is not a size"},
    {"--replicas 8", "--replicas: '8' is not a number from 1 to 7"},
    {"--zone 0123456789012345678901234567890123456789012345678901234567890123", "longer than 63"},
    {"-p 0", "no way to connect"},
    {"-l a:65536", "-l a:65536: the port is not"},
    {"-l a,notls:", "an address is empty"},
    {"-l ,", "-l: needs an address"},
    {"--listen=", "-l: needs an address"},
    {"--peer-listen a:0", "give a host and a port"},
    {"--data-dir \"\"", "there is nothing between the quotes"},
    {"--data-dir \u201c/a", "the closing quote of"},
    {"--data-dir ${HOME/a", "starts with neither $NAME nor ${NAME}"},
    {"-e $NO_SUCH_VARIABLE/a", "-e: $NO_SUCH_VARIABLE is not set"},
    {"-l a~b", "separate addresses with commas"},
    {"-l [::1", "']' is missing"},
    {"-l [::1]x", "may follow the ']'"},
    {"-l mtls:a", "need -Z"},
    {"-l proto[proxy]:a", "the protocol is not one of"},
    {"-Y f -l proto[binary]:a", "cannot log in with -Y"},
    {"-Y f -B binary", "-Y works only with -B ascii"},
    {"-S -B ascii", "-S works only with -B binary"},
    {"-S -U 5000", "UDP has no login"},
    {"-Y f -U 5000", "UDP has no login"},
    {"-S -Y f", "cannot be combined"},
    {"-Z", "-Z needs a certificate"},
    {"-Z -o ssl_chain_cert=c -s x", "-Z needs a TCP port"},
    {"-o drop_privileges", "no system call filter"},
    {"-o ext_path=/a/b", "is not a file and a size"},
    {"--store-size 1g", "--store-size needs --data-dir"},
    {"--sync always", "--sync always needs --data-dir"},
    {"--join a:1", "--join needs --peer-listen"},
    {"--voters a:1,b:1,c:1", "--voters needs --peer-listen"},
    {"--peer-listen a:1 --voters a:1,b:1", "--voters: it takes three or five"},
    {"--peer-listen a:1 --voters a:1,b:1,c:1 --join b:1", "takes the place of --join"},
    {"--peer-listen a:1 --voters a:1,b:1,c:1 --etcd http://c:1", "takes the place of --etcd"},
    {"--peer-listen a:1 --etcd-binary /bin/etcd", "--etcd-binary needs --voters"},
    {"--etcd http://a:1", "--etcd needs --peer-listen"},
    {"--peer-listen a:1 -o etcd_user=u", "need --etcd"},
    {"--role back", "--role back needs --peer-listen"},
    {"--peer-advertise a:1", "--peer-advertise needs --peer-listen"},
    {"--min-replicas 2", "--min-replicas needs --peer-listen"},
    {"--peer-listen a:1 --min-replicas 4", "--min-replicas 4 is more than --replicas 3"},
    {"--peer-listen a", "--peer-listen 'a': give a host and a port"},
    {"--peer-listen 0.0.0.0:1", "add --peer-advertise"},
    {"--peer-listen a:1 --peer-advertise [::]:1", "peers cannot dial a wildcard"},
    {"--peer-listen a:1 --join b:1,c", "--join 'c': give a host and a port"},
    {"--peer-listen a:1 --join b:1 --etcd http://c:1", "cannot be combined"},
};

START_TEST(a_mistake_is_refused_by_its_cause)
{
    char line[256];

    (void)snprintf(line, sizeof line, "-o modern %s", REFUSALS[_i].line);
    ck_assert_msg(!parse(line), "accepted %s", line);
    ck_assert_msg(strstr(error.text, REFUSALS[_i].message), "%s: %s", line, error.text);
    ck_assert_str_eq(logged, "");
}

static const struct {
    const char *line, *name, *value, *warning;
} DOUBTS[] = {
    {"-p 80x", "tcpport", "80", "-p: reading '80x' as 80\n"},
    {"-a 999", "umask", "0", "-a: reading '999' as 0\n"},
    {"-m 4,096", "maxbytes", "4194304", "-m: reading '4,096' as 4\n"},
    {"-I 2048xk", "item_size_max", "2097152", "-I: reading '2048xk' as 2048k\n"},
    {"-t 300", "num_threads", "256", "-t: reading '300' as 256\n"},
    {"-b -1", "tcp_backlog", "2147483647", "-b: reading '-1' as 2147483647\n"},
    {"-o idle_timeout=50d", "idle_timeout", "3888000", "reading '50d' as 3888000\n"},
    {"-o track_sizes=0", "track_sizes", "yes", "-o track_sizes: ignoring '=0', as memcached does"},
    {"--zone \u201ca\u201d", "zone", "\u201ca\u201d", "are part of the name"},
    {"--data-dir /a/$B", "data_dir", "/a/$B", "the $ in /a/$B is part of the name"},
    {"-v \u2014data-dir /a", "data_dir", "NULL", "it starts with a typographic dash"},
};

START_TEST(a_doubtful_value_is_taken_with_a_warning)
{
    accept_line(DOUBTS[_i].line);
    ck_assert_str_eq(setting(DOUBTS[_i].name), DOUBTS[_i].value);
    ck_assert_msg(strstr(logged, DOUBTS[_i].warning), "%s: %s", DOUBTS[_i].line, logged);
}

START_TEST(an_empty_address_is_skipped)
{
    accept_line("-l ,a,,b:0;c:-1,");
    ck_assert_uint_eq(server->listener_count, 3);
    expect_listener(0, "a", 11211, CONFIG_PORT_OFF);
    expect_listener(1, "b", CONFIG_PORT_ANY, CONFIG_PORT_OFF);
    expect_listener(2, "c", CONFIG_PORT_ANY, CONFIG_PORT_OFF);
}

START_TEST(each_address_is_a_listener)
{
    accept_line("-p 1 -U 2 -l a,~b:3 -l ::1,[::2]:4,[::3],*:5");
    ck_assert_uint_eq(server->listener_count, 6);
    expect_listener(0, "a", 1, 2);
    expect_listener(1, "b", 3, 3);
    expect_listener(2, "::1", 1, 2);
    expect_listener(3, "::2", 4, 4);
    expect_listener(4, "::3", 1, 2);
    expect_listener(5, "", 5, 5);
}

START_TEST(a_listener_has_its_own_protocol_and_tls)
{
    accept_line(
        "-Z -o ssl_chain_cert=c -B ascii -l a,notls:b:2,mtls:proto[binary]:tag_x_:tagger:3");
    expect_listener(1, "b", 2, CONFIG_PORT_OFF);
    expect_listener(2, "tagger", 3, CONFIG_PORT_OFF);
    ck_assert_int_eq(server->listeners[0].tls, LISTENER_TLS);
    ck_assert_int_eq(server->listeners[1].tls, LISTENER_PLAIN);
    ck_assert_int_eq(server->listeners[2].tls, LISTENER_TLS_MUTUAL);
    ck_assert_int_eq(server->listeners[1].protocol, PROTOCOL_TEXT);
    ck_assert_int_eq(server->listeners[2].protocol, PROTOCOL_BINARY);
}

START_TEST(no_listener_escapes_the_login)
{
    accept_line("-Y f -l a,proto[negotiating]:b");
    ck_assert_int_eq(server->listeners[0].protocol, PROTOCOL_TEXT);
    ck_assert_int_eq(server->listeners[1].protocol, PROTOCOL_TEXT);
}

START_TEST(files_of_memcached_become_a_data_directory)
{
    accept_line("-e/state/file -o ext_path=/a/ext:64G,ext_path=/b/ext:1G");
    ck_assert_str_eq(server->data_dir, "/a/ext.fawnd");
    ck_assert_uint_eq(server->node.disk_bytes, 64 * GIB);

    accept_line("-e/state/file -m 100");
    ck_assert_str_eq(server->data_dir, "/state/file.fawnd");
    ck_assert_uint_eq(server->node.disk_bytes, 100 * MIB);

    accept_line("-o ext_path=/a/ext:64G:default --data-dir d --store-size 1g");
    ck_assert_str_eq(server->data_dir, "d");
    ck_assert_uint_eq(server->node.disk_bytes, GIB);
}

START_TEST(peers_dial_the_advertised_address)
{
    accept_line("--peer-listen a:1");
    ck_assert_str_eq(cluster->peer_address, "a:1");
    accept_line("--peer-listen 0.0.0.0:1 --peer-advertise b:2 --role back -p 0");
    ck_assert_str_eq(cluster->peer_address, "b:2");
    ck_assert_int_eq(cluster->role, ROLE_BACK);
    ck_assert_uint_eq(server->listener_count, 0);
}

START_TEST(what_has_no_effect_is_reported)
{
    accept_line("-C -f 1.132 -o modern -o slab_reassign,lru_maintainer,slab_automove");
    ck_assert_str_eq(logged, "ignoring -f, -o modern, -o slab_reassign, -o slab_automove, "
                             "-o lru_maintainer: fawnd has no slabs or LRU to tune\n");
    accept_line("memcached -m 5");
    ck_assert_str_eq(logged, "ignoring 'memcached', which is neither an option nor a subcommand\n");
    ck_assert_uint_eq(server->node.memory_bytes, 5 * MIB);
    accept_line("-o ssl_verify_mode=2");
    ck_assert_str_eq(logged, "connections are not encrypted: the ssl_ options need -Z\n");
    accept_line("-m 100000g");
    ck_assert_ptr_nonnull(strstr(logged, "-m is more than this machine's "));
}

static bool same_name(const char *a, const char *b)
{
    return a != NULL && b != NULL && strcmp(a, b) == 0;
}

START_TEST(the_table_names_nothing_twice)
{
    for (const struct option_row *a = option_rows; a < option_rows + option_row_count; a++) {
        for (const struct option_row *b = option_rows; b < a; b++) {
            ck_assert_msg(a->letter == 0 || a->letter != b->letter, "-%c", a->letter);
            ck_assert_msg(!same_name(a->name, b->name), "%s", a->name);
            ck_assert_msg(!same_name(a->setting, b->setting), "%s", a->setting);
        }
    }
}

START_TEST(every_bound_fits_its_member)
{
    for (const struct option_row *row = option_rows; row < option_rows + option_row_count; row++) {
        if (row->width > 0 && row->width < sizeof row->most)
            ck_assert_msg(row->most >> (8 * row->width) == 0, "%s", row->name);
    }
}

START_TEST(help_fits_a_terminal)
{
    struct buffer text = {0};
    size_t column = 0;

    help_all_options(&text);
    for (size_t i = 0; subcommands[i] != NULL; i++)
        help_subcommand(&text, subcommands[i]);
    ck_assert_ptr_nonnull(text.memory);
    for (size_t i = 0; i < buffer_length(&text); i++) {
        column = buffer_slice(&text).bytes[i] == '\n' ? 0 : column + 1;
        ck_assert_uint_le(column, 100);
    }
    buffer_free(&text);
}

UNIT_SUITE(options, tests)
{
    tcase_add_test(tests, defaults_are_a_cache_like_memcached);
    tcase_add_loop_test(tests, options_show_in_the_settings, 0, COUNT_OF(SETTINGS));
    tcase_add_loop_test(tests, a_mistake_is_refused_by_its_cause, 0, COUNT_OF(REFUSALS));
    tcase_add_loop_test(tests, a_doubtful_value_is_taken_with_a_warning, 0, COUNT_OF(DOUBTS));
    tcase_add_test(tests, an_empty_address_is_skipped);
    tcase_add_test(tests, each_address_is_a_listener);
    tcase_add_test(tests, a_listener_has_its_own_protocol_and_tls);
    tcase_add_test(tests, no_listener_escapes_the_login);
    tcase_add_test(tests, files_of_memcached_become_a_data_directory);
    tcase_add_test(tests, peers_dial_the_advertised_address);
    tcase_add_test(tests, what_has_no_effect_is_reported);
    tcase_add_test(tests, the_table_names_nothing_twice);
    tcase_add_test(tests, every_bound_fits_its_member);
    tcase_add_test(tests, help_fits_a_terminal);
}
