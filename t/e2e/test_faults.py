"""Real processes die, freeze, join and leave under load, and each key stays linearizable."""
import contextlib

import pytest

from harness import wait_for
from harness.load import Load


@contextlib.contextmanager
def unnoticed(*nodes):
    """A load through those nodes, whose clients may wait but must see no error."""
    with Load(*nodes) as load:
        load.wait_progress()
        yield load
        load.wait_progress()
    assert not load.errors_by_name()


def assert_replicas_agree(cluster):
    """For a cluster in which every data node holds every range."""
    def counts():
        return {cluster.stats()["curr_items"],
                *(node.stats()["local_items"] for node in cluster.backs if node.running)}

    wait_for(lambda: len(counts()) == 1, lambda: f"one count of items, not {counts()}")


@pytest.mark.threaded
def test_killed_back_end_is_unnoticed_and_catches_up(lab):
    cluster = lab.cluster(fronts=2)
    with unnoticed(*cluster.fronts) as load:
        cluster.backs[0].kill()
        load.wait_progress()
        cluster.front.wait_state("degraded")
        cluster.start()
    assert_replicas_agree(cluster)


@pytest.mark.threaded
def test_frozen_node_serves_nothing_stale_when_it_wakes(lab):
    cluster = lab.cluster(fronts=1, both=3)
    *others, frozen = cluster.nodes
    with Load(*cluster.nodes, clients_each=2) as load:
        load.wait_progress()
        frozen.pause()
        load.wait_progress(*others)
        frozen.resume()
        load.wait_progress()
        cluster.wait_ok()
    assert not any(load.errors[node] for node in others)
    assert_replicas_agree(cluster)


def test_back_ends_that_restart_before_they_are_missed_are_unnoticed(lab):
    cluster = lab.cluster()
    with unnoticed(cluster.front) as load:
        for node in cluster.backs:
            node.kill()
            cluster.start()
            load.wait_progress()
    assert_replicas_agree(cluster)


def test_wiped_disks_are_refilled_one_after_another(lab):
    cluster = lab.cluster("--repair-delay", 1)
    with unnoticed(cluster.front):
        for node in cluster.backs:
            node.kill()
            node.wipe()
            node.start()
            wait_for(lambda: node.stats()["local_items"] > 0, f"{node} to be given data")
            cluster.wait_ok()
    assert_replicas_agree(cluster)


def test_two_of_three_replicas_die_at_once(lab):
    cluster = lab.cluster()
    with unnoticed(cluster.front) as load:
        for node in cluster.backs[:2]:
            node.kill()
        load.wait_progress()
        cluster.start()
    assert_replicas_agree(cluster)


def test_everything_dies_in_the_middle_of_writes(deploy):
    server = deploy()
    with Load(server.front) as load:
        for _ in range(2):
            load.wait_progress()
            server.crash()
        load.wait_progress()
    assert_replicas_agree(server)


def test_dead_node_is_replaced_after_the_repair_delay(lab):
    cluster = lab.cluster("--repair-delay", 1, backs=4)
    with unnoticed(cluster.front):
        cluster.backs[1].kill()
        cluster.wait_ok()
    assert_replicas_agree(cluster)


def test_requests_go_on_without_the_manager_and_repair_resumes_with_it(lab):
    cluster = lab.cluster(fronts=2)
    manager, front = cluster.fronts
    with unnoticed(front) as load:
        manager.kill()
        for _ in range(5):  # longer than any lease
            load.wait_progress()
        cluster.backs[0].kill()
        manager.start()
        load.wait_progress()
        cluster.start()
    assert_replicas_agree(cluster)


def test_with_etcd_any_node_may_die(lab):
    cluster = lab.cluster(both=3, etcd=True)
    with Load(*cluster.nodes, clients_each=2) as load:
        for victim in cluster.nodes:
            victim.kill()
            load.wait_progress(*cluster.running_nodes())
            cluster.start()
    assert_replicas_agree(cluster)


def test_requests_go_on_while_etcd_is_away(lab):
    cluster = lab.cluster(etcd=True)
    with unnoticed(cluster.front) as load:
        cluster.etcd.kill()
        for _ in range(12):  # longer than the manager's term
            load.wait_progress()
        cluster.backs[0].kill()
        cluster.etcd.start()
        load.wait_progress()
        cluster.start()


@pytest.mark.threaded
def test_nodes_join_under_load(lab):
    cluster = lab.cluster(both=1)
    ballast = {f"ballast:{number}": b"%d " % number * 200 for number in range(3000)}
    cluster.text().set_many(ballast)
    with unnoticed(cluster.front):
        for _ in range(4):
            cluster.add("back")
            cluster.wait_ok()
    assert cluster.text().get_many(ballast) == ballast

    def held():
        return [node.stats()["local_items"] for node in cluster.backs]

    wait_for(lambda: min(held()) > 0 and sum(held()) == 3 * cluster.stats()["curr_items"],
             lambda: f"three copies of each item, spread over all nodes, not {held()}")


@pytest.mark.threaded
def test_rolling_restart_is_unnoticed(lab):
    cluster = lab.cluster()
    with unnoticed(cluster.front) as load:
        for node in cluster.backs:
            node.stop()
            load.wait_progress()
            cluster.start()
    assert_replicas_agree(cluster)


def test_memory_only_back_end_is_refilled_after_a_restart(lab):
    cluster = lab.cluster("--repair-delay", 1, durable=False)
    with unnoticed(cluster.front) as load:
        cluster.backs[0].kill()
        load.wait_progress()
        cluster.start()
    assert_replicas_agree(cluster)
