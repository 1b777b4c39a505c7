"""fawnd set: changing a running cluster's replicas, min-replicas and failure timeout."""
import pytest

from harness import fawnd_path, wait_equal, wait_for
from harness.load import Load
from harness.terminal import fawnd_at_a_terminal

ITEMS = {number: b"%7d " % number * 1000 for number in range(1200)}


def change(lab, node, *words, **options):
    return lab.fawnd("set", *words, "--peer", node.peer_address, **options)


def refusal(lab, node, *words, status=1):
    result = change(lab, node, *words, check=False)
    assert result.returncode == status, result
    return result.stderr


def chain_lengths(lab, node):
    return {(len(chain["members"]), chain["synced"]) for chain in lab.status(node)["chains"]}


def cluster_with_room_for_one_copy(lab, *flags, **options):
    cluster = lab.cluster("--replicas", 1, "--store-size", "8m", *flags, **options)
    cluster.text().set_many(ITEMS)
    wait_equal(lambda: sum(node["items"] or 0 for node in lab.status(cluster.front)["nodes"]),
               len(ITEMS))
    return cluster


def test_settings_change_under_load_with_no_error_and_outlast_a_restart(lab):
    cluster = lab.cluster("--replicas", 1, both=3)
    first, second, third = cluster.nodes
    with Load(first, third) as load:
        assert "replicas is now 3." in change(lab, second, "replicas", 3).stdout
        assert chain_lengths(lab, first) == {(3, 3)}
        change(lab, third, "min-replicas", 2)
        assert "is now 1500 ms" in change(lab, first, "failure-timeout", "1.5s").stdout
        load.wait_progress()
        assert "2 in place of 3" in change(lab, second, "replicas", 2).stderr
        assert chain_lengths(lab, first) == {(2, 2)}
        load.wait_progress()
    assert not load.errors_by_name()
    cluster.crash()
    assert ("replicas: 2, min-replicas: 2, failure-timeout: 1500 ms"
            in lab.fawnd("status", third.peer_address).stdout)
    assert [node.cluster_stats()["replicas"] for node in cluster.nodes] == [2] * 3


def test_added_copies_hold_the_items_and_lowering_min_replicas_lets_writes_go_on(lab):
    cluster = lab.cluster("--replicas", 1, backs=2)
    cluster.text().set_many(ITEMS)
    assert "only 2 of its 3 copies" in change(lab, cluster.front, "replicas", 3).stderr
    assert "3 (only 2 until" in lab.fawnd("status", cluster.front.peer_address).stdout
    assert "add a node first" in refusal(lab, cluster.front, "min-replicas", 3)
    change(lab, cluster.front, "min-replicas", 2)
    cluster.backs[0].kill()
    wait_equal(lambda: chain_lengths(lab, cluster.front), {(1, 1)})
    cluster.front.wait_state("unavailable")
    for node in cluster.running_nodes():
        node.wait_for_log("time out until those have the 2 copies of --min-replicas")
    assert "until they have the 2 copies of --min" in str(lab.status(cluster.front)["warnings"])
    assert "by only 1 node" in change(lab, cluster.front, "min-replicas", 1).stderr
    cluster.text().set("key", "value")
    assert cluster.text().get_many(ITEMS) == ITEMS
    assert "wait for nodes that are down" in change(lab, cluster.front, "replicas", 2).stdout


@pytest.mark.parametrize("flags", [["-M"], []], ids=["refusing", "evicting"])
def test_copies_that_do_not_fit_need_yes(lab, flags):
    cluster = cluster_with_room_for_one_copy(lab, *flags, backs=2)
    assert "may not fit" in change(lab, cluster.front, "replicas", 2, "--dry-run").stderr
    assert "nothing was changed; --yes" in refusal(lab, cluster.front, "replicas", 2)
    assert lab.status(cluster.front)["replicas"] == 1
    assert cluster.text().get_many(ITEMS) == ITEMS

    command = lab.spawn(fawnd_path(), "set", "replicas", 2, "--yes",
                        "--peer", cluster.front.peer_address)
    if flags:
        command.wait_for_log("Copies wait for room")
        change(lab, cluster.front, "replicas", 1)
        assert command.wait_exit() == 1 and "meanwhile replicas was changed to 1" in command.log()
        assert cluster.wait_ok().text().get_many(ITEMS) == ITEMS
    else:
        assert command.wait_exit() == 0 and chain_lengths(lab, cluster.front) == {(2, 2)}
        kept = cluster.text().get_many(ITEMS)
        assert 0 < len(kept) < len(ITEMS) and kept.items() <= ITEMS.items()


def test_a_full_cache_evicts_for_more_copies_and_a_terminal_is_asked_first(lab):
    cluster = lab.cluster("--replicas", 1, "--store-size", "4m", backs=2)
    cluster.text().set_many(ITEMS)
    wait_for(lambda: "is full already" in change(lab, cluster.front, "replicas", 2,
                                                 "--dry-run").stderr, "a full cache")

    def answer(replicas, line):
        status, said = fawnd_at_a_terminal("set", "replicas", str(replicas),
                                           "--peer", cluster.front.peer_address, answer=line)
        assert "Type yes" in said
        return status, lab.status(cluster.front)["replicas"]

    assert answer(2, b"no\n") == (1, 1)
    change(lab, cluster.front, "replicas", 2)
    assert chain_lengths(lab, cluster.front) == {(2, 2)}
    assert [answer(1, b"\n"), answer(1, b"yes\n")] == [(1, 2), (0, 1)]


def test_the_command_outlasts_the_manager(lab):
    cluster = cluster_with_room_for_one_copy(lab, "-M", fronts=2, backs=2, etcd=True)
    address = lab.status(cluster.front)["manager"]
    manager, = (node for node in cluster.nodes if node.peer_address == address)
    command = lab.spawn(fawnd_path(), "set", "replicas", 2, "--yes", "--peer", address)
    command.wait_for_log("Copies wait for room")
    manager.kill()
    manager.start()
    for _ in range(2):
        cluster.add("back")
    assert command.wait_exit() == 0
    cluster.wait_ok()
    assert chain_lengths(lab, cluster.front) == {(2, 2)}
    assert cluster.text().get_many(ITEMS) == ITEMS


def test_mistakes_are_named_and_change_nothing(lab):
    manager, node = lab.cluster(both=2, durable=False).nodes
    for value in 0, 8, "2x", "two", "", "1.5", 2 ** 32 + 2, 2 ** 70:
        assert "from 1 to 7" in refusal(lab, node, "replicas", value, status=64)
    assert "failure-timeout must be" in refusal(lab, node, "failure-timeout", 1, status=64)
    assert "the settings are" in refusal(lab, node, "copies", 2, status=64)
    assert "one setting and its value" in refusal(lab, node, "replicas", status=64)
    assert "a lone node" in lab.fawnd("set", "replicas", 2, check=False).stderr
    assert "`fawnd set replicas 4`" in refusal(lab, node, "min-replicas", 4)
    assert "takes its items along" in change(lab, node, "replicas", 1, "--dry-run").stderr
    assert lab.status(node)["replicas"] == 3
    manager.kill()
    wait_for(lambda: "does not answer" in refusal(lab, node, "replicas", 2), "no manager")
