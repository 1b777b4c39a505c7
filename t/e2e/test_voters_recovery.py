"""Voters that lose their data, are replaced, or take over from another way of keeping the map."""
import shutil

import pytest

from harness import wait_for
from harness.load import Load
from harness.voters import Voters, etcd_pid, set_voters


@pytest.fixture
def voters(lab):
    voters = Voters(lab, lab.cluster(both=3, voters=True))
    voters.wait_whole(voters.cluster.nodes)
    return voters


def addresses_of(nodes):
    return [node.peer_address for node in nodes]


def survive_without(voters, victim, load):
    """Proves that the other voters make a majority."""
    victim.kill()
    voters.manager()
    voters.cluster.running_nodes()[0].wait_state("degraded")
    load.wait_progress(*(node for node in load.nodes if node.running))
    victim.start()


def test_a_wiped_voter_and_one_with_damaged_data_restore_full_tolerance(voters):
    first, second, third = nodes = voters.cluster.nodes
    with Load(third) as load:
        first.kill()
        first.wipe()
        first.start().wait_for_log("joins etcd as a new member")
        voters.wait_whole(nodes)

        second.kill()
        second.wait_orphans()
        for log in second.data_dir.glob("etcd/data-*/member/wal/*.wal"):
            log.write_bytes(b"damaged " * 1000)
        second.start().wait_for_log("since etcd keeps failing with it")
        voters.wait_whole(nodes)
        load.wait_progress()
        assert not load.errors_by_name()
    with Load(first, second) as load:
        survive_without(voters, third, load)
    assert not any("they found etcd" in node.log_of_this_run() for node in nodes)


def test_two_wiped_voters_found_nothing_until_the_third_is_back(voters):
    survivor, *wiped = nodes = voters.cluster.nodes
    values = {f"key{i}": b"value" for i in range(100)}
    survivor.text().set_many(values)
    cluster_id = voters.status(survivor)["cluster"]
    voters.cluster.kill()
    for node in wiped:
        node.wipe()
        node.start()
    for node in wiped:
        wait_for(lambda: f"waiting for voter {survivor.peer_address}" in node.log_of_this_run(),
                 "it to wait for the third")
        assert etcd_pid(node) is None

    survivor.start().wait_for_log("since most of the voters have lost theirs")
    voters.wait_voting(nodes)
    wait_for(lambda: any("start it, or forget it too" in node.log() for node in nodes),
             "the elected node to ask for the earlier nodes")
    commands = [f"`fawnd forget {' '.join(addresses_of(each))} --peer "
                for each in (wiped, wiped[::-1])]
    assert any(command in node.log() for command in commands for node in nodes)
    for node in nodes:
        voters.wait_for(lambda: any(command in str(voters.status(node)["warnings"])
                                    for command in commands), "the status to give the command")
        assert "DATA MAY BE LOST" in voters.ask(
            node, "forget", *addresses_of(wiped), "--peer", node.peer_address, "--dry-run").stdout
    voters.ask(survivor, "forget", *addresses_of(wiped), "--peer", survivor.peer_address, "--yes")
    voters.wait_whole(nodes)
    assert voters.status(survivor)["cluster"] == cluster_id
    assert wiped[0].text().get_many(values) == values


def test_the_map_comes_back_when_all_of_etcds_data_is_lost(voters):
    cluster = voters.cluster
    with Load(*cluster.nodes, clients_each=1) as load:
        cluster.kill()
        for node in cluster.nodes:
            node.wait_orphans()
            shutil.rmtree(node.data_dir / "etcd")
        cluster.start()
        voters.wait_whole(cluster.nodes)
        survive_without(voters, voters.manager(), load)


def test_voters_are_replaced_by_others_at_new_addresses_while_serving(lab, voters):
    cluster = voters.cluster
    stays, drained, dies = cluster.nodes

    def add_in_place_of(old, current):
        address = lab.peer_address()
        listed = [address if each is old else each.peer_address for each in current]
        return cluster.add("both", "--voters", ",".join(listed), peer_address=address)

    def try_drain(*nodes):
        return lab.fawnd("drain", *addresses_of(nodes), "--dry-run", check=False)

    with Load(stays) as load:
        fourth = add_in_place_of(drained, cluster.nodes)
        fourth.wait_for_log("to replace a voter with it, drain or forget that voter")
        cluster.wait_ok()
        voters.wait_for(lambda: "would lose their majority" in try_drain(drained, dies).stderr,
                        "a refusal")
        voters.wait_for(lambda: "is a voter.\nThat leaves 2 of 3 voting, so no more may fail"
                        in try_drain(drained).stdout, "the count")
        voters.wait_for(lambda: lab.fawnd("drain", drained.peer_address, "--peer",
                                          stays.peer_address, check=False).returncode == 0,
                        "the drain")
        drained.wait_clean_exit()
        voters.wait_whole([stays, dies, fourth])
        wait_for(lambda: "voters_differ" in stays.cluster_stats()["warnings"], "a warning")

        dies.kill()
        voters.wait_voting([stays, fourth], of=3)
        assert "is a voter" in lab.fawnd("forget", dies.peer_address, "--peer",
                                         stays.peer_address).stdout
        assert lab.fawnd("status", stays.peer_address, "--check", check=False).returncode == 1
        fifth = add_in_place_of(dies, [stays, dies, fourth])
        voters.wait_whole(nodes := [stays, fourth, fifth])
        set_voters(fourth, addresses_of(nodes))
        fourth.restart()
        voters.wait_whole(nodes)
    assert not load.errors_by_name()
    set_voters(stays, addresses_of(nodes))
    stays.restart()
    voters.wait_whole(nodes)
    voters.wait_for(lambda: not any(voters.status(node)["warnings"] for node in nodes), "quiet")


def restart_in_turn(voters, nodes, addresses):
    """As the manual has it. Clients of the other nodes get no error."""
    for node in nodes:
        set_voters(node, addresses)
        other = next(each for each in voters.cluster.running_nodes() if each is not node)
        with Load(other, clients_each=2) as load:
            node.restart()
            voters.cluster.wait_ok()
            voters.wait_for(lambda: voters.ask(node, "status", node.peer_address, "--check",
                                               check=False).returncode == 0, "--check to pass")
        assert not load.errors_by_name()


def test_three_voters_become_five_and_three_again(lab, voters):
    cluster = voters.cluster
    old, addresses = list(cluster.nodes), [lab.peer_address(), lab.peer_address()]
    five = addresses_of(old) + addresses
    new = [cluster.add("front", "--voters", ",".join(five), peer_address=address)
           for address in addresses]
    restart_in_turn(voters, old, five)
    voters.wait_whole(cluster.nodes)
    assert voters.status(new[0])["voters"]["spare"] == 2
    restart_in_turn(voters, old, addresses_of(old))
    voters.wait_voting(old)


@pytest.mark.parametrize("order", [[0, 1, 2], [1, 2, 0]], ids=["manager first", "manager last"])
def test_a_join_cluster_moves_to_voters(lab, order):
    voters = Voters(lab, cluster := lab.cluster(both=3))
    cluster.text().set("key", "value")
    restart_in_turn(voters, [cluster.nodes[i] for i in order], addresses_of(cluster.nodes))
    voters.wait_whole(cluster.nodes)
    voters.manager().kill()
    cluster.running_nodes()[0].wait_state("degraded")
    assert cluster.running_nodes()[0].text().get("key") == b"value"


def test_an_etcd_cluster_moves_to_voters_only_when_no_node_is_left_on_the_old(lab):
    voters = Voters(lab, cluster := lab.cluster(both=3, etcd=True))
    listed, last = list(cluster.nodes), cluster.add("front")
    cluster.wait_ok().text().set("key", "value")
    restart_in_turn(voters, listed, addresses_of(listed))
    voters.wait_voting(listed)
    assert voters.manager() is last

    last.restart()
    cluster.wait_ok()
    manager = voters.manager()
    # While it was down, the voters may have taken over. If so, it cannot take over again.
    if manager is not last:
        manager.restart()
        assert voters.manager() is not last
    restart_in_turn(voters, [last], addresses_of(listed))
    cluster.etcd.kill()
    voters.wait_whole(listed)
    (victim := voters.manager()).kill()
    assert voters.manager() is not victim
    assert cluster.running_nodes()[0].text().get("key") == b"value"


def test_a_lone_node_becomes_a_cluster_with_its_items(lab):
    cluster = lab.cluster(both=3, voters=True, start=False)
    voters, old = Voters(lab, cluster), max(cluster.nodes, key=lambda node: node.peer_address)
    lone = lab.node("--data-dir", old.data_dir)
    lone.text().set("key", "value")
    lone.stop()
    with Load(old.start()) as load:
        load.wait_progress()
        cluster.start()
        voters.wait_whole(cluster.nodes)
    assert not load.errors_by_name()
    old.kill()
    assert cluster.running_nodes()[0].text().get("key") == b"value"
    assert not any("founding cluster" in node.log() for node in cluster.nodes)
