"""Stops, crashes and restarts, and what the cluster says while it cannot answer."""
import os
import random

import pytest

from harness import Op, Status, packet, wait_equal, wait_for


def write_history(client):
    """Sets, overwrites and deletes. Returns all the keys, and the values that should be left."""
    draw = random.Random(1)
    keys = [f"key:{number}" for number in range(1500)]
    values = {key: draw.randbytes(draw.choice([0, 1, 100, 5000])) for key in keys}
    values["key:1"] = draw.randbytes(1000 * 1000)
    client.set_many(values)
    overwritten = {key: draw.randbytes(50) for key in keys[::3]}
    client.set_many(overwritten)
    values.update(overwritten)
    for key in keys[::15]:
        assert client.call("delete", key) == b"DELETED"
        del values[key]
    return keys, values


@pytest.mark.parametrize("mode", ["always", "everysec", "never"])
def test_acknowledged_writes_survive_kill_9_of_every_process(deploy, mode):
    server = deploy("--sync", mode)
    keys, values = write_history(server.text())
    assert server.crash().text().get_many(keys) == values


@pytest.mark.threaded
def test_clean_stop_and_start_resumes(deploy):
    server = deploy()
    keys, values = write_history(server.text())
    server.stop()
    client = server.start().text()
    assert client.get_many(keys) == values

    assert client.call("delete", keys[1]) == b"DELETED"
    del values[keys[1]]
    assert server.crash().text().get_many(keys) == values


def test_node_that_was_away_catches_up_and_can_then_serve_alone(lab):
    cluster = lab.cluster()
    client, (away, *others) = cluster.text(), cluster.backs
    client.set_many({f"key:{number}": "stale" for number in range(1500)})
    away.kill()
    keys, values = write_history(client)
    cluster.start()
    for node in others:
        node.kill()
    assert client.get_many(keys) == values


def test_front_restarts_alone(lab):
    cluster = lab.cluster()
    keys, values = write_history(cluster.text())
    cluster.front.kill()
    assert cluster.start().text().get_many(keys) == values


def test_memory_only_server_restarts_empty(deploy):
    server = deploy(durable=False)
    keys, values = write_history(server.text())
    assert server.text().get_many(keys) == values
    client = server.crash().text()
    assert client.get_many(keys) == {}
    client.set("key", "value")


def test_chain_that_cannot_answer_gives_an_error_and_never_a_miss(lab):
    cluster = lab.cluster()
    hasty = cluster.add("front", "--request-timeout", 1)
    cluster.wait_ok().text().set("key", "value")
    for node in cluster.backs:
        node.kill()

    lines = ["get key", "gets key other", "gat 0 key", "mg key v q", "touch key 0", "incr n 1",
             "add key 0 0 1\r\nx", "delete other"]
    texts, binary = [hasty.text() for _ in lines], hasty.binary()
    for client, line in zip(texts, lines):
        client.send_line(line)
    responses = binary.batch(packet(Op.GET, "key"), packet(Op.GETKQ, "key"))
    assert [response.op for response in responses] == [Op.GET, Op.GETKQ]
    assert not {response.status for response in responses} & {Status.OK, Status.NOT_FOUND}
    for client in texts:
        assert client.read_line().startswith(b"SERVER_ERROR ")
        client.expect("", "")
    cluster.front.wait_state("unavailable")

    cluster.start()
    wait_for(lambda: hasty.text().call("mg key s") == b"HD s5", "the value to be served again")


def test_stats_count_each_item_once(deploy):
    server = deploy()
    _, values = write_history(server.text())

    def counts():
        return server.stats()["curr_items"], [node.stats()["local_items"] for node in server.backs]

    expected = len(values), [len(values)] * len(server.backs)
    wait_equal(counts, expected)
    server.crash()
    wait_equal(counts, expected)


def test_stats_cluster_describes_the_cluster(server):
    stats = wait_for(lambda: (view := server.stats("cluster"))["state"] == "ok" and view, "ok")
    assert (stats["nodes_up"], stats["nodes_down"]) == (len(server.backs), 0)
    assert stats["ranges"] >= stats["replicas"] == len(server.backs) and stats["epoch"] >= 1


def test_lone_node_grows_into_a_cluster_with_its_data_in_place(lab):
    lone = lab.lone()
    keys, values = write_history(lone.text())
    lone.stop()
    cluster = lab.cluster(both=3, start=False)
    os.rename(lone.front.data_dir, cluster.front.data_dir)
    cluster.start()
    for node in cluster.nodes:
        assert node.text().get_many(keys) == values
        wait_equal(lambda: node.stats()["local_items"], len(values))
