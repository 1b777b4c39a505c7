"""The bounds that a client can meet: each costs it alone, and it is told why."""
import contextlib
import os
import resource
import socket
import struct
import time

import pytest

from harness import Op, Status, Text, packet, wait_equal, wait_for
from harness.binary import HEADER, REQUEST_MAGIC, store_extras
from harness.process import process_status

KIB = 1024
MIB = 1024 * KIB
TOO_MANY = b"ERROR Too many open connections\r\n"


def figure_of(node, field):
    return int(process_status(node.pid, field)[0])


def wait_for_stat(client, name, value):
    wait_equal(lambda: client.stats()[name], value)


def only_client(node):
    """A connection, once the node is ok and any earlier ones are gone."""
    client = node.text()
    wait_equal(lambda: client.stats("cluster")["state"], "ok")
    wait_for_stat(client, "curr_connections", 1)
    return client


def slow_client(server):
    """One for which the kernel holds little of what it does not read."""
    raw = socket.socket()
    raw.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 64 * KIB)
    raw.connect((server.host, server.port))
    return Text(raw)


@contextlib.contextmanager
def descriptor_limit(pid, count):
    soft, hard = resource.prlimit(pid, resource.RLIMIT_NOFILE)
    resource.prlimit(pid, resource.RLIMIT_NOFILE, (count, hard))
    try:
        yield
    finally:
        resource.prlimit(pid, resource.RLIMIT_NOFILE, (soft, hard))


def test_connection_past_the_limit_is_told_so(lab):
    node = lab.node("-c", 4)
    first = only_client(node)
    others = [node.text() for _ in range(3)]
    assert [other.get("k") for other in others] == [None] * 3
    assert node.text().read_until_closed() == TOO_MANY
    wait_for_stat(first, "rejected_connections", 1)
    others[0].close()
    wait_for_stat(first, "curr_connections", 3)
    assert node.text().get("k") is None


def test_connection_past_the_limit_can_wait_instead(lab):
    node = lab.node("-c", 2, "-o", "no_maxconns_fast")
    first, second = only_client(node), node.text()
    second.set("k", "v")
    third = node.text()
    third.send_line("get", "k")
    wait_for_stat(first, "accepting_conns", 0)
    second.close()
    assert third.read_items()[b"k"].value == b"v"
    stats = first.stats()
    assert (stats["accepting_conns"], stats["rejected_connections"]) == (1, 0)


def test_clients_cannot_take_the_descriptors_that_the_store_needs(lab):
    node = lab.lone().front
    first = only_client(node)
    limit = 2 * len(os.listdir(f"/proc/{node.pid}/fd")) + 200
    with descriptor_limit(node.pid, limit):
        clients = [node.text() for _ in range(limit)]
        assert clients[-1].read_until_closed() == TOO_MANY
        values = {f"key{number}": os.urandom(100 * KIB) for number in range(100)}
        first.set_many(values)
        assert clients[0].get_many(values) == values
    assert "few file descriptors are left" in node.log()


def test_without_descriptors_the_server_sleeps_and_then_accepts(lab):
    node = lab.node(durable=False)
    first = only_client(node)
    with descriptor_limit(node.pid, 3):
        waiting = node.text()
        waiting.send_line("get", "k")
        node.wait_for_log("Too many open files")
        # A thread that spins never gives up the processor of its own accord.
        sleeps = figure_of(node, "voluntary_ctxt_switches")
        wait_for(lambda: figure_of(node, "voluntary_ctxt_switches") > sleeps + 5, "sleeps")
        first.set("other", "v")
    assert waiting.read_items() == {}
    assert first.stats()["listen_disabled_num"] == 1
    assert node.log().count("Too many open files") == 1


def test_ten_thousand_idle_connections_cost_under_4_kb_each(lab):
    count, value = 10000, b"v" * (8 * KIB)
    node = lab.node("-c", count + 10, durable=False)
    first = only_client(node)
    first.set("k", value)
    before_kib = figure_of(node, "RssAnon")
    with descriptor_limit(0, count + 1000), contextlib.ExitStack() as sockets:
        for _ in range(count // 100):
            batch = [sockets.enter_context(socket.create_connection(node.endpoint))
                     for _ in range(100)]
            for raw in batch:
                raw.sendall(b"get k\r\n")
            for raw in batch:
                assert value in raw.recv(len(value) + 23, socket.MSG_WAITALL)
        assert first.stats()["curr_connections"] == count + 1
        assert figure_of(node, "RssAnon") - before_kib < 4 * count


@pytest.mark.threaded
def test_values_of_every_size_come_back_whole(server, key):
    sizes = [size + nudge for size in (2 * KIB, 64 * KIB, 256 * KIB, 512 * KIB)
             for nudge in (-60, -1, 0, 1)] + [0, 1, 1000 * KIB]
    values = {f"{key}:{size}": os.urandom(size) for size in sizes}
    server.text().set_many(values)
    with slow_client(server) as client:
        assert client.get_many(values) == values
    responses = server.binary().batch(*(packet(Op.GETKQ, name) for name in values))
    assert {response.key.decode(): response.value for response in responses} == values


def test_client_that_does_not_read_costs_little_and_loses_nothing(server, key):
    value, count, bystander = os.urandom(512 * KIB), 100, server.text()
    bystander.set(key, value)
    with slow_client(server) as client:
        client.send(f"get {key}\r\n" * count)
        wait_for(lambda: "conn_mwrite" in bystander.stats("conns").values(), "a full socket")
        assert bystander.get(key) == value
        stats = bystander.stats()
        assert 0 < stats["read_buf_bytes"] < 4 * MIB
        for _ in range(count):
            assert client.read_items()[key.encode()].value == value


def test_client_may_write_a_huge_batch_before_it_reads(server, key):
    names = [f"{key}:{number:0230}".encode() for number in range(50000)]
    with slow_client(server) as client:
        client.socket.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, 64 * KIB)
        client.send(b"".join(b"mg %s v k\r\n" % name for name in names))
        expected = b"".join(b"EN k%s\r\n" % name for name in names)
        assert client.read(len(expected)) == expected


def test_client_that_writes_without_end_is_refused_after_its_replies(lab):
    node, name = lab.node(), b"k" * 250
    with slow_client(node) as client:
        client.send(b"mg %s v k\r\n" % name * (64 * MIB // 260))
        *replies, last, rest = client.read_until_closed().split(b"\r\n")
    assert set(replies) == {b"EN k" + name}
    assert (last, rest) == (b"SERVER_ERROR out of memory: too many requests sent without reading",
                            b"")
    wait_for_stat(node.text(), "read_buf_bytes", 0)


def stall_in_a_value(node, count, value):
    clients = [node.text() for _ in range(count)]
    for number, client in enumerate(clients):
        client.socket.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, 2 * len(value))
        client.send(b"set stalled%d 0 0 %d\r\n%s" % (number, len(value), value[:-1]))
    return clients


def test_those_that_stall_in_a_value_cost_little_and_lose_nothing(lab):
    node = lab.node("-t", 1, "-o", "read_buf_mem_limit=8")
    healthy, value = only_client(node), os.urandom(1000 * KIB)
    stalled = stall_in_a_value(node, 20, value)
    healthy.set("healthy", value)
    assert healthy.get("healthy") == value
    assert healthy.stats()["read_buf_bytes"] <= 8 * MIB
    assert {client.call(value[-1:]) for client in stalled} == {b"STORED"}


def test_one_that_stalls_in_a_value_is_refused_once_others_wait_for_its_memory(lab):
    node = lab.node("-t", 1, "-I", "8m", "-o", "read_buf_mem_limit=8")
    healthy, value = only_client(node), os.urandom(5 * MIB)
    stalled, = stall_in_a_value(node, 1, value)
    wait_for(lambda: healthy.stats()["read_buf_bytes"] > len(value), "the value to be admitted")
    healthy.set("healthy", value)
    assert stalled.read_until_closed() == b"SERVER_ERROR out of memory reading request\r\n"
    assert healthy.stats()["read_buf_oom"] == 1


def test_one_that_stalls_in_a_reply_is_closed_once_others_wait_for_its_memory(lab):
    node = lab.node("-t", 1, "-I", "16m", "-o", "read_buf_mem_limit=8", "--request-timeout", 1)
    healthy, value = only_client(node), os.urandom(15 * MIB)
    wait_for(lambda: healthy.store("set", "k", value) == b"STORED", "the set")
    with slow_client(node) as stalled:
        stalled.send_line("get", "k")
        wait_for(lambda: healthy.stats()["read_buf_bytes"] > 8 * MIB, "the reply to be buffered")
        assert healthy.get("k") == value
        assert len(stalled.read_until_closed()) < len(value)
    assert healthy.stats()["read_buf_oom"] == 1


def test_announcing_a_value_reserves_no_memory(lab):
    node = lab.node("-I", "64m", "-m", 256)
    bystander = only_client(node)
    for number in range(50):
        node.text().send(b"set k%d 0 0 60000000\r\nx" % number)
    wait_for(lambda: list(bystander.stats("conns").values()).count("conn_nread") == 50, "reads")
    assert bystander.stats()["read_buf_bytes"] <= 50 * 4 * KIB


def test_body_of_4_gb_is_refused_at_once_and_never_held(server, key):
    text, binary, bystander = server.text(), server.binary(), server.text()
    assert text.call("set", key, 0, 0, 2000000000) == b"SERVER_ERROR object too large for cache"
    binary.send(HEADER.pack(REQUEST_MAGIC, Op.SET, len(key), 8, 0, 0, 2**32 - 1, 0, 0)
                + store_extras() + key.encode())
    assert binary.read_response().status == Status.TOO_LARGE
    for client in text, binary:
        client.send(bytes(32 * MIB))
    assert bystander.stats()["read_buf_bytes"] < MIB
    assert bystander.get(key) is None


def test_line_without_end_is_refused(server):
    client = server.text()
    client.send(b"set " + b"k" * MIB)
    assert client.read_line() == b"CLIENT_ERROR line too long"


def test_requests_are_carried_out_though_their_replies_cannot_be_sent(server, key):
    client, reader = server.text(), server.text()
    reader.set(key, bytes(512 * KIB))
    client.send(f"get {key}\r\n" * 40 + f"set {key}:last 0 0 1\r\nx\r\n")
    client.read_line()
    client.socket.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
    client.close()
    wait_for(lambda: reader.get(f"{key}:last") == b"x", "the write behind the reset")


def test_silent_request_does_not_make_nagle_wait_for_a_delayed_acknowledgement(server, key):
    client = server.binary()
    client.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 0)

    def quiet_miss_seconds():
        start = time.monotonic()
        client.send(packet(Op.GETQ, key))
        assert client.call(Op.NOOP).op == Op.NOOP
        return time.monotonic() - start

    # The kernel acknowledges at once on a young connection. Later its timer would hold up every
    # round, so one round without it is proof, however busy the machine is.
    for _ in range(20):
        client.call(Op.NOOP)
    assert any(quiet_miss_seconds() < 0.03 for _ in range(100))


def test_long_pipeline_yields_to_other_connections(lab):
    client = lab.lone("-R", 5).text()
    client.expect("get k\r\n" * 100, "END\r\n" * 100)
    assert client.stats()["conn_yields"] >= 19


def test_idle_connection_is_closed_but_a_watcher_is_not(lab):
    node = lab.node("-o", "idle_timeout=3")
    watcher = node.text()
    assert watcher.call("watch", "mutations") == b"OK"
    assert node.text().read_until_closed() == b""
    client = node.text()
    client.set("later", "v")
    assert client.stats()["idle_kicks"] >= 1
    assert b"key=later" in watcher.reader.readline()
