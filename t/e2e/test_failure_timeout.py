"""--failure-timeout is for silence. A crash is not waited for, and a slow network is no fault."""
from harness import wait_for
from harness.load import Load
from harness.relay import SlowNetwork

# Longer than a test may take, so whatever fails over here has not waited for it.
FOREVER = ["--failure-timeout", 60000]
START = ["--failure-timeout", 5000]


def with_endless_timeout(lab, cluster):
    """A founder listens for one timeout before it founds, so that is raised afterwards."""
    result = lab.fawnd("set", "failure-timeout", FOREVER[1], "--peer", cluster.front.peer_address)
    assert "for 60000 ms, in place of" in result.stdout and "--request-timeout" in result.stdout
    return cluster.wait_ok()


def test_a_crashed_back_end_is_not_waited_for(lab):
    cluster = with_endless_timeout(lab, lab.cluster())
    with Load(cluster.front) as load:
        load.wait_progress()
        cluster.backs[0].kill()
        load.wait_progress()
        cluster.front.wait_state("degraded")
    assert not load.errors_by_name()
    assert "refuses connections" in cluster.front.log()


def test_a_crashed_manager_is_not_waited_for(lab):
    cluster = with_endless_timeout(lab, lab.cluster(both=3, etcd=True))
    address = lab.status(cluster.front)["manager"]
    manager, = (node for node in cluster.nodes if node.peer_address == address)
    others = [node for node in cluster.nodes if node is not manager]
    with Load(*others) as load:
        load.wait_progress()
        manager.kill()
        wait_for(lambda: others[0].cluster_stats()["nodes_down"] == 1, "the manager to be dropped")
        load.wait_progress()
    assert not load.errors_by_name()


def test_a_cluster_with_40_ms_between_its_nodes_stays_whole(lab):
    cluster = lab.cluster(*START, fronts=0, backs=0, start=False)
    with SlowNetwork(lab, 0.04) as network:
        for _ in range(3):
            network.add_node(cluster, "both")
        epoch = cluster.wait_ok().front.cluster_stats()["epoch"]
        with Load(*cluster.nodes, clients_each=2) as load:
            load.wait_progress()
        assert not load.errors_by_name()
        assert cluster.wait_ok().front.cluster_stats()["epoch"] == epoch
        cluster.stop()
