"""Devices that fail, and caches that are lost, on real file systems."""
import pytest

from harness import fawnd_path, wait_for
from harness.disks import Mounts

pytestmark = pytest.mark.needs_root
TIMED_OUT = b"SERVER_ERROR timed out"


@pytest.fixture
def mounts(lab):
    with Mounts(lab) as mounts:
        yield mounts


def numbered(prefix, count, value_bytes):
    return {f"{prefix}{i}": (b"%d" % i).ljust(value_bytes, b".") for i in range(count)}


def test_copy_that_lost_its_cache_without_a_reboot_waits_for_the_other(lab, mounts):
    flags = ["--replicas", 2, "--repair-delay", 600, "--sync", "never", "--store-size", "32m"]
    cluster, disk = lab.cluster(*flags, backs=1), mounts.ext4(64)
    intact, shut_down = cluster.backs[0], disk.join(cluster)
    hasty = cluster.add("front", "--request-timeout", 3)
    values = numbered("key", 20, 100)
    cluster.wait_ok().text().set_many(values)
    disk.shut_down()
    cluster.kill()
    disk.remount()

    for node in cluster.front, hasty, shut_down:
        node.start()
    assert hasty.text().call("get key0").startswith(TIMED_OUT)
    intact.start()
    assert cluster.wait_ok().text().get_many(values) == values


@pytest.mark.parametrize("sync", ["always", "everysec"])
def test_start_after_a_failed_sync_relies_only_on_what_the_device_has(lab, mounts, sync):
    pool = mounts.tmpfs(40)
    disk = mounts.ext4(128, on=pool)
    node = disk.node("--sync", sync, "--store-size", "100m")
    client, values = node.text(), numbered("before", 50, 10000)
    client.set_many(values)
    pool.fill()
    for key, value in numbered("after", 10000, 10000).items():
        if client.store("set", key, value) != b"STORED":
            break
        values[key] = value
    node.wait_for_log("cannot sync")
    node.kill()
    pool.free()

    assert node.start().wait_state("ok").text().get_many(values) == values
    node.stop()
    disk.remount()
    client = node.start().text()
    assert client.get_many(values) == values
    assert client.call("get absent") == b"END"
    node.stop()
    assert "no damage" in mounts.run(fawnd_path(), "check", disk.data_dir).stdout


def test_device_that_is_full_for_a_while_costs_no_write_and_needs_no_restart(lab, mounts):
    pool = mounts.tmpfs(40)
    disk = mounts.ext4(128, on=pool)
    node = disk.node("--store-size", "100m")
    client, values = node.text(), numbered("before", 50, 10000)
    client.set_many(values)
    pool.fill()
    for key, value in numbered("after", 10000, 10000).items():
        if client.store("set", key, value) != b"STORED":
            break
        values[key] = value
    node.wait_for_log("cannot sync")
    pool.free()
    wait_for(lambda: client.store("set", "last", "value") == b"STORED", "writes to resume")
    node.stop()
    disk.remount()
    assert node.start().text().get_many(values) == values
