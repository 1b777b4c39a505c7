"""Lowered limits and changes of membership, which evict only from a cache that clients filled."""
import re

import pytest

from harness import wait_equal, wait_for

MB = 2 ** 20
VALUE_BYTES = 5000
sizing = pytest.mark.parametrize("flag", ["--store-size", "-m"])


def items(numbers):
    return {number: b"%9d " % number * (VALUE_BYTES // 10) for number in numbers}


def filling(megabytes):
    return items(range(int(megabytes * MB) // VALUE_BYTES))


def start_cluster(lab, flag, megabytes, *flags, **options):
    """-m sizes a node without a data directory."""
    return lab.cluster(flag, megabytes, *flags, durable=flag != "-m", **options)


def restart_with(node, *flags, crash=False):
    node.kill() if crash else node.stop()
    node.command += map(str, flags)
    node.start()


def wait_for_missing_room(lab, cluster, node):
    """Returns the warning, once no copy is under way."""
    def warning():
        status = lab.status(cluster.front)
        said = [each for each in status["warnings"] if f"{node.peer_address} is missing" in each]
        return status["state"] == "degraded" and not status["moves"] and said
    return wait_for(warning, lambda: f"missing room in {lab.status(cluster.front)}")[0]


def overfill(cluster, megabytes):
    """Returns what the cache has kept."""
    written = filling(megabytes)
    cluster.text().set_many(written)
    wait_for(lambda: cluster.stats()["evictions"] > 0, "evictions")
    return cluster.text().get_many(written)


@pytest.mark.parametrize("flag, megabytes, crash", [
    ("--store-size", 2, False), ("--store-size", 2, True), ("--store-size", 14, True),
    ("-m", 2, False), ("-m", 14, False)])
def test_a_member_with_a_mistyped_size_costs_no_item(lab, flag, megabytes, crash):
    cluster, stored = start_cluster(lab, flag, 256), filling(16)
    client, small = cluster.text(), cluster.backs[1]
    client.set_many(stored)
    restart_with(small, flag, megabytes, crash=crash)

    warning = wait_for_missing_room(lab, cluster, small)
    missing = float(re.search(r"missing ([\d.]+) MB", warning)[1])
    assert 16 <= megabytes + missing <= 21 and flag in warning
    stored.update(more := items(range(10 ** 6, 10 ** 6 + 2 * len(stored))))
    client.set_many(more)
    assert client.get_many(stored) == stored

    preview = lab.fawnd("drain", cluster.backs[0].peer_address, "--dry-run")
    assert "may not fit" in preview.stderr
    assert 80 < float(re.search(r"to hold up to ([\d.]+) MB", preview.stdout)[1]) < 100

    restart_with(small, flag, 256)
    assert cluster.wait_ok().text().get_many(stored) == stored


def test_a_chain_that_needs_a_member_takes_it_back_whatever_its_limit(lab):
    cluster, stored = lab.cluster("--store-size", 256, "--min-replicas", 2), filling(16)
    cluster.text().set_many(stored)
    for node in cluster.backs[:2]:
        restart_with(node, "--store-size", 2)
        wait_for(lambda: any(f"{node.peer_address} was restarted with a --store-size" in warning
                             for warning in lab.status(cluster.front)["warnings"]), "a warning")
    cluster.text().set("one-more", "x")
    assert cluster.text().get_many(stored) == stored

    # What the one that is needed then evicts is no reason to let the other back.
    cluster.text().set_many(items(range(10 ** 6, 10 ** 6 + len(stored) // 4)))
    wait_for(lambda: cluster.stats()["evictions"] > 0, "evictions")
    ranges = {row["peer_address"]: row["ranges"] for row in lab.status(cluster.front)["nodes"]}
    left_out = min(cluster.backs[:2], key=lambda node: ranges[node.peer_address])
    wait_for_missing_room(lab, cluster, left_out)
    assert "evicting" not in cluster.backs[2].cluster_stats()["warnings"]


def test_a_member_with_too_little_memory_for_its_keys_costs_no_item(lab):
    cluster = lab.cluster("--store-size", 64, "-I", "64k")
    stored = dict.fromkeys(range(130000), b"x")
    cluster.text().set_many(stored, batch=2000)
    restart_with(small := cluster.backs[1], "-m", 1, crash=True)
    assert "raise its -m" in wait_for_missing_room(lab, cluster, small)
    cluster.text().set_many(more := dict.fromkeys(range(-40000, 0), b"y"), batch=2000)
    assert cluster.stats()["curr_items"] == len(stored) + len(more)


@sizing
def test_a_node_that_shrank_while_it_was_empty_leaves_as_clients_write(lab, flag):
    cluster, stored = start_cluster(lab, flag, 256), filling(8)
    restart_with(tiny := cluster.backs[1], flag, 2)
    cluster.wait_ok().text().set_many(stored)
    wait_for_missing_room(lab, cluster, tiny)
    assert cluster.text().get_many(stored) == stored


@sizing
def test_a_new_node_with_room_for_only_some_copies_leaves_as_clients_write(lab, flag):
    cluster, stored = start_cluster(lab, flag, 256, backs=2), filling(24)
    cluster.text().set_many(filling(6))
    wait_for_missing_room(lab, cluster, tiny := cluster.add("back", flag, 4))
    cluster.text().set_many(stored)
    wait_for_missing_room(lab, cluster, tiny)
    assert cluster.text().get_many(stored) == stored


@sizing
def test_a_repair_that_does_not_fit_waits_for_a_new_node(lab, flag):
    cluster, stored = start_cluster(lab, flag, 16, "--repair-delay", 1, backs=4), filling(16)
    cluster.text().set_many(stored)
    (dead := cluster.backs[3]).kill()
    for node in cluster.backs[:3]:
        wait_for_missing_room(lab, cluster, node)
    assert cluster.text().get_many(stored) == stored

    lab.fawnd("forget", dead.peer_address, "--peer", cluster.front.peer_address)
    cluster.add("back")
    assert cluster.wait_ok().text().get_many(stored) == stored


def test_a_copy_that_is_larger_than_its_share_of_the_ring_gives_up(lab):
    """One key has all of the data, so the manager's estimate of its range is a quarter."""
    cluster = lab.cluster("--store-size", 256, "-I", "8m", "--repair-delay", 1, backs=2)
    stored = {"large": b"x" * 6 * MB}
    cluster.text().set_many(stored)
    wait_for_missing_room(lab, cluster, cluster.add("back", "--store-size", 4))
    cluster.text().set_many(more := items(range(100)))
    assert cluster.text().get_many([*stored, *more]) == {**stored, **more}


@sizing
def test_a_full_cache_evicts_for_a_repair_no_more_than_the_lost_share_and_says_so(lab, flag):
    cluster = start_cluster(lab, flag, 16, "--repair-delay", 1, backs=4)
    before = overfill(cluster, 40)
    cluster.backs[3].kill()
    after = cluster.wait_ok().text().get_many(before)
    assert after.items() <= before.items()
    assert len(after) >= 0.72 * len(before)
    assert any("evicting to make room for copies" in node.log() for node in cluster.backs)


def test_a_cache_that_has_been_given_more_room_is_no_longer_one_that_evicts(lab):
    cluster = start_cluster(lab, "-m", 8, "--repair-delay", 1, backs=4)
    overfill(cluster, 16)
    assert cluster.text().call("cache_memlimit", 16) == b"OK"
    wait_for(lambda: all(node["capacity_bytes"] in (0, 16 * MB)
                         for node in lab.status(cluster.front)["nodes"]), "the new limit")
    cluster.text().set_many(stored := filling(16))
    cluster.backs[3].kill()
    wait_for_missing_room(lab, cluster, cluster.backs[0])
    assert cluster.text().get_many(stored) == stored


@sizing
def test_a_full_cache_does_not_shrink_to_a_mistyped_size(lab, flag):
    cluster = start_cluster(lab, flag, 16)
    before = overfill(cluster, 24)
    restart_with(cluster.backs[1], flag, 2)
    wait_for_missing_room(lab, cluster, cluster.backs[1])
    assert len(cluster.text().get_many(before)) >= 0.97 * len(before)


@sizing
def test_the_nodes_of_a_full_cache_can_be_resized_one_by_one(lab, flag):
    cluster = start_cluster(lab, flag, 16)
    for megabytes, kept in (12, 0.65), (64, 0.9):
        before = overfill(cluster, 24)
        for node in cluster.backs:
            restart_with(node, flag, megabytes)
            cluster.wait_ok()
        assert len(cluster.text().get_many(before)) >= kept * len(before)


def test_a_size_that_is_cut_by_more_than_half_evicts_only_as_clients_write(deploy):
    server, stored = deploy("--store-size", 256), filling(16)
    server.text().set_many(stored)
    for _ in range(2):
        server.stop()
        for node in server.backs:
            node.command += ["--store-size", "2"]
            node.spawn()
        for node in server.nodes:
            node.wait_listening() if node.running else node.start()
        assert server.text().get_many(stored) == stored
        assert "as clients write" in server.backs[0].log_of_this_run()

    more = items(range(10 ** 6, 10 ** 6 + len(stored) // 4))
    server.text().set_many(more)
    assert len(server.text().get_many(stored)) >= len(stored) - 2 * len(more)


def test_a_size_that_is_cut_by_less_is_evicted_down_to_on_a_lone_node(lab):
    node = lab.lone("--store-size", 16).front
    node.text().set_many(filling(13))
    restart_with(node, "--store-size", 10)
    wait_equal(lambda: node.stats()["bytes"] <= 10 * MB, True)
