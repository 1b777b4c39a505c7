"""Stores that are full: eviction, -M, and the limit on disk use."""
import random

import pytest

from harness import OUT_OF_MEMORY, Op, Status, wait_for
from harness.files import disk_use_bytes

STORE_BYTES = 8 * 2 ** 20
VALUE_BYTES = 8000
STOREFUL = STORE_BYTES // VALUE_BYTES
BATCH = 50


@pytest.fixture(params=["memory", "disk"])
def tiny(request):
    """tiny(start, *flags) calls start() with the flags for a tiny store."""
    def start_tiny(start, *flags, **options):
        if request.param == "memory":
            return start("-m", STORE_BYTES // 2 ** 20, *flags, durable=False, **options)
        return start("--store-size", f"{STORE_BYTES // 2 ** 20}m", *flags, **options)
    return start_tiny


def values_of(numbers):
    return {number: b"%7d " % number * (VALUE_BYTES // 8) for number in numbers}


def write_in_batches(client, numbers):
    """Yields after each batch."""
    for start in range(0, len(numbers), BATCH):
        client.set_many(values_of(numbers[start:start + BATCH]))
        yield


@pytest.mark.threaded
def test_full_store_evicts_the_oldest_but_keeps_what_is_read(deploy, tiny):
    server = tiny(deploy)
    client, numbers, favourites = server.text(), range(3 * STOREFUL), range(10)
    for _ in write_in_batches(client, numbers):
        client.get_many(favourites)

    found = client.get_many(numbers)
    assert set(favourites) <= set(found)
    assert found == values_of(found)
    assert set(numbers[-BATCH:]) <= set(found) and not set(numbers[10:STOREFUL // 2]) & set(found)
    assert STOREFUL // 3 < len(found) <= STOREFUL
    wait_for(lambda: server.stats()["evictions"] > 0, "the evictions to be counted")


def test_replicas_agree_on_what_was_evicted(lab, tiny):
    cluster = tiny(lab.cluster, both=3)
    clients, numbers = [node.text() for node in cluster.nodes], range(2 * STOREFUL)
    clients[0].set_many(values_of(numbers))

    def held():
        views = [set(client.get_many(numbers)) for client in clients]
        assert views[0] >= views[1] >= views[2], "an evicted key came back"
        return {*map(len, views), *(node.stats()["local_items"] for node in cluster.nodes)}

    wait_for(lambda: len(held()) == 1, lambda: f"one count of items, not {held()}")


def test_evicted_items_stay_gone_after_a_crash(deploy):
    server = deploy("--store-size", f"{STORE_BYTES // 2 ** 20}m")
    client, numbers = server.text(), range(2 * STOREFUL)
    client.set_many(values_of(numbers))
    before = client.get_many(numbers)
    after = server.crash().text().get_many(numbers)
    assert after.items() <= before.items() and set(numbers[-BATCH:]) <= set(after)


def fill_until_refused(client, ttl=0):
    """Returns what was stored."""
    stored = {}
    for number in range(2 * STOREFUL):
        value = values_of([number])[number]
        if (reply := client.store("set", number, value, ttl=ttl)) != b"STORED":
            assert reply == OUT_OF_MEMORY
            return stored
        stored[number] = value
    pytest.fail("the store took twice its size")


def test_full_store_under_M_refuses_loses_nothing_and_recovers_after_deletes(deploy, tiny):
    server = tiny(deploy, "-M")
    client = server.text()
    stored = fill_until_refused(client)
    assert len(stored) > STOREFUL // 3
    assert server.binary().store(Op.SET, "large", "x" * 10 ** 6).status == Status.OUT_OF_MEMORY
    assert client.get_many(stored) == stored

    for number in list(stored)[::2]:
        assert client.call("delete", number) == b"DELETED"
        del stored[number]
    more = values_of(range(2 * STOREFUL, 2 * STOREFUL + len(stored) // 4))
    client.set_many(more)
    assert client.get_many(range(3 * STOREFUL)) == {**stored, **more}
    assert server.stats()["evictions"] == 0


def test_expired_items_give_their_space_back_without_being_read(deploy, tiny):
    server = tiny(deploy, "-M")
    client = server.text()
    for round_number in range(3):
        for number, value in values_of(range(STOREFUL // 2)).items():
            wait_for(lambda: client.store("set", f"{round_number}:{number}", value, ttl=1)
                     == b"STORED", "room")


def test_disk_use_never_passes_the_store_size_and_overwrites_never_fail(deploy):
    server = deploy("--store-size", f"{STORE_BYTES // 2 ** 20}m", "-M")
    client, live, draw = server.text(), range(STOREFUL // 2), random.Random(1)
    for _ in write_in_batches(client, [*live, *draw.choices(live, k=4 * STOREFUL)]):
        assert disk_use_bytes(draw.choice(server.backs)) <= STORE_BYTES
    assert client.get_many(live) == values_of(live)
    assert all(node.stats()["store_compactions"] > 0 for node in server.backs)
