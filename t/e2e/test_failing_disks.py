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


def write_until_the_device_is_full(pool, node):
    """Returns what was acknowledged."""
    client, values = node.text(), numbered("before", 50, 10000)
    client.set_many(values)
    pool.fill()
    for key, value in numbered("after", 5000, 10000).items():
        if client.store("set", key, value) != b"STORED":
            break
        values[key] = value
    node.wait_for_log("No space left on device")
    return values


def assert_on_the_device(mounts, disk, node, values):
    node.stop()
    disk.remount()
    assert "no damage" in mounts.run(fawnd_path(), "check", disk.data_dir).stdout
    assert node.start().text().get_many([*values, "absent"]) == values


@pytest.mark.parametrize("sync", ["always", "everysec"])
def test_start_after_a_failed_sync_relies_only_on_what_the_device_has(mounts, sync):
    disk = mounts.ext4(128, on=(pool := mounts.tmpfs(40)))
    node = disk.node("--sync", sync, "--store-size", "100m")
    values = write_until_the_device_is_full(pool, node)
    node.kill()
    pool.free()
    assert node.start().wait_state("ok").text().get_many(values) == values
    assert_on_the_device(mounts, disk, node, values)


def test_device_that_is_full_for_a_while_costs_no_write_and_needs_no_restart(mounts):
    disk = mounts.ext4(128, on=(pool := mounts.tmpfs(40)))
    node = disk.node("--store-size", "100m")
    values, client = write_until_the_device_is_full(pool, node), node.text()
    pool.free()
    wait_for(lambda: client.store("set", "last", "value") == b"STORED", "writes to resume")
    assert_on_the_device(mounts, disk, node, values)
