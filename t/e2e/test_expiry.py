"""Deadlines and flush_all."""
import time

import pytest

from harness import Op, Status, wait_for

THIRTY_DAYS = 2592000
MINUS_ONE_FROM_LIBMEMCACHED = 2 ** 32 - 1


def test_time_up_to_thirty_days_is_relative_and_beyond_is_absolute(server, key):
    client = server.text()
    client.set(key, "x", ttl=THIRTY_DAYS)
    assert client.seconds_left(key) == pytest.approx(THIRTY_DAYS, abs=60)
    client.set(key, "x", ttl=int(time.time()) + 1000)
    assert client.seconds_left(key) == pytest.approx(1000, abs=60)


@pytest.mark.parametrize("ttl", [-1, MINUS_ONE_FROM_LIBMEMCACHED, THIRTY_DAYS + 1, 1_500_000_000])
def test_past_time_is_stored_replaces_a_live_value_and_is_never_read(server, key, ttl):
    client = server.text()
    client.set(key, "live")
    assert client.store("set", key, "dead", ttl=ttl) == b"STORED"
    assert client.get(key) is None
    assert client.store("add", key, "again") == b"STORED"


def test_time_past_2038_is_in_the_future(server, key):
    client, deadline = server.text(), 2 ** 31 + 10 ** 9
    client.set(key, "x", ttl=deadline)
    assert client.seconds_left(key) == pytest.approx(deadline - time.time(), abs=60)
    assert server.binary().store(Op.SET, key, "y", ttl=deadline).status == Status.OK
    assert client.get(key) == b"y"


def test_item_expires_by_the_real_clock(server, key):
    client, deadline = server.text(), int(time.time()) + 2
    client.set(f"{key}:touched", "x", ttl=1000)
    client.set(f"{key}:relative", "x", ttl=1)
    client.set(key, "x", ttl=deadline)
    assert client.call("touch", f"{key}:touched", 1) == b"TOUCHED"
    wait_for(lambda: client.get(key) is None, "the item to expire")
    assert time.time() >= deadline - 1
    wait_for(lambda: not client.get_many([f"{key}:touched", f"{key}:relative"]), "the others")


def test_expired_empty_add_probes_for_a_key_and_leaves_nothing(server, key):
    client = server.text()
    for _ in range(2):
        assert client.store("add", key, "", ttl=2678400) == b"STORED"
        assert client.get(key) is None
    client.set(key, "live")
    assert client.store("add", key, "", ttl=2678400) == b"NOT_STORED"
    assert client.get(key) == b"live"


@pytest.mark.threaded
@pytest.mark.parametrize("line, reply", [
    ("flush_all", "OK\r\n"), ("flush_all 0", "OK\r\n"), ("flush_all noreply", ""),
    ("flush_all 0 noreply", "")])
def test_flush_all_removes_everything_but_spares_the_next_set(server, key, line, reply):
    client, values = server.text(), {f"{key}:{number}": "x" for number in range(200)}
    client.set_many(values)
    client.expect(f"{line}\r\nset {key} 0 0 1\r\ny\r\n", f"{reply}STORED\r\n")
    assert client.get_many([key, *values]) == {key: b"y"}


def test_flush_all_survives_a_crash_and_so_does_its_delay(deploy):
    server = deploy()
    flushed, later = ({f"{name}:{n}": b"x" for n in range(200)} for name in ("flushed", "later"))
    client = server.text()
    client.set_many(flushed)
    assert client.call("flush_all") == b"OK"
    client.set_many(later)
    client = server.crash().text()
    assert client.get_many([*flushed, *later]) == later

    assert client.call("flush_all", 2) == b"OK"
    client = server.crash().text()
    wait_for(lambda: not client.get_many(later), "the delayed flush")


def test_delayed_flush_also_removes_what_was_written_meanwhile(deploy):
    keys = [f"key:{number}" for number in range(200)]
    # An attempt that a busy machine holds up until the flush may be due shows nothing.
    for delay in 3, 10, 40:
        client = deploy().text()
        client.set_many(dict.fromkeys(keys[:100], "before"))
        began = time.monotonic()
        assert client.call("flush_all", delay) == b"OK"
        client.set_many(dict.fromkeys(keys[100:], "meanwhile"))
        found = client.get_many(keys)
        if time.monotonic() - began < delay - 1:
            break
    assert list(found) == keys
    wait_for(lambda: not client.get_many(keys), "the flush")
    client.set("key", "after")
    assert client.get("key") == b"after"
