"""Growing and shrinking a cluster, the nodes that it refuses, and status, drain and forget."""
import shutil

import pytest

from harness import Cluster, wait_equal, wait_for

VALUES = {f"key{i}": f"value{i}".encode() for i in range(500)}


def fill(cluster):
    cluster.text().set_many(VALUES)
    return cluster


def assert_intact(node):
    assert node.text().get_many(VALUES) == VALUES


def assert_refused(node, words):
    assert node.spawn().wait_exit() > 0
    assert words in node.log()


def test_status_shows_nodes_and_warns_of_the_single_manager(lab):
    cluster = fill(lab.cluster("--zone", "rack 1"))
    asked = cluster.backs[1]

    def settled_view():
        view = lab.status(asked)
        return (view["state"] == "ok" and view["manager_answers"]
                and [node["items"] for node in view["nodes"]] == [0, 500, 500, 500] and view)

    view = wait_for(settled_view, "every back-end to report its items")
    assert (view["nodes_up"], view["moves"]) == (3, [])
    assert view["manager"] == cluster.front.peer_address
    assert {node["peer_address"]: node["ring_share"] for node in view["nodes"]} == {
        node.peer_address: float(node.role == "back") for node in cluster.nodes}

    row = f"{asked.peer_address}  back   rack 1  up      100.0%"
    table = wait_for(lambda: row in (said := lab.fawnd("status", asked.peer_address).stdout)
                     and said, repr(row))
    assert "single point of failure" in table

    cluster.front.kill()
    assert not lab.status(asked)["manager_answers"]


def test_lone_node_grows_into_a_cluster_and_is_drained_out_of_it(lab):
    lone = fill(lab.lone()).front
    lone.stop()
    lone.peer_address = f"{lone.host}:{lab.port()}"
    lone.command += ["--peer-listen", lone.peer_address]
    others = [lab.node("--join", lone.peer_address, role="both", start=False) for _ in range(3)]
    cluster = Cluster([lone, *others]).start()
    ranges = lone.cluster_stats()["ranges"]
    assert_intact(others[0])

    assert "is drained and removed" in lab.fawnd("drain", lone.peer_address).stdout
    lone.wait_clean_exit()
    cluster.wait_ok()
    wait_for(lambda: others[0].cluster_stats()["ranges"] < ranges, "ranges to merge")
    wait_equal(lambda: [node.stats()["local_items"] for node in others], [len(VALUES)] * 3)
    assert_intact(others[1])
    assert_refused(lone, "removed from the cluster; empty the directory")


def test_forget_replaces_a_dead_manager_which_stays_out(lab):
    cluster = fill(lab.cluster(both=3))
    old, heir, other = cluster.nodes
    epoch = heir.cluster_stats()["epoch"]

    old.kill()
    result = lab.fawnd("forget", old.peer_address, "--peer", heir.peer_address)
    assert "No data would be lost" in result.stdout
    cluster.wait_ok()
    view = lab.status(other)
    assert view["manager"] == heir.peer_address and view["epoch"] > epoch
    assert_intact(other)
    assert_refused(old, "removed from the cluster")


def test_forget_doubts_a_copy_that_was_down_while_the_others_went_on(lab):
    cluster = fill(lab.cluster(both=3))
    manager, stale, other = cluster.nodes
    stale.kill()
    wait_for(lambda: manager.cluster_stats()["nodes_down"] == 1, "it to be dropped")
    manager.text().set("later", "value")
    manager.kill()
    other.kill()
    stale.start()

    forget = ["forget", manager.peer_address, other.peer_address, "--peer", stale.peer_address]
    result = lab.fawnd(*forget, check=False)
    assert result.returncode == 1 and "nothing was changed" in result.stderr
    assert "DATA MAY BE LOST" in result.stdout and "No data" not in result.stdout
    lab.fawnd(*forget, "--yes")
    stale.wait_for_log("may lack writes")


def test_forget_says_what_is_lost_and_needs_a_yes(lab):
    cluster = fill(lab.cluster("--replicas", 1, backs=2))
    dead, survivor = cluster.backs
    kept = survivor.stats()["local_items"]
    forget = ["forget", dead.peer_address, "--peer", survivor.peer_address]

    dead.kill()
    cluster.front.wait_state("unavailable")
    result = lab.fawnd(*forget, check=False)
    assert result.returncode == 1 and "--yes" in result.stderr
    assert "DATA WOULD BE LOST" in result.stdout
    assert cluster.front.cluster_stats()["state"] == "unavailable"

    lab.fawnd(*forget, "--yes")
    cluster.wait_ok()
    found = cluster.text().get_many(VALUES)
    assert len(found) == kept and found.items() <= VALUES.items()


def test_front_without_a_directory_finds_its_cluster_after_everything_is_killed(lab):
    front = lab.node(role="front", durable=False, start=False)
    backs = [lab.node("--join", front.peer_address, role="back", start=False) for _ in range(2)]
    assert_intact(fill(Cluster([front, *backs]).start()).crash())


def test_nodes_that_do_not_fit_are_refused_in_words(lab):
    cluster = fill(lab.cluster(both=2))
    join = ["--join", cluster.front.peer_address]

    assert_refused(lab.node(*join, "-I", "2m", role="back", start=False), "the same -I")

    twin = lab.node(*join, role="both", start=False)
    cluster.nodes[1].pause()
    shutil.copytree(cluster.nodes[1].data_dir, twin.data_dir)
    cluster.nodes[1].resume()
    cluster.wait_ok()
    assert_refused(twin, "duplicate identity")

    stranger = lab.cluster(both=1).front
    stranger.stop()
    stranger.command += join
    assert_refused(stranger, "another cluster's data")
    assert_intact(cluster.wait_ok())


def test_without_the_secret_nobody_reads_or_changes_anything(lab, tmp_path):
    right, wrong = tmp_path / "right", tmp_path / "wrong"
    right.write_text("the secret of this cluster\n")
    wrong.write_text("the secret of another cluster\n")
    cluster = lab.cluster("--cluster-secret-file", right, both=2)
    first, second = (node.peer_address for node in cluster.nodes)

    for flags in [], ["--cluster-secret-file", wrong]:
        for words in ["status", first], ["drain", second], ["forget", second, "--peer", first]:
            result = lab.fawnd(*words, *flags, check=False)
            assert (result.returncode, result.stdout) == (1, "")
            assert "--cluster-secret-file" in result.stderr
        assert_refused(lab.node("--join", first, *flags, role="back", start=False),
                       "--cluster-secret-file")
    wait_equal(lambda: [node["health"] for node in lab.status(
        cluster.front, "--cluster-secret-file", right)["nodes"]], ["up", "up"])


@pytest.mark.parametrize("words, complaint", [
    (["status"], "give the peer address"),
    (["status", "node", "--yes"], "--yes is not one of its options"),
    (["drain"], "name a node"),
    (["forget", "node"], "give --peer"),
    (["forget", "node", "--peer"], "--peer needs a value"),
])
def test_misused_subcommand_says_how(lab, words, complaint):
    result = lab.fawnd(*words, check=False)
    assert result.returncode == 64
    assert complaint in result.stderr and "--help" in result.stderr


def test_subcommand_names_the_address_that_does_not_answer(lab):
    address = f"127.0.0.1:{lab.port()}"
    result = lab.fawnd("status", address, check=False)
    assert result.returncode == 1 and f"cannot ask {address}: Connection refused" in result.stderr


def test_a_node_says_that_the_clusters_number_of_copies_overrides_its_own(lab):
    cluster = lab.cluster("--replicas", 2, both=1)
    node = lab.node("--join", cluster.front.peer_address, "--replicas", 1, role="both")
    node.wait_for_log("the cluster's --replicas 2 and --min-replicas 1 apply, not this node's")
