"""Chains in the corners: odd logs, unlike members, large replies, and one fault after another."""
import shutil

from harness import OUT_OF_MEMORY, Cluster, wait_equal
from harness.files import checksum, files_in


def numbered(prefix, count, value_bytes):
    return {f"{prefix}{i}": (b"%d" % i).ljust(value_bytes, b".") for i in range(count)}


def spoil(node, value):
    path, = [path for path in files_in(node.data_dir) if value in path.read_bytes()]
    path.write_bytes(path.read_bytes().replace(value, value.swapcase()))


def date_from_another_boot(directory):
    """The boot id is the last field of the versions file, before its checksum."""
    path = directory / "versions"
    covered = path.read_bytes()[:-16] + b"old boot"
    path.write_bytes(covered + checksum(covered))


def test_copy_that_lost_its_power_waits_for_one_that_lost_nothing(lab):
    cluster = lab.cluster("--repair-delay", 600, backs=2)
    frozen, cut = cluster.backs
    hasty = cluster.add("front", "--request-timeout", 3)
    cluster.text().set("key", "deleted later")
    cut.pause()
    synced = shutil.copytree(cut.data_dir, lab.directory / "synced")
    cut.resume()
    assert cluster.wait_ok().text().call("delete key") == b"DELETED"

    frozen.pause()
    cut.kill()
    cut.wipe()
    date_from_another_boot(synced.rename(cut.data_dir))
    cut.start()
    assert hasty.text().call("get key").startswith(b"SERVER_ERROR timed out")
    frozen.resume()
    assert cluster.wait_ok().text().get("key") is None


def test_node_without_a_disk_cannot_join_those_with_one(lab):
    node = lab.cluster(backs=1).make_node("back", durable=False).spawn()
    assert node.wait_exit() != 0
    assert "give --data-dir to every node that holds data, or to none" in node.log()


def test_copy_is_whole_when_eviction_heals_its_damaged_source(lab):
    # Syncing each write gives the copy time to get under way before anything is evicted.
    flags = ["-v", "-I", "64k", "--sync", "always"]
    source = lab.node(*flags, "--store-size", "8m", role="both").wait_state("ok")
    before, after = numbered("before", 500, 10000), numbered("after", 500, 10000)
    source.text().set_many({"spoiled": b"soon to be spoiled", **before})
    source.stop()
    spoil(source, b"soon to be spoiled")
    assert source.start().text().call("mg spoiled v").endswith(b"is damaged")

    joiner = lab.node(*flags, "--store-size", "64m", "--join", source.peer_address, role="both")
    source.wait_for_log("copying range")
    source.text().set_many(after, batch=1)
    Cluster([source, joiner]).wait_ok()

    # In this order, because eviction may still be going on.
    copied = joiner.text().get_many([*before, *after])
    kept = source.text().get_many([*before, *after])
    assert kept and not kept.keys() - copied.keys()


def test_value_from_before_the_item_limit_was_lowered_is_copied(lab):
    source = lab.node("-I", "2m", role="both").wait_state("ok")
    value = b"x" * 1500000
    source.text().set("large", value)
    source.stop()
    source.command += ["-I", "1m"]
    source.start()

    joiner = lab.node("--join", source.peer_address, role="both")
    Cluster([source, joiner]).wait_ok()
    wait_equal(lambda: joiner.stats()["local_items"], 1)
    assert joiner.text().get("large") == value


def test_failover_is_unnoticed_after_all_and_then_the_head_have_restarted(lab):
    cluster = lab.cluster()
    counters = {f"counter{i}": b"0" for i in range(40)}
    cluster.text().set_many(counters)
    cluster.crash()
    head = cluster.backs[0]
    head.kill()
    cluster.start()

    client = cluster.text()
    increments = "".join(f"incr {key} 1\r\n" for key in counters)
    client.expect(increments, "1\r\n" * len(counters))
    head.pause()
    client.expect(increments, "2\r\n" * len(counters))


def test_chain_forms_after_many_fronts_have_touched_a_large_item(lab):
    workers, value = 36, b"x" * 1000000
    cluster = lab.cluster(backs=2)
    fronts = [cluster.add("front", "-t", workers) for _ in range(2)]
    cluster.wait_ok()
    fronts[0].text().set("large", value)
    # With the manager away the chain has to form again, and cannot drop a member instead.
    cluster.wait_ok().front.stop()

    for i, client in enumerate(front.text() for front in fronts for _ in range(workers)):
        client.send_line("gat", 10000 + 1000 * i, "large")
        assert client.read_items()[b"large"].value == value
    cluster.backs[0].kill()
    cluster.backs[0].start()
    assert fronts[0].text().get("large") == value


def test_value_that_can_never_fit_is_refused(lab):
    client = lab.lone("--store-size", "8m", "-I", "16m").text()
    client.set("small", "kept")
    assert client.store("set", "large", b"x" * 9000000) == OUT_OF_MEMORY
    assert client.get("small") == b"kept"


def test_head_that_refuses_still_evicts_for_a_member_that_does_not(lab):
    cluster = lab.cluster(backs=0, durable=False, start=False)
    cluster.nodes += [cluster.make_node("back", *flags) for flags in (["-M"], ["-M"], ["-m", 8])]
    client = cluster.start().text()
    client.set_many(values := numbered("key", 300, 50000), batch=1)
    assert client.get("key299") == values["key299"]
    assert client.get("key0") is None


def test_full_node_evicts_around_a_chain_that_cannot_form(lab):
    cluster = lab.cluster("-m", 8, "--replicas", 2, durable=False)
    patient, hasty = cluster.add("front"), cluster.add("front", "--request-timeout", 4)
    cluster.wait_ok()
    client, prober = patient.text(), hasty.text()
    client.set_many(numbered("old", 300, 20000))
    cluster.wait_ok().front.stop()  # the manager, so nothing is repaired
    cluster.backs[2].kill()

    keys = [f"new{i}" for i in range(200)]
    prober.send("".join(f"set {key} 0 0 1\r\nx\r\n" for key in keys))
    in_whole_chains = [key for key in keys if prober.read_line() == b"STORED"]
    assert 0 < len(in_whole_chains) < len(keys)
    for key in in_whole_chains:
        assert client.store("set", key, b"x" * 200000) == b"STORED"
