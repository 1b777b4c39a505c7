"""Many large values at once, and very large ones: clients wait, memory stays near -m, and no node
is taken for dead."""
import re
import socket
from concurrent.futures import ThreadPoolExecutor

import pytest

from harness.clock import WallClock
from harness.lab import fawnd_path
from harness.process import process_status

MIB = 1024 * 1024
MEMORY_MIB = 128
VALUE_BYTES = 1000000
KEYS = [f"large{number}" for number in range(100)]
# The harness is patient, but a wait for memory must not need that.
USUAL = ["-t", 4, "-m", MEMORY_MIB, "-I", "2m", "--request-timeout", 5]
SHAPES = {"lone": {}, "cluster": {}, "both": {"both": 3}}


def value_of(key):
    return key.encode().ljust(VALUE_BYTES, b".")


def set_request(key):
    return b"set %s 0 0 %d\r\n%s\r\n" % (key.encode(), VALUE_BYTES, value_of(key))


def read_values(client, keys):
    """Checks the reply to a get, without keeping it."""
    for key in keys:
        assert client.read_line() == b"VALUE %s 0 %d" % (key.encode(), VALUE_BYTES)
        value = client.read(VALUE_BYTES + 2)
        assert value.startswith(key.encode() + b".") and value.endswith(b".\r\n")
    assert client.read_line() == b"END"


def keys_for(number, count):
    return [KEYS[(number + offset) % len(KEYS)] for offset in range(count)]


def in_parallel(work, clients):
    with ThreadPoolExecutor(len(clients)) as pool:
        list(pool.map(work, range(len(clients)), clients))


def is_sanitized():
    return re.search(rb"__[at]san_init", fawnd_path().read_bytes()) is not None


def epochs(cluster):
    return [node.cluster_stats()["epoch"] for node in cluster.nodes]


class Deployment:
    """A full server in memory that holds KEYS. Leaving it checks what it has been through."""

    def __init__(self, lab, shape, *flags, **options):
        start = lab.lone if shape == "lone" else lab.cluster
        self.cluster = start(*USUAL, *flags, durable=False, **SHAPES[shape], **options)
        with self.cluster.text() as client:
            for key in [f"filler{number}" for number in range(40)] + KEYS:
                client.set(key, value_of(key))
            client.set("small", "value")
        self.epochs = epochs(self.cluster)

    def clients(self, count):
        fronts = self.cluster.fronts
        return [fronts[number % len(fronts)].text() for number in range(count)]

    def __enter__(self):
        return self

    def __exit__(self, failure, *_):
        if failure:
            return
        assert epochs(self.cluster) == self.epochs
        assert all(node.stats()["read_buf_oom"] == 0 for node in self.cluster.nodes)
        peaks_mib = [int(process_status(node.pid, "VmHWM")[0]) / 1024
                     for node in self.cluster.nodes]
        print("peak resident MB:", peaks_mib)
        # A sanitizer's own memory is many times the server's.
        assert is_sanitized() or max(peaks_mib) <= 1.2 * MEMORY_MIB + 16


@pytest.fixture(params=SHAPES)
def full(request, lab):
    with Deployment(lab, request.param) as deployment:
        yield deployment


def test_multi_gets_are_all_served(full):
    def get(number, client):
        keys = keys_for(number, 100 if number < 4 else 64 if number < 12 else 4)
        client.send_line("get", *keys)
        read_values(client, keys)

    in_parallel(get, full.clients(200))


@pytest.mark.threaded
def test_readers_and_writers_are_all_served(full):
    def work(number, client):
        keys = keys_for(number, 3)
        if number % 4 == 0:
            client.send(b"".join(map(set_request, keys)))
            assert [client.read_line() for _ in keys] == [b"STORED"] * len(keys)
        elif number % 4 == 1:
            client.send_line("gat", 0, *keys)
            read_values(client, keys)
        elif number % 4 == 2:
            client.send_line("get", *[keys[0]] * 5)
            read_values(client, [keys[0]] * 5)
        else:
            for key in keys:
                client.set(key, value_of(key))
                client.send_line("get", key)
                read_values(client, [key])

    in_parallel(work, full.clients(200))


def test_clients_that_are_not_reading_hold_up_nobody(full):
    *stalled, bystander = full.clients(201)
    for number, client in enumerate(stalled):
        client.send_line("get", *keys_for(number, 5))
    assert bystander.get("small") == b"value"
    bystander.set(KEYS[0], value_of(KEYS[0]))
    bystander.send_line("get", *KEYS[:10])
    read_values(bystander, KEYS[:10])
    for number, client in reversed(list(enumerate(stalled))):
        read_values(client, keys_for(number, 5))


def test_half_sent_values_hold_up_nobody(full):
    *stalled, bystander = full.clients(201)
    for number, client in enumerate(stalled):
        client.send(set_request(KEYS[number % 100])[:VALUE_BYTES // 2])
    bystander.set(KEYS[0], value_of(KEYS[0]))
    assert bystander.get(KEYS[0]) == value_of(KEYS[0])
    for number, client in reversed(list(enumerate(stalled))):
        client.send(set_request(KEYS[number % 100])[VALUE_BYTES // 2:])
        assert client.read_line() == b"STORED"


def write_batch_then_read(number, client, count=12):
    keys = keys_for(number, count)
    client.socket.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, 64 * 1024)
    client.send(b"".join(b"get %s\r\n%s" % (key.encode(), set_request(key)) for key in keys))
    for key in keys:
        read_values(client, [key])
        assert client.read_line() == b"STORED"


def test_clients_that_write_a_batch_before_they_read_are_all_served(full):
    in_parallel(write_batch_then_read, full.clients(12))


@pytest.mark.parametrize("unix", [False, True], ids=["tcp", "unix"])
def test_batches_among_other_clients_keep_a_node_with_both_roles_within_the_bound(lab, unix):
    """The read-ahead pool, the budget and the values of other nodes are all in use at once."""
    def work(number, client):
        if number % 8 == 0:
            write_batch_then_read(number, client, 10)
            return
        for key in keys_for(number, 4):
            client.set(key, value_of(key))
            client.send_line("get", key)
            read_values(client, [key])

    with Deployment(lab, "both", unix=unix) as full:
        in_parallel(work, full.clients(200))


@pytest.mark.threaded
def test_batches_do_not_deadlock_where_a_socket_takes_less_than_a_reply(lab):
    with Deployment(lab, "lone", unix=True) as full:
        in_parallel(write_batch_then_read, full.clients(24))


def test_large_get_says_whether_it_is_the_first_to_read_the_item(server, key):
    for size in 20000, VALUE_BYTES:
        server.text().set(key, bytes(size))
        for fetched in b"h0", b"h1":
            client = server.text()
            assert client.call("mg", key, "v h").split() == [b"VA", b"%d" % size, fetched]


@pytest.mark.parametrize("small_bytes", [300, 3000])
def test_small_items_that_are_read_outlive_large_ones_that_are_not(deploy, small_bytes):
    server = deploy("-m", 32, "-I", "5m", durable=False)
    client, small = server.text(), {f"small{number}": bytes(small_bytes) for number in range(2000)}
    client.set_many(small)
    for number in range(30):
        assert len(client.get_many(small)) == len(small)
        client.set(f"large{number}", bytes(5000000))
    assert server.stats()["evictions"] >= 20


def test_date_of_a_large_value_is_taken_by_the_wall_clock(deploy, tmp_path):
    wall = WallClock(tmp_path / "wall-clock")
    client = deploy(env=wall.env, durable=False).text()
    wall.step(3600)
    client.set("large", bytes(VALUE_BYTES), ttl=wall.now() + 600)
    assert client.seconds_left("large") == pytest.approx(600, abs=120)
