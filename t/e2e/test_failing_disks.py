"""Devices that fail, and caches that are lost, on real file systems."""
import pytest

from harness.disks import Mounts

TIMED_OUT = b"SERVER_ERROR timed out"


@pytest.fixture
def mounts(lab):
    return Mounts(lab)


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
