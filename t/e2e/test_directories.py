"""Data directories that are copied, put back from a backup, or all that is left of a range."""
import shutil

from harness import wait_for

VALUES = {f"key{i}": f"value{i}".encode() for i in range(200)}


def test_member_put_back_from_a_backup_brings_no_deleted_item_back(lab, tmp_path):
    cluster = lab.cluster("--store-size", "32m", backs=2)
    restored = cluster.backs[0]
    cluster.text().set_many(VALUES)
    cluster.kill()
    shutil.copytree(restored.data_dir, tmp_path / "backup")

    client = cluster.start().text()
    assert {client.call("delete", key) for key in VALUES} == {b"DELETED"}
    filler = {f"filler{i}": b"x" * 50000 for i in range(40)}
    for _ in range(20):  # more than the store holds, so the deletes are compacted away
        client.set_many(filler)
    cluster.wait_ok().kill()
    restored.wipe()
    shutil.copytree(tmp_path / "backup", restored.data_dir)

    assert cluster.start().text().get_many(VALUES) == {}


def test_copy_of_a_running_node_serves_nothing_while_no_manager_refuses_it(lab):
    cluster = lab.cluster("--replicas", 1, fronts=1, both=1)
    manager, original = cluster.nodes
    twin = cluster.make_node("both", "--request-timeout", 1)
    original.text().set("key", "old")
    cluster.kill()
    shutil.copytree(original.data_dir, twin.data_dir)
    cluster.start()
    original.text().set("key", "new")

    manager.kill()
    assert twin.start().text().call("get", "key").startswith(b"SERVER_ERROR")
    assert original.text().get("key") == b"new"


def test_replaced_copy_is_kept_while_its_range_is_unavailable_and_forget_uses_it(lab):
    cluster = lab.cluster("--replicas", 2, "--repair-delay", 0, backs=2)
    stale, last = cluster.backs

    def capacity(node):
        view = lab.status(cluster.front)
        return sum(each["capacity_bytes"] or 0 for each in view["nodes"]
                   if each["peer_address"] == node.peer_address)

    cluster.text().set_many(VALUES)
    cluster.wait_ok()
    stale.kill()
    cluster.front.wait_state("degraded")
    last.kill()
    cluster.front.wait_state("unavailable")
    newcomer = cluster.add()
    wait_for(lambda: capacity(newcomer), "the newcomer to be given the ranges")

    stale.start()
    wait_for(lambda: stale.cluster_stats()["nodes_up"] == 2
             and stale.cluster_stats()["epoch"] == cluster.front.cluster_stats()["epoch"]
             and stale.stats()["local_items"] == len(VALUES), "the stale copies to be loaded")
    lab.fawnd("forget", last.peer_address, "--peer", cluster.front.peer_address, "--yes")
    assert cluster.wait_ok().text().get_many(VALUES) == VALUES
