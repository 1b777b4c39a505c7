"""Flags, CAS values, counters and locks."""
from concurrent.futures import ThreadPoolExecutor

import pytest

from harness import wait_for

MAX_COUNTER = 2 ** 64 - 1
NON_NUMERIC = b"CLIENT_ERROR cannot increment or decrement non-numeric value"


def in_parallel(work, clients):
    with ThreadPoolExecutor(len(clients)) as pool:
        return list(pool.map(work, clients))


def test_flags_and_cas_survive_a_crash_and_cas_is_never_reused(deploy):
    server = deploy()
    client, all_flags = server.text(), [0, 2 ** 32 - 1, *(1 << bit for bit in range(32))]
    for flags in all_flags:
        client.set(flags, "x", flags=flags)
    before = [client.gets(flags) for flags in all_flags]
    assert [item.flags for item in before] == all_flags

    client = server.crash().text()
    assert [client.gets(flags) for flags in all_flags] == before
    for flags, old in zip(all_flags, before):
        assert client.call("delete", flags) == b"DELETED"
        client.set(flags, "x", flags=flags)
        assert client.gets(flags).cas != old.cas
        assert client.store("cas", flags, "y", cas=old.cas) == b"EXISTS"


def test_append_prepend_and_incr_keep_flags_and_deadline(server, key):
    client = server.text()
    client.set(key, "5", flags=2 ** 32 - 1, ttl=1000)
    assert client.store("append", key, "0", flags=1, ttl=0) == b"STORED"
    assert client.store("prepend", key, "1", flags=2, ttl=5) == b"STORED"
    assert client.call("incr", key, 1) == b"151"
    status, flags, ttl = client.call("mg", key, "f t").split()
    assert (status, flags) == (b"HD", b"f4294967295")
    assert 900 < int(ttl[1:]) <= 1000


def test_cas_is_never_zero_and_changes_with_every_write(server, key):
    client, seen = server.text(), []
    for request in ["set {} 0 0 1\r\n1", "set {} 0 0 1\r\n1", "append {} 0 0 1\r\n1", "incr {} 1",
                    "delete {} noreply\r\nadd {} 0 0 1\r\n1"]:
        assert b"ERROR" not in client.call(request.format(key, key))
        seen.append(client.gets(key).cas)
    assert 0 not in seen and len(set(seen)) == len(seen)
    assert client.store("cas", key, "x", cas=0) == b"EXISTS"
    assert client.store("cas", key, "x", cas=seen[0]) == b"EXISTS"
    assert client.store("cas", key, "x", cas=seen[-1]) == b"STORED"
    assert client.store("cas", f"{key}:absent", "x", cas=seen[-1]) == b"NOT_FOUND"


def test_every_replica_has_the_same_flags_and_cas(lab):
    clients = [node.text() for node in lab.cluster(both=3).nodes]
    for number in range(100):
        clients[number % 3].set(number, "x", flags=2 ** 32 - 1 - number)
        items = {client.gets(number) for client in clients}
        assert [item.flags for item in items] == [2 ** 32 - 1 - number]


@pytest.mark.parametrize("value, verb, delta, reply", [
    (MAX_COUNTER, "incr", 2, b"1"),
    (1, "incr", MAX_COUNTER - 1, str(MAX_COUNTER).encode()),
    (5, "decr", 6, b"0"),
    ("12  ", "incr", 1, b"13"),
    ("", "incr", 1, NON_NUMERIC),
    (-1, "incr", 1, NON_NUMERIC),
    ("abc", "decr", 1, NON_NUMERIC),
    (MAX_COUNTER + 1, "incr", 1, NON_NUMERIC),
    (1, "incr", -1, b"CLIENT_ERROR invalid numeric delta argument"),
])
def test_counters_are_unsigned_64_bit(server, key, value, verb, delta, reply):
    client = server.text()
    client.set(key, value)
    assert client.call(verb, key, delta) == reply


def test_shrinking_counter_is_not_padded(server, key):
    client = server.text()
    client.set(key, 100)
    assert client.call("decr", key, 91) == b"9"
    assert client.get(key) == b"9"


@pytest.mark.threaded
def test_parallel_increments_each_get_their_own_number(server, key):
    server.text().set(key, 0)
    results = in_parallel(lambda client: [int(client.call("incr", key, 1)) for _ in range(100)],
                          [server.text() for _ in range(6)])
    assert sorted(sum(results, [])) == list(range(1, 601))


@pytest.mark.threaded
def test_add_is_a_lock_across_all_nodes(lab):
    cluster, rounds = lab.cluster(fronts=1, both=3), 25
    cluster.text().set("count", 0)

    def count_under_lock(client):
        for _ in range(rounds):
            wait_for(lambda: client.store("add", "lock", "") == b"STORED", "the lock")
            count = str(int(client.get("count")) + 1)
            client.expect(f"set count 0 0 {len(count)}\r\n{count}\r\ndelete lock\r\n",
                          "STORED\r\nDELETED\r\n")

    in_parallel(count_under_lock, [node.text() for node in cluster.nodes])
    assert int(cluster.text().get("count")) == rounds * len(cluster.nodes)


@pytest.mark.threaded
def test_one_of_many_parallel_adds_wins(server, key):
    def add_all(client):
        return [number for number in range(100)
                if client.store("add", f"{key}:{number}", "x") == b"STORED"]

    wins = in_parallel(add_all, [server.text() for _ in range(6)])
    assert sorted(sum(wins, [])) == list(range(100))
