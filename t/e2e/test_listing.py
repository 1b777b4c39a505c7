"""Listing the keys: lru_crawler metadump and mgdump, and stats cachedump."""
import base64
import json
import re
import socket
import time
import urllib.parse

import pytest

from harness import Op, Status, wait_for
from harness.lab import MEMCACHED_TOOL

LONG_KEY_COUNT = 20000
AWKWARD_KEY = b"two words\r\nEND\r\n\x00\xff%"


def read_until(client, end):
    lines = []
    while (line := client.reader.readline()) != end:
        assert line.endswith(b"\n"), f"closed after {line!r}"
        lines.append(line)
    return lines


def parse_metadump(lines):
    """(key, its other fields) for each line."""
    assert not any(line.endswith(b"\r\n") for line in lines), lines[-1]
    entries = [dict(field.split("=") for field in line.decode().split()) for line in lines]
    return [(urllib.parse.unquote_to_bytes(entry.pop("key")), entry) for entry in entries]


def metadump(client, classes="all"):
    client.send_line("lru_crawler metadump", classes)
    return parse_metadump(read_until(client, b"END\r\n"))


def fill(client, count):
    keys = [b"%08d" % number for number in range(count)]
    client.set_many(dict.fromkeys(keys, "v"), batch=1000)
    return keys


def test_metadump_describes_each_live_item(server, key):
    client, deadline = server.text(), int(time.time()) + 1000
    client.set(key + "lasting", "old")
    client.set(key + "lasting", "value")
    client.set(key + "mortal", "value", ttl=deadline)
    client.set(key + "expired", "value", ttl=-1)
    client.set(key + "deleted", "value")
    client.call("delete", key + "deleted")
    items = {name[len(key):]: fields for name, fields in metadump(client)
             if name.startswith(key.encode())}
    assert {name: fields["exp"] for name, fields in items.items()} == {
        b"lasting": "-1", b"mortal": str(deadline)}
    assert int(items[b"lasting"]["cas"]) == client.gets(key + "lasting").cas
    assert {"la", "fetch", "cls", "size"} < set(items[b"lasting"])


@pytest.mark.threaded
def test_each_listing_has_every_key_once(deploy):
    client = deploy().text()
    keys = fill(client, 5000)
    for classes in "all", "hash", "3,1":
        assert sorted(name for name, _ in metadump(client, classes)) == keys
    assert metadump(client, "2") == []

    assert client.call("lru_crawler mgdump all") == b"OK"
    assert sorted(read_until(client, b"EN\r\n")) == [b"mg %s\r\n" % key for key in keys]
    client.send_line("stats cachedump 1 0")
    assert sorted(read_until(client, b"END\r\n")) == [b"ITEM %s [1 b; 0 s]\r\n" % k for k in keys]
    client.send_line("stats cachedump 1 1234")
    assert len(set(read_until(client, b"END\r\n"))) == 1234

    client.expect("flush_all\r\nlru_crawler metadump all\r\n", "OK\r\nEND\r\n")


def test_no_key_can_break_a_listing(deploy):
    cluster = deploy()
    assert cluster.binary().store(Op.SET, AWKWARD_KEY, "v").status == Status.OK
    client = cluster.text()
    assert [name for name, _ in metadump(client)] == [AWKWARD_KEY]
    client.expect("lru_crawler mgdump all\r\n",
                  b"OK\r\nmg %s b\r\nEN\r\n" % base64.b64encode(AWKWARD_KEY))
    client.expect("stats cachedump 1 0\r\n",
                  f"ITEM {urllib.parse.quote(AWKWARD_KEY)} [1 b; 0 s]\r\nEND\r\n")


def test_a_listing_keeps_its_place_in_a_pipeline_after_a_half_close(server, key):
    client = server.text()
    client.send(f"set {key} 0 0 1\r\nv\r\nstats cachedump 1 0\r\ndelete {key}\r\n")
    client.half_close()
    assert re.fullmatch(rb"STORED\r\n.*ITEM %s \[.*END\r\nDELETED\r\n" % key.encode(),
                        client.read_until_closed(), re.S)


def start_stalled_listing(cluster, front):
    """Returns a client of that front whose listing is far longer than its sockets can hold."""
    keys = [b"%s%05d" % (b"\xff" * 245, number) for number in range(LONG_KEY_COUNT)]
    cluster.text().set_many(dict.fromkeys(keys, "v"), batch=1000)
    client = front.text()
    client.socket.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 65536)
    client.send_line("lru_crawler metadump all")
    client.reader.peek(1)
    return client


def numbers_of(lines):
    """Of the long keys, in order."""
    return sorted(int(line.split()[0][-5:]) for line in lines)


def test_a_listing_waits_for_its_client_in_bounded_memory(lab):
    cluster = lab.lone()
    stalled = start_stalled_listing(cluster, cluster.front)
    other = cluster.text()
    other.send_line("lru_crawler metadump all")
    assert len(read_until(other, b"END\r\n")) == LONG_KEY_COUNT
    assert other.stats()["read_buf_bytes"] < 4 << 20
    assert numbers_of(read_until(stalled, b"END\r\n")) == list(range(LONG_KEY_COUNT))

    stalled.send_line("lru_crawler metadump all")
    stalled.reader.peek(1)
    before = other.stats()["curr_connections"]
    stalled.close()
    wait_for(lambda: other.stats()["curr_connections"] < before, "the abandoned listing to end")


def test_a_listing_that_fails_midway_does_not_look_complete(lab):
    cluster = lab.cluster(backs=1)
    hasty = cluster.add("front", "--request-timeout", 6)
    client = start_stalled_listing(cluster.wait_ok(), hasty)
    cluster.backs[0].kill()
    *lines, last = client.read_until_closed().splitlines(keepends=True)
    assert 0 < len(numbers_of(lines)) < LONG_KEY_COUNT
    assert last.startswith(b"SERVER_ERROR the listing is incomplete")


def test_memcached_tool_memcdump_and_php_list_every_key(deploy, lab):
    cluster = deploy()
    keys = fill(cluster.text(), 300)
    dump = lab.run(MEMCACHED_TOOL, cluster.address, "dump", text=False).stdout
    assert sorted(re.findall(rb"add (\d+) 0 0 1\r\nv\r\n", dump)) == keys
    dump = lab.run("memcdump", f"--servers={cluster.address}", text=False).stdout
    assert sorted(dump.split()) == keys

    listed = lab.run("php", "-r", f"""$client = new Memcached();
                     $client->addServer('{cluster.host}', {cluster.port});
                     echo json_encode($client->getAllKeys());""").stdout
    assert sorted(name.encode() for name in json.loads(listed)) == keys
