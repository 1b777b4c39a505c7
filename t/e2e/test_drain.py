"""fawnd drain when room is short: what it says, asks, waits for, and how it is called off."""
import pytest

from harness import fawnd_path, wait_for
from harness.terminal import fawnd_at_a_terminal

ITEMS = {number: b"%7d " % number * 1000 for number in range(1200)}


def two_nodes_that_one_could_not_replace(lab, *flags):
    cluster = lab.cluster("--replicas", 1, "--store-size", "8m", *flags, backs=2)
    cluster.text().set_many(ITEMS)
    wait_for(lambda: sum(node["items"] or 0 for node in lab.status(cluster.front)["nodes"])
             == len(ITEMS), "the manager to hear of the items")
    return cluster, cluster.backs[0]


def start_drain(lab, node):
    """Returns the command once it has said that it waits."""
    command = lab.spawn(fawnd_path(), "drain", node.peer_address)
    command.wait_for_log("Copies wait for room")
    return command


def drain_at_a_terminal(node, answer):
    return fawnd_at_a_terminal("drain", node.peer_address, answer=answer)


@pytest.mark.parametrize("flags", [["-M"], []], ids=["refusing", "evicting"])
def test_a_drain_waits_for_room_until_a_node_is_added(lab, flags):
    cluster, leaving = two_nodes_that_one_could_not_replace(lab, *flags)
    command = start_drain(lab, leaving)
    assert "may not fit" in command.log()
    assert any("is missing" in warning for warning in lab.status(cluster.front)["warnings"])

    cluster.add("back")
    assert (command.wait_exit(), leaving.wait_exit()) == (0, 0)
    assert cluster.wait_ok().text().get_many(ITEMS) == ITEMS


def test_a_cancelled_drain_leaves_the_node_in_and_ends_the_command_that_waits(lab):
    cluster, staying = two_nodes_that_one_could_not_replace(lab, "-M")
    command = start_drain(lab, staying)
    for _ in range(2):
        assert "stays in the cluster" in lab.fawnd("drain", staying.peer_address, "--cancel").stdout
    assert command.wait_exit() == 1 and "the drain was cancelled" in command.log()

    assert cluster.wait_ok().text().get_many(ITEMS) == ITEMS
    assert all(node.stats()["local_items"] > len(ITEMS) // 4 for node in cluster.backs)


def test_a_drain_that_would_evict_asks_at_a_terminal(lab):
    cluster, leaving = two_nodes_that_one_could_not_replace(lab)
    status, said = drain_at_a_terminal(leaving, b"no\n")
    assert status == 1 and "Type yes to evict" in said and "nothing was changed" in said
    assert "draining" not in cluster.front.log()

    assert drain_at_a_terminal(leaving, b"yes\n")[0] == 0
    assert leaving.wait_exit() == 0
    found = cluster.wait_ok().text().get_many(ITEMS)
    assert found.items() <= ITEMS.items() and len(ITEMS) // 2 < len(found) < len(ITEMS)


def test_yes_lets_a_drain_that_waits_evict(lab):
    cluster, leaving = two_nodes_that_one_could_not_replace(lab)
    command = start_drain(lab, leaving)
    lab.fawnd("drain", leaving.peer_address, "--yes")
    assert (command.wait_exit(), leaving.wait_exit()) == (0, 0)
    assert "evicting to make room for copies" in cluster.backs[1].log()


def test_a_dry_run_warns_when_the_rest_lack_room(lab):
    cluster = lab.cluster("--replicas", 1, backs=1, durable=False)
    large, small = cluster.backs[0], cluster.add("back", "-m", 4)
    cluster.wait_ok().text().set_many({number: "v" * 50000 for number in range(120)})

    def preview(node):
        """It is refused while a busy node is taken for dead."""
        result = lab.fawnd("drain", node.peer_address, "--dry-run", check=False)
        return result.returncode == 0 and result.stdout + result.stderr

    wait_for(lambda: "may not fit" in (preview(large) or ""), "a warning")
    said = wait_for(lambda: preview(small), "a preview")
    assert "That leaves 1 data node, with room for 64 MB" in said and "may not fit" not in said
    assert "draining" not in cluster.front.log()
