"""status, stats cluster, /readyz, the metrics and the page agree on what a node can serve."""
import itertools
import json

import pytest

from harness import Cluster, wait_equal, wait_for
from harness.disks import Mounts
from harness.files import files_in
from harness.network import Network
from harness.web import Web

CHECK_STATUS = {"ok": 0, "rebalancing": 1, "degraded": 1, "unavailable": 2}


def start_watched(lab, *flags, **shape):
    cluster = lab.cluster(*flags, start=False, durable=False, **shape)
    for node in cluster.nodes:
        node.web = Web.add_to(lab, node)
    return cluster.start()


def labels_set(metrics, family):
    return sorted(name.split('"')[1] for name, value in metrics.items()
                  if name.startswith(family + "{") and value == 1)


def verdicts(lab, node):
    stats, metrics = node.cluster_stats(), node.web.metrics()
    check = lab.fawnd("status", node.peer_address, "--check", "--json", check=False)
    return {
        "states": {stats["state"], json.loads(check.stdout)["state"], node.web.status()["state"],
                   *labels_set(metrics, "fawnd_cluster_state")},
        "check": check.returncode,
        "readyz": node.web.request("/readyz").status,
        "stats": sorted(set(stats["warnings"].split(",")) - {"none"}),
        "metrics": labels_set(metrics, "fawnd_warning"),
    }


def all_say(lab, node, state, *warnings):
    wait_equal(lambda: verdicts(lab, node), {
        "states": {state}, "check": CHECK_STATUS[state],
        "readyz": 503 if state == "unavailable" else 200,
        "stats": sorted(warnings), "metrics": sorted(warnings)})


def wait_warning(lab, node, words):
    """Until status and the page both have a warning with those words."""
    def count(status):
        return sum(words in warning for warning in status["warnings"])

    wait_equal(lambda: (count(lab.status(node)), count(node.web.status())), (1, 1))


@pytest.mark.threaded
def test_dead_manager_that_holds_data_is_an_outage_on_every_node(lab):
    cluster = start_watched(lab, "--request-timeout", 1, fronts=0, both=3)
    manager, survivor, _ = cluster.nodes
    web = Web(lab)
    front = cluster.add("front", *web.flags)
    front.web = web
    cluster.wait_ok()
    all_say(lab, front, "ok", "single_manager")

    manager.kill()
    assert survivor.text().store("set", "key", "value").startswith(b"SERVER_ERROR")
    for node in survivor, front:
        all_say(lab, node, "unavailable", "unreachable", "no_manager")
        wait_warning(lab, node, f"{node.peer_address} cannot reach {manager.peer_address}")
        assert "is unavailable: 2 data nodes up, 1 down" in lab.fawnd(
            "status", node.peer_address).stdout
    assert lab.fawnd("status", manager.peer_address, "--check", check=False).returncode == 3

    lab.fawnd("forget", manager.peer_address, "--peer", survivor.peer_address)
    all_say(lab, front, "ok", "single_manager")


@pytest.mark.parametrize("asker", ["status", "page"])
def test_answer_that_has_waited_for_a_frozen_manager_is_not_stale(lab, asker):
    manager, other = start_watched(lab, both=2).nodes
    manager.pause()
    status = lab.status(other) if asker == "status" else other.web.status()
    assert any("so no failure can be repaired" in each for each in status["warnings"])


def test_dead_front_manager_leaves_a_cluster_that_serves_until_the_next_failure(lab):
    cluster = start_watched(lab, fronts=2, backs=2)
    manager, front, first, second = cluster.nodes

    def is_ok_without_manager():
        """A node that has stalled may be out of its chains just then, and would stay out."""
        cluster.wait_ok().front.pause()
        wait_equal(lambda: front.cluster_stats()["hears_manager"], 0)
        if front.cluster_stats()["state"] == "ok":
            return True
        manager.resume()

    wait_for(is_ok_without_manager, "chains that nobody will repair")
    manager.kill()
    for node in front, first:
        all_say(lab, node, "ok", "no_manager")
        wait_warning(lab, node, "so no failure can be repaired")
    front.web.wait("/readyz", 200, "so no failure can be repaired")
    front.text().set("key", "value")

    second.pause()
    all_say(lab, front, "unavailable", "unreachable", "no_manager")
    second.resume()
    all_say(lab, front, "ok", "no_manager")


def test_node_that_refuses_the_secret_is_not_taken_for_a_dead_one(lab, tmp_path):
    (secret := tmp_path / "secret").write_text("a secret that only these share")
    (other := tmp_path / "other").write_text("a secret that nobody else has")
    cluster = lab.cluster(*(flags := ["--cluster-secret-file", secret]), backs=2)
    asked, odd = cluster.backs
    cluster.front.kill()
    odd.kill()
    lab.node("--cluster-secret-file", other, role="both", peer_address=odd.peer_address)
    wait_for(lambda: "the same cluster secret" in str(lab.status(asked, *flags)["warnings"]),
             "a warning")


def test_failure_that_is_repaired_is_degraded(lab):
    cluster = start_watched(lab, "--repair-delay", 600, backs=2)
    cluster.backs[0].kill()
    for node in cluster.running_nodes():
        all_say(lab, node, "degraded", "node_down", "single_manager")


def test_dead_etcd_is_a_warning_on_every_node(lab):
    cluster = start_watched(lab, fronts=1, backs=2, etcd=True)
    cluster.etcd.kill()
    for node in cluster.nodes:
        all_say(lab, node, "ok", "etcd")
        wait_warning(lab, node, f"etcd at {cluster.etcd.url}: the connection was refused")
        node.web.wait_metrics({"fawnd_etcd_reachable": 0})

    manager = lab.status(cluster.front)["manager"]
    next(node for node in cluster.backs if node.peer_address != manager).pause()
    all_say(lab, cluster.front, "unavailable", "etcd", "unreachable")
    for node in cluster.backs:
        node.resume()
    cluster.etcd.start()
    for node in cluster.nodes:
        all_say(lab, node, "ok")
        node.web.wait_metrics({"fawnd_etcd_reachable": 1})


def test_node_that_is_cut_off_says_so_and_the_others_do_not(lab, tmp_path):
    secret = tmp_path / "secret"
    secret.write_text("a secret that only these nodes share\n")
    secret.chmod(0o600)
    network = Network(lab)
    cluster = lab.cluster("--cluster-secret-file", secret, "--repair-delay", 600, durable=False,
                          fronts=0, backs=0, start=False)
    for role in "front", "front", "both", "both":
        network.add_node(cluster, role)
    manager, front, *holders = cluster.wait_ok().nodes

    def wait_view(node, state, hears_manager):
        wait_equal(lambda: [node.cluster_stats()[name] for name in ("state", "hears_manager")],
                   [state, hears_manager])

    network.deafen(front, *holders)
    wait_view(front, "unavailable", 1)
    wait_equal(lambda: front.cluster_stats()["ranges_unavailable"], front.cluster_stats()["ranges"])
    wait_view(manager, "ok", 1)
    network.heal()
    cluster.wait_ok()

    network.isolate(holders[0])
    wait_view(holders[0], "unavailable", 0)
    wait_view(front, "degraded", 1)
    network.heal()
    cluster.wait_ok()


@pytest.mark.parametrize("shape", ["lone", "cluster"])
@pytest.mark.parametrize("durable", [False, True])
def test_store_that_fills_warns_before_it_evicts(lab, shape, durable):
    flags = ["--store-size", "16m"] if durable else ["-m", 16]
    cluster = (lab.cluster(*flags, backs=2, durable=durable, start=False) if shape == "cluster"
               else Cluster([lab.node(*flags, durable=durable, start=False)]))
    web = Web.add_to(lab, cluster.front)
    client, numbers = cluster.start().text(), itertools.count()

    def wait_kinds(*kinds):
        def observe():
            seen = cluster.front.cluster_stats()["warnings"].split(",")
            return [{"nearly_full", "evicting"}.intersection(each)
                    for each in (seen, labels_set(web.metrics(), "fawnd_warning"))]
        wait_equal(observe, [set(kinds)] * 2)

    def fill_until(condition):
        while not condition():
            client.set_many({f"key{next(numbers)}": bytes(5000) for _ in range(20)})

    holder = cluster.backs[0]
    fill_until(lambda: holder.stats()["local_bytes"] > 4 << 20)
    wait_kinds()
    fill_until(lambda: "nearly_full" in holder.cluster_stats()["warnings"])
    wait_kinds("nearly_full")
    assert any("is nearly full, at 7" in each for each in web.status()["warnings"])
    assert cluster.stats()["evictions"] == 0

    fill_until(lambda: cluster.stats()["evictions"])
    wait_kinds("evicting")
    assert any("is evicting to make room" in each for each in web.status()["warnings"])
    assert cluster.wait_ok().text().call("flush_all") == b"OK"
    wait_kinds()


@pytest.mark.needs_root
def test_disk_that_is_short_warns_and_one_that_takes_no_writes_is_not_ready(lab):
    with Mounts(lab) as mounts:
        disk, web = mounts.tmpfs(32), Web(lab)
        node = disk.node("--store-size", "64m", *web.flags)
        node.text().set("key", "value")
        web.wait("/status.json", words="MB short of its --store-size")
        wait_equal(lambda: node.cluster_stats()["warnings"], "disk_short")
        web.wait("/readyz")

        node.stop()
        for path in disk.outside(disk.data_dir).glob("reserve*"):
            path.unlink()
        disk.fill()
        node.command += ["-I", "2m"]  # a change to the map, which cannot be saved
        node.start().wait_state("unavailable")
        web.wait("/readyz", 503, "the disk of this node is full")
        disk.free()
        web.wait("/readyz")


def test_damage_that_the_scrub_finds_is_a_warning_on_the_front(lab):
    cluster = lab.cluster("--scrub-days", "1s", backs=2)
    back = cluster.backs[0]
    cluster.text().set_many({f"key{i}": f"value{i};" * 50 for i in range(200)})
    segment = next(path for path in files_in(back.data_dir) if b"value7;" in path.read_bytes())
    with segment.open("r+b") as file:
        file.seek(file.read().index(b"value7;"))
        file.write(b"VALUE")
    wait_for(lambda: any(f"on the disk of {back.peer_address}, which may be failing" in each
                         for each in lab.status(cluster.front)["warnings"]), "a warning")
