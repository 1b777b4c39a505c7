"""File systems that are smaller than the store, or that another file fills."""
import contextlib
import threading

import pytest

from harness import OUT_OF_MEMORY, wait_for
from harness.disks import Mounts

pytestmark = pytest.mark.needs_root
MB = 2 ** 20
DISK_FAILURE = b"SERVER_ERROR disk failure"


@pytest.fixture
def mounts(lab):
    with Mounts(lab) as mounts:
        yield mounts


@pytest.fixture(params=["tmpfs", "ext4"])
def make_disk(request, mounts):
    return getattr(mounts, request.param)


def numbered(prefix, count, value_bytes):
    return {f"{prefix}{i}": (b"%d" % i).ljust(value_bytes, b".") for i in range(count)}


def newest(values, count):
    return dict(list(values.items())[-count:])


def capacity(node):
    return node.stats()["store_capacity_bytes"]


def wait_for_reserve(disk, data_dir=None, least_bytes=MB):
    path = disk.outside(data_dir or disk.data_dir) / "reserve"
    wait_for(lambda: path.exists() and path.stat().st_blocks * 512 > least_bytes, "a reserve")


def test_store_larger_than_its_volume_evicts_and_serves(lab, make_disk):
    disk = make_disk(100)
    node = lab.node("-o", f"ext_path={disk.path}/f:104M", **disk.holding())
    client, values = node.text(), numbered("key", 800, 200000)
    for key, value in values.items():
        client.set(key, value)
    assert client.call("delete key799") == b"DELETED"
    del values["key799"]
    assert client.get_many(newest(values, 350)) == newest(values, 350)
    assert client.stats()["evictions"] > 0 and 75 * MB < capacity(node) < 100 * MB
    assert "less than the store's 104 MB" in node.log()

    client = node.restart().text()
    assert client.get_many(newest(values, 350)) == newest(values, 350)
    client.set_many(numbered("more", 200, 200000))


def test_store_larger_than_its_volume_refuses_under_M_and_takes_deletes(make_disk):
    client = make_disk(32).node("--store-size", "1t", "-M").text()
    values = numbered("key", 2000, 20000)
    replies = {key: client.store("set", key, value) for key, value in values.items()}
    assert set(replies.values()) == {b"STORED", OUT_OF_MEMORY}
    stored = {key: values[key] for key in values if replies[key] == b"STORED"}
    assert len(stored) > 1000 and client.get_many(values) == stored

    assert {client.call("delete", key) for key in list(stored)[::2]} == {b"DELETED"}
    client.set_many(numbered("more", 400, 20000))


def test_moment_of_a_full_disk_evicts_nothing_and_fails_nothing(make_disk):
    disk = make_disk(100)
    node = disk.node("--store-size", "64m")
    client, values = node.text(), numbered("key", 2000, 10000)
    client.set_many(values)
    wait_for_reserve(disk)
    disk.fill()
    values.update(during := numbered("during", 20, 10000))
    client.set_many(during)
    assert client.call("delete key0") == b"DELETED"
    del values["key0"]
    wait_for(lambda: capacity(node) < 32 * MB, "the limit to fall")

    disk.free()
    wait_for(lambda: capacity(node) == 64 * MB, "the limit to rise")
    values.update(after := numbered("after", 2000, 10000))
    client.set_many(after)
    assert client.get_many([*values, "key0"]) == values


@pytest.mark.parametrize("value_bytes", [4000, 1000000])
def test_disk_that_stays_full_is_the_limit_through_a_restart(make_disk, value_bytes):
    disk = make_disk(64)
    node = disk.node("--store-size", "10g")
    node.text().set_many(numbered("before", 5000000 // value_bytes, value_bytes))
    wait_for_reserve(disk)
    disk.fill()
    for turn in range(2):
        values = numbered(f"turn{turn}:", 10000000 // value_bytes, value_bytes)
        node.text().set_many(values)
        node.kill()
        disk.fill()
        kept = newest(values, 2000000 // value_bytes)
        assert node.start().text().get_many(kept) == kept


def test_full_disk_under_M_refuses_sets_and_deletes_make_room(mounts):
    disk = mounts.ext4(4096)
    node = disk.node("--store-size", "3g", "-M")
    client, values = node.text(), numbered("key", 4000, 10000)
    client.set_many(values)
    wait_for_reserve(disk, least_bytes=8 * MB)  # enough to compact its largest segment
    disk.fill()
    replies = {client.store("set", f"more{i}", "x" * 10000) for i in range(1000)}
    assert replies == {b"STORED", OUT_OF_MEMORY}
    assert client.get_many(values) == values
    assert {client.call("delete", key) for key in list(values)[::2]} == {b"DELETED"}
    client.set_many(numbered("after", 300, 10000))


@contextlib.contextmanager
def filling_all_the_time(disk):
    is_over = threading.Event()

    def fill():
        while not is_over.is_set():
            disk.fill()

    (thread := threading.Thread(target=fill)).start()
    try:
        yield
    finally:
        is_over.set()
        thread.join()


def test_writer_that_takes_all_freed_room_does_not_empty_the_store(mounts):
    disk = mounts.tmpfs(100)
    node = disk.node("--store-size", "64m", "--request-timeout", 2)
    client, values = node.text(), numbered("key", 4000, 10000)
    client.set_many(values)
    wait_for_reserve(disk)
    disk.fill()
    with filling_all_the_time(disk):
        for key, value in numbered("during", 400, 10000).items():
            if client.store("set", key, value) != b"STORED":
                break
            values[key] = value
    disk.free()
    wait_for(lambda: client.store("set", "after", "value") == b"STORED", "writes to resume")
    assert client.get_many(newest(values, 2500)) == newest(values, 2500)


def test_disk_that_is_out_of_inodes_is_full(mounts):
    client = mounts.tmpfs(100, "nr_inodes=50").node("--store-size", "64m").text()
    values = numbered("key", 5000, 10000)
    client.set_many(values)
    assert client.get_many(newest(values, 1000)) == newest(values, 1000)


def test_start_with_no_room_and_no_reserve_serves_reads_and_resumes(lab, mounts):
    disk = mounts.tmpfs(32)
    node = disk.node("--store-size", "16m", "-M")
    values = numbered("key", 100, 100)
    node.text().set_many(values)
    node.stop()
    for path in [*disk.outside(disk.data_dir).glob("reserve*"),
                 *disk.outside(disk.data_dir).glob("*.index")]:
        path.unlink()
    disk.fill()

    node.command += ["-I", "2m"]  # a change to the map, which cannot be saved either
    client = node.start().text()
    assert client.get_many([*values, "absent"]) == values
    assert client.store("set", "key0", "refused") == DISK_FAILURE
    assert "make room on the disk" in node.log()
    disk.free()
    wait_for(lambda: client.store("set", "new", "value") == b"STORED", "writes to resume")
    node.kill()
    assert node.start().text().get_many([*values, "new"]) == {**values, "new": b"value"}


def test_cluster_changes_its_map_on_disks_that_are_full(lab, mounts):
    disk = mounts.tmpfs(100)
    cluster = lab.cluster("--store-size", "64m", start=False, **disk.holding())
    for node in cluster.nodes:
        node.command += ["--data-dir", str(disk.path / str(node))]
    client, values = cluster.start().text(), numbered("key", 500, 1000)
    client.set_many(values)
    for node in cluster.backs:
        wait_for_reserve(disk, disk.path / str(node))
    disk.fill()
    cluster.backs[0].kill()
    values.update(during := numbered("during", 100, 1000))
    client.set_many(during)
    disk.free()
    assert cluster.start().text().get_many(values) == values


def test_member_with_no_room_at_all_stays_up_and_comes_back(lab, mounts):
    cluster, disk = lab.cluster("--store-size", "64m", backs=2), mounts.tmpfs(100)
    member = disk.join(cluster)
    client, values = cluster.wait_ok().text(), numbered("key", 1000, 10000)
    client.set_many(values)
    wait_for_reserve(disk)
    member.pause()
    (disk.outside(disk.data_dir) / "reserve").unlink()
    disk.fill()
    member.resume()

    values.update(during := numbered("during", 1000, 10000))
    client.set_many(during)
    cluster.front.wait_state("degraded")
    disk.free()
    cluster.wait_ok()
    for node in cluster.backs[:2]:
        node.stop()
    assert client.get_many(values) == values


def test_member_whose_disk_fills_makes_no_other_member_evict(lab, mounts):
    cluster, disk = lab.cluster("--store-size", "64m", backs=2), mounts.tmpfs(100)
    disk.join(cluster)
    client, values = cluster.wait_ok().text(), numbered("key", 1000, 10000)
    client.set_many(values)
    wait_for_reserve(disk)
    disk.fill()
    values.update(during := numbered("during", 2000, 10000))
    client.set_many(during)
    assert client.get_many(values) == values
    cluster.front.wait_state("degraded")
    disk.free()
    assert cluster.wait_ok().text().get_many(values) == values
