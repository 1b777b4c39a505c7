"""The network between live nodes breaks, and each key stays linearizable."""
import pytest

from harness import wait_for
from harness.load import Load
from harness.network import Network


@pytest.fixture
def network(lab):
    return Network(lab)


@pytest.fixture
def cluster(lab, network, tmp_path):
    """A manager, and three nodes that hold data and serve clients, each on its own host."""
    secret = tmp_path / "secret"
    secret.write_text("a secret that only these nodes share\n")
    secret.chmod(0o600)
    cluster = lab.cluster("--cluster-secret-file", secret, "--request-timeout", 2, fronts=0,
                          backs=0, start=False)
    for role in "front", "both", "both", "both":
        network.add_node(cluster, role)
    return cluster.wait_ok()


def test_isolated_node_refuses_its_clients_while_the_rest_go_on(network, cluster):
    *rest, isolated = cluster.nodes
    with Load(*cluster.nodes, clients_each=2) as load:
        load.wait_progress()
        network.isolate(isolated)
        load.wait_progress(*rest)
        wait_for(lambda: load.errors[isolated], "the isolated node to give up on a request")
        network.heal()
        cluster.wait_ok()
        load.wait_progress()


def test_broken_link_between_two_live_nodes_is_repaired(network, cluster):
    manager, first, second, third = cluster.nodes
    with Load(*cluster.nodes, clients_each=2) as load:
        load.wait_progress()
        network.deafen(first, second)
        manager.wait_state("degraded")
        load.wait_progress(manager, third)
        network.heal()
        cluster.wait_ok()
        load.wait_progress()


def test_isolated_manager_stops_nobody_else(network, cluster):
    manager, *rest = cluster.nodes
    with Load(*cluster.nodes, clients_each=2) as load:
        load.wait_progress()
        network.isolate(manager)
        wait_for(lambda: load.errors[manager], "the manager to give up on a request")
        load.wait_progress(*rest)
        network.heal()
        cluster.wait_ok()
        load.wait_progress()
