"""Each voter is on a host of its own, and hosts are cut off or killed under load."""
import pytest

from harness import wait_for
from harness.load import Load
from harness.network import Network
from harness.voters import Voters


@pytest.fixture
def network(lab):
    return Network(lab)


@pytest.fixture
def voters(lab, network, tmp_path):
    secret = tmp_path / "secret"
    secret.write_text("a secret that only these nodes share\n")
    cluster = lab.cluster("--cluster-secret-file", secret, "--request-timeout", 2, fronts=0,
                          backs=0, start=False)
    network.add_voters(cluster, "both", "both", "both")
    voters = Voters(lab, cluster)
    voters.wait_whole(cluster.nodes)
    return voters


def cut_both_ways(network, node, rest):
    network.isolate(node)


def make_deaf(network, node, rest):
    network.deafen(node, *rest)


def make_mute(network, node, rest):
    for other in rest:
        network.deafen(other, node)


@pytest.mark.parametrize("cut", [cut_both_ways, make_deaf, make_mute])
def test_the_others_go_on_whichever_voter_is_cut_off(network, voters, cut):
    nodes = voters.cluster.nodes
    waiting = set(nodes)
    with Load(*nodes, clients_each=1) as load:
        while waiting:
            # First one that is not the manager, and then the manager whenever it has not been.
            manager = voters.manager()
            is_its_turn = manager in waiting and len(waiting) < len(nodes)
            node = manager if is_its_turn else next(iter(waiting - {manager}))
            waiting.remove(node)
            rest = [other for other in nodes if other is not node]
            cut(network, node, rest)
            voters.wait_voting(rest, of=3)
            voters.wait_for(lambda: voters.manager(rest[0]) in rest, "a manager among the others")
            load.wait_progress(*rest)
            voters.wait_for(lambda: voters.voting(node)[0] == set(), "it to stop counting votes")
            network.heal()
            voters.wait_whole(nodes)
    assert not any("discarding" in node.log() for node in nodes)


def test_two_voters_go_down_and_come_back_and_then_all_at_once(voters):
    cluster = voters.cluster
    survivor, *others = cluster.nodes
    with Load(*cluster.nodes, clients_each=1) as load:
        for node in others:
            node.pause()
        for node in others:
            node.kill()
        wait_for(lambda: "etcd" in survivor.cluster_stats()["warnings"], "a warning")
        voters.wait_warning(survivor, "0 of 3 voters are voting, which is too few")
        others[0].start()
        load.wait_progress(survivor, others[0])
        cluster.start()
        voters.wait_whole(cluster.nodes)

        cluster.crash()
        voters.wait_whole(cluster.nodes)
        load.wait_progress()
    assert not any("discarding" in node.log() for node in cluster.nodes)
