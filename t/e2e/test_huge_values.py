"""One value that takes longer to move than a heartbeat may be late."""
import contextlib
import ctypes
import os
import time

import pytest

from harness import wait_for
from harness.network import Network

MB = 1000 * 1000
PTRACE_DETACH, PTRACE_SEIZE, PTRACE_INTERRUPT = 17, 0x4206, 0x4207
WAIT_FOR_ANY_THREAD = 0x40000000
DROPS = "is down", "go on without it", "cannot reach"


def assert_nobody_was_dropped(cluster):
    logs = "".join(node.log() for node in cluster.nodes)
    assert not any(words in logs for words in DROPS), logs


def store_and_fetch(server, key, size):
    value = os.urandom(MB) * (size // MB)
    with server.text() as client:
        client.set(key, value)
        is_intact = client.get(key) == value
    assert is_intact


@contextlib.contextmanager
def first_thread_stopped(node):
    """The one that has the node's timers and links."""
    ptrace = ctypes.CDLL(None, use_errno=True).ptrace
    ptrace.argtypes = [ctypes.c_long] * 4
    assert ptrace(PTRACE_SEIZE, node.pid, 0, 0) == 0, os.strerror(ctypes.get_errno())
    assert ptrace(PTRACE_INTERRUPT, node.pid, 0, 0) == 0
    os.waitpid(node.pid, WAIT_FOR_ANY_THREAD)
    try:
        yield
    finally:
        ptrace(PTRACE_DETACH, node.pid, 0, 0)


@pytest.fixture
def secret(tmp_path):
    path = tmp_path / "secret"
    path.write_text("a secret that only these nodes share\n")
    path.chmod(0o600)
    return ["--cluster-secret-file", path]


def test_value_of_60_mb_is_stored(deploy):
    server = deploy("-t", 4, "-m", 512, "-I", "64m", durable=False)
    store_and_fetch(server, "huge", 60 * MB)
    assert_nobody_was_dropped(server)


def test_joiner_copies_a_value_of_200_mb(lab, secret):
    cluster = lab.cluster("-m", 1024, "-I", "512m", *secret, both=2, durable=False)
    store_and_fetch(cluster, "huge", 200 * MB)
    joiner = cluster.add("back")
    cluster.wait_ok()
    assert joiner.cluster_stats()["local_bytes"] > 200 * MB
    assert_nobody_was_dropped(cluster)


def test_value_that_fills_a_slow_link_for_seconds_drops_nobody(lab, secret):
    network = Network(lab)
    cluster = lab.cluster("-I", "8m", *secret, fronts=0, backs=0, durable=False, start=False)
    for role in "front", "back", "back":
        network.add_node(cluster, role)
    cluster.wait_ok()
    for host in network.hosts.values():
        host.run("tc", "-batch", "-",
                 script="qdisc add dev eth0 root tbf rate 16mbit burst 32k latency 50ms\n")
    store_and_fetch(cluster, "huge", 5 * MB)
    assert cluster.stats()["front_retries"] == 0
    assert_nobody_was_dropped(cluster)


@pytest.mark.threaded
def test_busy_node_is_waited_for_as_long_as_its_largest_value_could_take(lab, secret):
    cluster = lab.cluster("-m", 128, "-I", "32m", *secret)
    busy, start = cluster.backs[0], time.monotonic()
    with first_thread_stopped(busy):
        wait_for(lambda: "go on without it" in cluster.front.log(), "the node to be dropped")
    assert time.monotonic() - start > 3
    cluster.wait_ok()
