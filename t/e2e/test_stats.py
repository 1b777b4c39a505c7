"""stats, discovery, and the commands that tune a server."""
import re
import socket

import pytest

from harness import Op, Status, Text, packet, wait_equal, wait_for
from harness.lab import MEMCACHED_TOOL, ROOT


def binary_stats(client, group=""):
    client.send(packet(Op.STAT, group, opaque=7))
    stats = {}
    while (response := client.read_response()).key:
        assert (response.op, response.status, response.opaque) == (Op.STAT, Status.OK, 7)
        stats[response.key.decode()] = response.value.decode()
    assert (response.status, response.value) == (Status.OK, b"")
    return stats


def discover(client):
    """The version, and the set of nodes."""
    header = client.call("config get cluster")
    size = int(re.fullmatch(rb"CONFIG cluster 0 (\d+)", header).group(1))
    version, nodes, rest = client.read(size).decode().split("\n")
    assert (rest, client.read(7)) == ("", b"\r\nEND\r\n")
    return int(version), set(nodes.split(" "))


def as_discovered(nodes):
    return {f"{node.host}|{node.host}|{node.port}" for node in nodes}


@pytest.mark.parametrize("group", ["", "settings", "items", "slabs"])
def test_each_group_has_the_names_of_memcached(server, oracle, key, group):
    for each in server, oracle:
        each.text().set(key, "v")
    expected = wait_for(lambda: {name for name in oracle.stats(group)
                                 if not re.match(r"(items:)?(?!1:)\d+:", name)}, "its names")
    wait_equal(lambda: expected - set(server.stats(group)), set())
    wait_equal(lambda: set(binary_stats(server.binary(), group)) ^ set(server.stats(group)), set())


def test_every_value_is_one_that_an_exporter_can_parse(server, key):
    client = server.text()
    client.set(key, "v")
    stats = client.stats()
    assert stats.pop("version") == "1.6.45" and stats.pop("libevent")
    assert all(re.fullmatch(r"\d+\.\d{6}", stats.pop(f"rusage_{who}"))
               for who in ("user", "system"))
    assert not [name for name in stats if ":" in name]
    for group in stats, client.stats("items"), client.stats("slabs"):
        assert not [name for name, value in group.items() if not isinstance(value, int)]
    settings = client.stats("settings")
    assert all(len(str(value).split()) == 1 for value in settings.values())
    assert {settings[name] for name in ("lru_crawler", "lru_maintainer_thread")} <= {"yes", "no"}


def test_the_manual_explains_every_stat(server):
    manual = (ROOT / "doc" / "stats.md").read_text()
    names = [*server.stats(), *server.stats("cluster")]
    assert not [name for name in names if f"`{name}`" not in manual]


def count_changes(server, script, names):
    client = server.text()
    before = client.stats()
    client.send(f"{script}|mn|".replace("|", "\r\n"))
    while client.read_line() != b"MN":
        continue
    after = client.stats()
    return {name: after[name] - before[name] for name in names}


def test_requests_are_counted_as_by_memcached(server, oracle, key):
    names = [name for name in oracle.stats()
             if re.match(r"(cmd|get|delete|incr|decr|cas|touch|store)_|total_items", name)]

    def changes(script):
        return [count_changes(each, script.replace("K", key), names) for each in (server, oracle)]

    ours, theirs = changes("set K 0 0 1|1|get K K. K|add K 0 0 1|x|cas K 0 0 1 0|x|"
                           "cas K. 0 0 1 1|x|touch K 900|touch K. 900|gat 900 K K.|mg K v|me K.")
    assert ours == theirs
    # Now and then memcached counts a number that it changes as a new item.
    ours, theirs = changes("incr K 1|incr K. 1|decr K 1|decr K. 1")
    assert ours == {**theirs, "total_items": 0}
    ours, theirs = changes(f"delete K|delete K|set K 0 0 2000000|{'x' * 2000000}")
    assert ours == theirs


@pytest.mark.threaded
def test_counts_are_summed_over_threads_and_can_be_reset(deploy):
    cluster = deploy()
    first = cluster.text()
    clients = [cluster.text() for _ in range(4)]
    for number, client in enumerate(clients):
        client.set(number, "v")
    wait_equal(lambda: first.stats()["cmd_set"], 4)
    expected = dict(cmd_set=0, total_items=0, total_connections=0, curr_items=4, curr_connections=5,
                    bytes_read=len("stats\r\n"), bytes_written=len("RESET\r\n"))

    def after_a_reset():
        assert first.call("stats reset") == b"RESET"
        return {name: value for name, value in first.stats().items() if name in expected}

    # Another thread counts the bytes of a reply only after it has sent them.
    wait_equal(after_a_reset, expected)


def test_items_count_once_for_the_cluster(deploy):
    cluster = deploy()
    client = cluster.text()
    assert client.stats("items") == {}
    assert client.stats("slabs") == {"active_slabs": 0, "total_malloced": 0}
    client.set_many({number: "x" * 100 for number in range(500)})
    assert client.call("delete 0") == b"DELETED"
    for node in cluster.nodes:
        stats = wait_for(lambda: (seen := node.stats())["ranges_uncounted"] == 0 and seen,
                         "every range to be counted")
        assert stats["curr_items"] == 499
        assert 499 * 100 <= stats["bytes"] <= 499 * 200
        wait_equal(lambda: node.stats()["local_items"], 0 if node.role == "front" else 499)
    wait_equal(lambda: client.stats("items").get("items:1:number"), 499)
    wait_equal(lambda: client.stats("slabs").get("1:used_chunks"), 499)


def test_stats_answer_while_the_data_is_out_of_reach(lab):
    cluster = lab.cluster("--request-timeout", "0.3", backs=1)
    cluster.backs[0].kill()
    assert cluster.stats()["ranges_uncounted"] == cluster.stats("cluster")["ranges"] > 0


def test_a_back_node_answers_only_stats_and_version(lab):
    client = lab.cluster(backs=1).backs[0].text()
    assert client.call("version") == b"VERSION 1.6.45"
    assert client.stats("cluster")["role"] == "back"
    for command in ("get k", "flush_all", "cache_memlimit 9", "lru_crawler metadump all", "watch",
                    "config get cluster"):
        assert client.call(command) == b"SERVER_ERROR this is a back node: connect to a front"
    assert client.call("stats cachedump 1 0") == b"CLIENT_ERROR stats cachedump not allowed"


@pytest.mark.threaded
def test_conns_lists_the_listener_and_every_connection(lab):
    node = lab.node(durable=False)
    clients = [node.text() for _ in range(300)]
    for client in clients:
        client.call("version")
    stats = clients[0].stats("conns")
    sockets = {value: name.split(":")[0] for name, value in stats.items() if name.endswith(":addr")}
    assert stats[sockets[f"tcp:{node.address}"] + ":state"] == "conn_listening"
    for client in clients:
        fd = sockets["tcp:%s:%d" % client.socket.getsockname()]
        assert stats[f"{fd}:listen_addr"] == f"tcp:{node.address}"


def test_sizes_is_a_histogram_once_enabled(deploy):
    client = deploy("-I", "2m").text()
    assert client.stats("sizes") == {"sizes_status": "disabled"}
    client.set_many({"a": "x" * 31, "b": "", "c": "x" * 32, "d": "x" * (1 << 20)})
    assert client.call("stats sizes_enable") == b"STAT sizes_status enabled"
    assert client.stats("sizes") == {"32": 2, "64": 1, str((1 << 20) + 32768): 1}


def test_detail_counts_by_prefix(lab):
    node = lab.node("-D", "/", durable=False)
    client = node.text()
    client.set_many({"a/1": "v", "a/2": "v", "plain": "v"})
    client.get_many(["a/1", "a/3", "b/1"])
    client.call("delete a/1")
    assert client.call("stats detail off") == b"OK"
    client.set("c/1", "v")
    dump = "PREFIX a get 2 hit 1 set 2 del 1\r\nPREFIX b get 1 hit 0 set 0 del 0\r\nEND\r\n"
    client.expect("stats detail dump\r\n", dump)
    assert binary_stats(node.binary(), "detail dump") == {"detailed": dump}
    client.expect("stats reset\r\nstats detail dump\r\n", "RESET\r\nEND\r\n")


def test_verbosity_and_the_memory_limit_change_the_settings(deploy):
    cluster = deploy()
    client = cluster.text()
    client.expect("verbosity 1\r\ncache_memlimit 100 noreply\r\n", "OK\r\n")
    assert client.stats("settings")["verbosity"] == 1
    wait_equal(lambda: client.stats("settings")["maxbytes"], 100 << 20)
    wait_for(lambda: all(node.stats()["limit_maxbytes"] == 100 << 20 for node in cluster.nodes),
             "the limit to reach every node")


def test_other_commands_are_answered_as_by_memcached(server, lab):
    commands = """stats foo|stats detail|stats detail x|stats extstore|stats cachedump
        |stats cachedump 1|stats cachedump x 0|stats cachedump 1 -1|stats cachedump 63 0
        |stats cachedump 64 0|verbosity 0|verbosity x|verbosity 0 noreply|cache_memlimit 7
        |cache_memlimit x|cache_memlimit 1000000001|shutdown|refresh_certs|misbehave|watch x
        |config get x|lru_crawler|lru_crawler x|lru_crawler metadump|lru_crawler metadump 0
        |lru_crawler metadump 1,64|lru_crawler metadump all x|lru_crawler crawl 999
        |lru_crawler tocrawl 5|lru_crawler tocrawl x|lru_crawler sleep 5
        |lru_crawler sleep 1000001|lru|lru x
        |lru tune 10 20 0.1 2.0|lru tune 50 40 0.1 2|lru tune 10 20 0 2|lru tune x 1 1 1
        |lru mode flat|lru mode x|lru temp_ttl -1|lru temp_ttl x|slabs|slabs x|slabs reassign 1 2
        |slabs reassign 1 1|slabs reassign 100 2|slabs reassign x 1|slabs reassign 1
        |slabs automove 2|slabs automove 3|slabs automove x|slabs automove 1 noreply
        |slabs automove ratio 0.5|slabs automove ratio x|extstore item_size 5|extstore x 5"""
    ours, theirs = server.text(), lab.memcached().text()

    def answer_at_rest(request):
        theirs.send(request + "mn\r\n")
        reply = b"".join(iter(theirs.reader.readline, b"MN\r\n"))
        return not reply.startswith(b"BUSY") and [reply]

    for command in commands.split("|"):
        request = command.strip() + "\r\n"
        ours.expect(request, *wait_for(lambda: answer_at_rest(request), "memcached's threads"))
    # memcached says OK to these only if its crawler thread happens to be at rest.
    for command in "crawl all", "disable", "enable":
        ours.expect(f"lru_crawler {command}\r\n", b"OK\r\n")


@pytest.mark.parametrize("group", ["foo", "detail", "detail off", "cachedump 1 0"])
def test_odd_binary_stats_are_answered_as_by_memcached(server, oracle, group):
    assert server.binary().call(Op.STAT, group) == oracle.binary().call(Op.STAT, group)


def test_stats_over_udp(lab):
    port = lab.port()
    node = lab.node("-U", port, durable=False)
    with Text(socket.socket(type=socket.SOCK_DGRAM)) as client:
        client.socket.connect((node.host, port))
        for command, start in (b"stats slabs", b"STAT active_slabs"), (b"watch", b"CLIENT_ERROR"):
            client.send(b"\0\1\0\0\0\1\0\0" + command + b"\r\n")
            assert client.socket.recv(2000)[8:].startswith(start)


def test_memcached_tool_shows_slabs_stats_and_settings(server, lab, key):
    server.text().set(key, "v")
    for mode, line in [("display", r"^ +1 +[\d.]+[BK] +0s +\d+ +[1-9]\d* "),
                       ("stats", r"curr_items +[1-9]"), ("settings", r"maxconns +1024")]:
        wait_for(lambda: re.search(line, lab.run(MEMCACHED_TOOL, server.address, mode).stdout,
                                   re.M), f"{line!r} in its {mode}")


def test_discovery_names_the_nodes_that_serve_clients(server):
    wait_equal(lambda: discover(server.text())[1], as_discovered(server.fronts))


def test_discovery_follows_nodes_as_they_come_and_go(lab):
    cluster = lab.cluster(both=1)
    client = cluster.text()
    versions = [discover(client)[0]]

    def wait_for_nodes(nodes):
        wait_for(lambda: discover(client)[1] == as_discovered(nodes), "the nodes to be listed")
        versions.append(discover(client)[0])

    front = cluster.add("front")
    wait_for_nodes(cluster.nodes)
    front.kill()
    wait_for_nodes([cluster.front])
    assert versions[0] < versions[1] < versions[2]
