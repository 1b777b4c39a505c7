"""Clusters that mix the last release, $FAWND_RELEASED, with $FAWND.

`contrib/test upgrade` builds the release from history, and runs this.
"""
import contextlib
import filecmp
import json
import os
import random
import signal

import pytest

from harness import fawnd_path, wait_equal, wait_for
from harness.interface import command_lines, reported_names
from harness.load import Load
from harness.release import RELEASES, read_lines

OLD, NEW = os.environ["FAWND_RELEASED"], str(fawnd_path())
FLAGS = "--store-size", "512m", "-m", 128, "-I", "4m"
LARGE_BYTES = 3 << 20

either_way = pytest.mark.parametrize("most, other", [(OLD, NEW), (NEW, OLD)],
                                     ids=["mostly old", "mostly new"])


def run_as(program, node):
    """Takes effect at the node's next start."""
    node.command[0] = program
    return node


def start_cluster(lab, programs, *flags, **shape):
    """`programs` has one for each node: first the fronts, then the rest."""
    cluster = lab.cluster(*FLAGS, *flags, start=False, **shape)
    for program, node in zip(programs, cluster.nodes, strict=True):
        run_as(program, node)
    return cluster.start()


def add_back_end(cluster, program):
    cluster.nodes.append(node := run_as(program, cluster.make_node("back")))
    node.start()
    cluster.wait_ok()
    return node


def manager_of(lab, cluster):
    """Asks with the old subcommand."""
    status = json.loads(lab.run(OLD, "status", cluster.front.peer_address, "--json").stdout)
    manager, = (node for node in cluster.nodes if node.peer_address == status["manager"])
    return manager


def write_items(node):
    """Items that nothing touches again. Returns them by key, with None for deleted ones."""
    draw, client = random.Random(1), node.text()
    sizes = [0, LARGE_BYTES, 1 << 20, *(int(2 ** draw.uniform(0, 17)) for _ in range(100))]
    keys = [f"item:{number}" for number in range(len(sizes))]
    for key, size in zip(keys, sizes):
        client.set(key, draw.randbytes(size), flags=size, ttl=draw.choice([0, 100000]))
    for key in keys[5::10]:
        assert client.call("delete", key) == b"DELETED"
    return read_items(node, keys)


def read_items(node, keys):
    with node.text() as client:
        return {key: client.gets(key) for key in keys}


def assert_holds(node, items):
    found = read_items(node, items)
    assert [key for key in items if found[key] != items[key]] == []


@contextlib.contextmanager
def checked_load(cluster):
    """No client may see an error, but for losing its connection to a node that is restarted."""
    items = write_items(cluster.front)
    with Load(*cluster.fronts, clients_each=2, large_bytes=LARGE_BYTES) as load:
        load.wait_progress()
        yield load
        load.wait_progress()
    assert [error for errors in load.errors.values() for error in errors
            if not isinstance(error, ConnectionError)] == []
    for node in cluster.fronts:
        assert_holds(node, items)


def assert_has_every_copy(cluster, replicas):
    def surplus():
        copies = sum(node.stats()["local_items"] for node in cluster.backs if node.running)
        return copies - replicas * cluster.stats()["curr_items"]

    wait_equal(surplus, 0)


def test_the_release_is_another_program():
    assert not filecmp.cmp(OLD, NEW, shallow=False)


def test_nothing_has_been_taken_off_the_lists_of_the_release(lab, monkeypatch):
    monkeypatch.setenv("FAWND", OLD)
    assert command_lines(lab) - read_lines(RELEASES[-1] / "commands.txt") == set()
    assert reported_names(lab) - read_lines(RELEASES[-1] / "names.txt") == set()


@pytest.mark.parametrize("manager_turn", ["first", "last"])
@pytest.mark.parametrize("shape", [{"fronts": 2, "backs": 3}, {"both": 3, "etcd": True}],
                         ids=["file", "etcd"])
def test_a_cluster_is_upgraded_node_by_node_while_it_serves(lab, shape, manager_turn):
    cluster = start_cluster(lab, [OLD] * (3 + shape.get("fronts", 0)), **shape)
    with checked_load(cluster) as load:
        while old := [node for node in cluster.nodes if node.command[0] == OLD]:
            manager = manager_of(lab, cluster)  # with etcd, it changes on the way
            old.sort(key=lambda node: node is manager, reverse=manager_turn == "first")
            run_as(NEW, old[0]).restart()
            cluster.wait_ok()
            load.wait_progress()
    assert_has_every_copy(cluster, 3)


@either_way
def test_a_mixed_cluster_takes_a_crash_a_join_and_a_drain(lab, most, other):
    """The manager is of the first kind. Each copy has a source or a destination of each kind."""
    cluster = start_cluster(lab, [most, other, most, other, most], fronts=2, backs=3)
    with checked_load(cluster) as load:
        for node in cluster.backs[:2]:
            node.kill()
            load.wait_progress()
            cluster.start()
        add_back_end(cluster, other)
        load.wait_progress()
        for program, node in (other, cluster.backs[0]), (most, cluster.backs[1]):
            wait_for(lambda: lab.run(program, "drain", node.peer_address, check=False).returncode
                     == 0, f"a drain of {node}, which is refused while a node is taken for dead")
            node.wait_clean_exit()
            load.wait_progress()
        cluster.wait_ok()
    assert_has_every_copy(cluster, 2)


@either_way
def test_either_kind_succeeds_a_dead_manager_of_the_other_through_etcd(lab, most, other):
    cluster = start_cluster(lab, [other], both=1, etcd=True)
    for _ in range(2):
        cluster.nodes.append(run_as(most, cluster.make_node("both")))
    manager = manager_of(lab, cluster.start())
    with checked_load(cluster) as load:
        manager.kill()
        load.wait_progress(*cluster.running_nodes())
        cluster.start()
    assert_has_every_copy(cluster, 3)


@either_way
def test_subcommands_of_one_kind_work_on_nodes_of_the_other(lab, tmp_path, most, other):
    cluster = start_cluster(lab, [most] * 4)
    front, items = cluster.front, write_items(cluster.front)

    def status():
        return json.loads(lab.run(other, "status", front.peer_address, "--json").stdout)

    wait_equal(lambda: status()["state"], "ok")
    for node in cluster.nodes:
        table = lab.run(other, "status", node.peer_address).stdout
        assert all(each.peer_address in table for each in cluster.nodes)

    lab.run(other, "dump", front.address, tmp_path / "dump")
    assert front.text().call("flush_all") == b"OK"
    lab.run(other, "load", front.address, tmp_path / "dump")
    assert front.text().get_many(items) == {key: item.value for key, item in items.items() if item}

    dead, drained, _ = cluster.wait_ok().backs
    dead.kill()
    wait_for(lambda: lab.run(other, "forget", dead.peer_address, "--peer", front.peer_address,
                             check=False).returncode == 0, "the dead node to be forgotten")
    cluster.wait_ok()
    wait_for(lambda: lab.run(other, "drain", drained.peer_address, check=False).returncode == 0,
             "a drain")
    drained.wait_clean_exit()
    wait_equal(lambda: len(status()["nodes"]), 2)
    assert front.text().get_many(items) == {key: item.value for key, item in items.items() if item}


@pytest.mark.parametrize("ending", ["stop", "kill"])
def test_every_node_is_upgraded_at_once(deploy, lab, ending):
    """After a stop the index comes from a checkpoint, and after a kill from the log."""
    server = deploy(*FLAGS)
    server.stop()
    for node in server.nodes:
        run_as(OLD, node).wipe()
    items = write_items(server.start().front)
    getattr(server, ending)()
    for node in server.nodes:
        assert "no damage" in lab.fawnd("check", run_as(NEW, node).data_dir).stdout
    assert_holds(server.start().front, items)


@pytest.mark.parametrize("flags", [["-M"], []], ids=["refusing", "evicting"])
def test_a_full_cluster_is_upgraded_without_loss(lab, flags):
    cluster = start_cluster(lab, [OLD] * 5, "--store-size", "16m", *flags, backs=4)
    with cluster.text() as client:
        keys = [key for key in range(6000) if client.store("set", key, "x" * 5000) == b"STORED"]
        before = client.get_many(keys)
    assert len(before) < 6000
    for node in cluster.nodes:
        run_as(NEW, node).restart()
        cluster.wait_ok()
    assert len(cluster.text().get_many(keys)) >= len(before) * (1 if flags else 0.9)


def test_a_mistyped_size_among_old_members_leaves_its_chains_once(lab):
    cluster = start_cluster(lab, [NEW, OLD, OLD, NEW])
    stored = dict.fromkeys(range(3000), b"x" * 5000)
    cluster.text().set_many(stored)
    (small := cluster.backs[2]).kill()
    small.command += ["--store-size", "2"]
    small.start()
    wait_for(lambda: any("is missing" in each for each in lab.status(cluster.front)["warnings"]),
             "missing room")
    epoch = cluster.front.cluster_stats()["epoch"]
    cluster.text().set_many(stored)
    assert cluster.text().get_many(stored) == stored
    assert cluster.front.cluster_stats()["epoch"] < epoch + 20


def test_settings_change_as_far_as_old_nodes_can_follow(lab):
    cluster = start_cluster(lab, [OLD, OLD, NEW, OLD], "--replicas", 2)
    items = write_items(cluster.front)

    def change(*words):
        return lab.fawnd("set", *words, "--peer", cluster.backs[0].peer_address, check=False)

    assert "runs an older release, which cannot change" in change("replicas", 3).stderr
    run_as(NEW, cluster.front).restart()
    cluster.wait_ok()
    assert "upgrade it first" in change("failure-timeout", 2000).stderr
    for setting, value in ("replicas", 3), ("min-replicas", 2), ("replicas", 2):
        assert change(setting, value).returncode == 0
        assert_holds(cluster.wait_ok().front, items)


def test_an_old_node_keeps_the_old_secret_in_force_until_it_has_the_new(lab, tmp_path):
    secret = tmp_path / "secret"
    secret.write_text("the secret that has leaked")
    cluster = start_cluster(lab, [NEW, NEW, OLD, NEW], "--cluster-secret-file", secret)
    old = cluster.nodes[2]
    with checked_load(cluster):
        secret.write_text("the secret that replaces it")
        for node in cluster.nodes:
            node.send_signal(signal.SIGHUP)
        cluster.front.wait_for_log(f"1 of 4 nodes to show the new cluster secret, first "
                                   f"{old.peer_address}")
        # Their new links have the old secret, in both directions.
        cluster.nodes[1].restart()
        cluster.wait_ok()
        old.restart()
        for node in cluster.nodes:
            if node is not old:
                node.wait_for_log("the old one is no longer accepted")
        cluster.wait_ok()
