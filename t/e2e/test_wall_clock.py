"""Steps of the wall clock, which change the life of no item."""
import re

import pytest

from harness import wait_for
from harness.clock import WallClock

HOUR = 3600
SESSION = 1800
steps = pytest.mark.parametrize("step", [-HOUR, HOUR], ids=["back", "forward"])


@pytest.fixture
def wall(tmp_path):
    return WallClock(tmp_path / "wall-clock")


def about(seconds):
    return pytest.approx(seconds, abs=120)


def wait_gone(client, key):
    wait_for(lambda: client.get(key) is None, f"{key} to expire")


def store_a_session_and_an_expired_item(server):
    client = server.text()
    client.set("session", "x", ttl=SESSION)
    client.set("expired", "x", ttl=1)
    wait_gone(client, "expired")


def check_both(server):
    client = server.text()
    assert client.get("expired") is None
    assert client.seconds_left("session") == about(SESSION)


@steps
@pytest.mark.parametrize("durable", [True, False], ids=["disk", "memory"])
def test_relative_times_are_unaffected(deploy, wall, step, durable):
    server = deploy(env=wall.env, durable=durable)
    store_a_session_and_an_expired_item(server)
    client = server.text()
    client.set("lock", "x", ttl=2)
    assert client.call("flush_all", SESSION) == b"OK"
    wall.step(step)

    assert server.stats()["time"] == about(wall.now())
    assert server.stats()["uptime"] == about(0)
    check_both(server)
    wait_gone(client, "lock")


@steps
def test_dates_are_taken_and_shown_by_the_wall_clock(deploy, wall, step):
    server = deploy(env=wall.env)
    client = server.text()
    wall.step(step)
    client.set("past", "x", ttl=wall.now() - 600)
    client.set("future", "x", ttl=(date := wall.now() + 600))
    assert client.get("past") is None
    assert client.seconds_left("future") == about(600)

    client.send_line("lru_crawler", "metadump", "all")
    shown = re.match(rb"key=future exp=(\d+) la=(\d+) ", client.reader.readline())
    assert (int(shown[1]), int(shown[2])) == (date, about(wall.now()))


@steps
@pytest.mark.parametrize("when", ["running", "down"])
def test_a_step_does_not_show_after_a_restart(deploy, wall, step, when):
    server = deploy(env=wall.env)
    store_a_session_and_an_expired_item(server)
    if when == "running":
        wall.step(step)
        server.stop()
    else:
        server.kill()
        wall.step(step)
    check_both(server.start())


@steps
def test_a_node_with_a_wrong_clock_joins_and_takes_the_time_of_the_cluster(lab, wall, step):
    cluster = lab.cluster("--replicas", 2, both=1)
    store_a_session_and_an_expired_item(cluster)
    wall.step(step)
    newcomer = cluster.add("both", env=wall.env)
    cluster.wait_ok()
    for node in cluster.nodes:
        check_both(node)
    newcomer.text().set("date", "x", ttl=wall.now() + 600)
    assert cluster.text().seconds_left("date") == about(600)
    newcomer.wait_for_log("run NTP on both")
