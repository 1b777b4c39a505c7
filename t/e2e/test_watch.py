"""The live log of the watch command."""
import re

import pytest

from harness import Op, wait_for

WATCHERS_MAX = 20


def watch(server, *topics):
    client = server.text()
    assert client.call("watch", *topics) == b"OK"
    return client


def next_event(watcher, **wanted):
    """The fields of the next line that has the wanted ones."""
    while True:
        line = watcher.reader.readline().decode()
        assert re.fullmatch(r"ts=\d+\.\d+ gid=\d+( \w+=\S+)+\n|skipped=\d+\n", line), line
        event = dict(field.split("=") for field in line.split())
        if wanted.items() <= event.items():
            return event


def next_events(watcher, count, *names):
    events = [next_event(watcher) for _ in range(count)]
    return [tuple(event[name] for name in names) for event in events]


@pytest.mark.threaded
def test_each_topic_has_its_own_events(server, key):
    fetchers, mutations = watch(server), watch(server, "mutations")
    deletions = watch(server, "deletions", "evictions")
    client = server.text()
    client.get(key)
    client.set(key, "value", ttl=100)
    client.store("add", key, "other")
    client.get(key)
    client.call("delete", key + "absent")
    client.call("md", key)

    assert next_events(fetchers, 2, "type", "key", "status", "size") == [
        ("item_get", key, "not_found", "0"), ("item_get", key, "found", "5")]
    assert next_events(mutations, 2, "type", "key", "cmd", "status", "size") == [
        ("item_store", key, "set", "stored", "5"), ("item_store", key, "add", "not_stored", "5")]
    assert next_events(deletions, 1, "type", "key", "cmd") == [("deleted", key, "md")]


def test_a_key_cannot_forge_a_line(server):
    watcher = watch(server, "fetchers")
    server.binary().call(Op.GET, b"a\nts=1 b")
    assert next_event(watcher)["key"] == "a%0Ats%3D1%20b"


def test_connections_are_reported(server):
    watcher = watch(server, "connevents")
    client = server.text()
    host, port = client.socket.getsockname()
    client.close()
    opened, closed = (next_event(watcher, rport=str(port)) for _ in range(2))
    assert (opened["type"], opened["rip"], opened["transport"]) == ("conn_new", host, "tcp")
    assert (closed["type"], closed["reason"], closed["cfd"]) == ("conn_close", "normal",
                                                                 opened["cfd"])


@pytest.mark.threaded
def test_evictions_are_reported_and_counted(lab):
    node = lab.lone("-m", 16, durable=False)
    watcher, client = watch(node, "evictions"), node.text()
    client.set_many({number: b"x" * 50000 for number in range(600)}, batch=10)
    event = next_event(watcher, type="eviction", ttl="-1", size="50000", fetch="no")
    assert client.get(event["key"]) is None
    wait_for(lambda: (stats := client.stats())["evictions"] == 600 - stats["curr_items"],
             "every item to be counted as held or as evicted")


@pytest.mark.threaded
def test_a_watcher_that_does_not_read_loses_lines_and_delays_nobody(lab):
    node = lab.node("-o", "watcher_logbuf_size=4", durable=False)
    watcher, client = watch(node), node.text()
    client.get_many([b"%s%d" % (b"\xff" * 240, number) for number in range(20000)])
    stats = wait_for(lambda: (seen := client.stats())["log_watcher_sent"]
                     + seen["log_watcher_skipped"] == 20000 and seen, "every line to be counted")
    assert stats["log_watcher_skipped"] > 0

    sent = skipped = 0
    while sent + skipped < 20000:
        event = next_event(watcher)
        sent += "gid" in event
        skipped += int(event.get("skipped", 0))
    assert (sent, skipped) == (stats["log_watcher_sent"], stats["log_watcher_skipped"])


def test_watchers_are_limited_and_leave_when_they_close(lab):
    node = lab.node(durable=False)
    watchers = [watch(node) for _ in range(WATCHERS_MAX)]
    client = node.text()
    assert client.call("watch") == b"ERROR too many watchers"
    watchers[0].close()
    wait_for(lambda: client.stats()["log_watchers"] == WATCHERS_MAX - 1, "a watcher to leave")
    assert client.call("watch") == b"OK"
