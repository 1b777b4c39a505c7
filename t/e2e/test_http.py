"""--http: metrics, health, the status page's data, and the bounds on callers."""
import contextlib
import json
import os
import signal
import socket
import time

import pytest

from harness import Connection, wait_for
from harness.web import Web

DURATION = "fawnd_request_duration_seconds"
CONNECTIONS_MAX = 64


def lone(lab, *flags):
    web = Web(lab)
    return lab.lone(*web.flags, *flags, durable=False).front, web


def cluster_with_webs(lab, *flags, **shape):
    cluster = lab.cluster(*flags, start=False, durable=False, **shape)
    webs = {node: Web.add_to(lab, node) for node in cluster.nodes}
    return cluster.start(), webs


def exchange(web, request):
    """All that comes back, which a reset may cut short."""
    with Connection(web.endpoint) as caller, contextlib.suppress(ConnectionError):
        caller.send(request)
        return caller.read_until_closed()
    return b""


@pytest.mark.threaded
def test_metrics_count_each_request_once_and_outlast_a_reset(lab):
    node, web = lone(lab)
    one, other = node.text(), node.text()
    one.set_many({f"key{i}": "value" for i in range(300)})
    assert len(other.get_many(f"key{i}" for i in range(100, 350))) == 200
    assert (one.call("delete key0"), other.call("touch absent 5")) == (b"DELETED", b"NOT_FOUND")
    one.expect("mn\r\nnonsense\r\n", "MN\r\nERROR\r\n")
    assert one.call("stats reset") == b"RESET"

    web.wait_metrics({
        'fawnd_commands_total{command="get"}': 250,
        'fawnd_commands_total{command="set"}': 300,
        'fawnd_outcomes_total{command="get",result="hit"}': 200,
        'fawnd_outcomes_total{command="get",result="miss"}': 50,
        'fawnd_outcomes_total{command="delete",result="hit"}': 1,
        f'{DURATION}_count{{kind="read"}}': 250,
        f'{DURATION}_bucket{{kind="read",le="+Inf"}}': 250,
        f'{DURATION}_count{{kind="write"}}': 302,
        "fawnd_items": 299,
        "fawnd_connections": 2,
        'fawnd_cluster_state{state="ok"}': 1,
        'fawnd_cluster_ranges{state="ok"}': 1,
    })
    assert one.stats()["cmd_get"] == 0


def test_evictions_are_those_of_stats(lab):
    node, web = lone(lab, "-m", 8)
    node.text().set_many({f"key{i}": bytes(20000) for i in range(600)}, batch=20)
    wait_for(lambda: 0 < web.metrics()["fawnd_evictions_total"] == node.stats()["evictions"],
             "the two counts of evictions to agree")
    metrics = web.metrics()
    assert 0 < metrics["fawnd_store_log_bytes"] <= metrics["fawnd_store_capacity_bytes"] <= 8 << 20


def test_an_outage_shows_in_readiness_chain_health_and_latency(lab):
    cluster, webs = cluster_with_webs(lab, "--repair-delay", 600, backs=1)
    web, back, client = webs[cluster.front], cluster.backs[0], cluster.text()
    assert web.wait("/readyz").text == webs[back].wait("/readyz").text == "ready\n"

    back.pause()
    before_sending = time.monotonic()
    client.send("mn\r\nset key 0 0 1\r\nv\r\n")
    assert client.read_line() == b"MN"
    under_way = time.monotonic()
    web.wait("/readyz", 503, "no range is available, with 0 data nodes up and 1 down")
    web.wait_metrics({'fawnd_cluster_nodes{state="down"}': 1, 'fawnd_cluster_ranges{state="ok"}': 0,
                      'fawnd_cluster_state{state="unavailable"}': 1})
    assert web.wait("/healthz").text == "ok\n"
    held_seconds = time.monotonic() - under_way
    back.resume()
    assert client.read_line() == b"STORED"

    web.wait_metrics({f'{DURATION}_count{{kind="write"}}': 1})
    metrics = web.metrics()
    seconds = metrics[f'{DURATION}_sum{{kind="write"}}']
    assert held_seconds <= seconds <= time.monotonic() - before_sending
    buckets = {float(name.split('"')[3]): count for name, count in metrics.items()
               if name.startswith(f'{DURATION}_bucket{{kind="write"')}
    assert len(buckets) == 20 and buckets == {bound: seconds <= bound for bound in buckets}
    web.wait("/readyz")


def test_lag_rises_while_a_member_holds_up_its_chain(lab):
    cluster, webs = cluster_with_webs(lab, fronts=1, both=2)
    keys = {f"key{i}": "value" for i in range(100)}
    cluster.text().set_many(keys)
    wait_for(lambda: sum(web.metrics()["fawnd_items"] for web in webs.values()) == len(keys),
             "the heads to count each item once")

    def is_ok_without_manager():
        cluster.start().front.pause()
        if all(node.cluster_stats()["state"] == "ok" for node in cluster.backs):
            return True
        cluster.front.resume()

    wait_for(is_ok_without_manager, "chains that nobody will repair")
    tail, head = sorted(cluster.backs, key=lambda node: webs[node].metrics()["fawnd_items"])
    web, client = webs[head], head.text()
    tail.pause()
    client.send("".join(f"set {key} 0 0 1\r\nv\r\n" for key in keys))
    wait_for(lambda: web.metrics()["fawnd_replication_lag_seconds"] > 0.3, "lag to build up")
    wait_for(lambda: web.metrics()["fawnd_replication_uncommitted_bytes"], "writes to be held up")
    web.wait_metrics({"fawnd_manager_reachable": 0})

    tail.resume()
    assert [client.read_line() for _ in keys] == [b"STORED"] * len(keys)
    web.wait_metrics({"fawnd_replication_lag_seconds": 0, "fawnd_replication_uncommitted_bytes": 0})


@pytest.mark.threaded
def test_every_node_gives_the_status_of_the_subcommand(lab, tmp_path):
    secret = tmp_path / "secret"
    secret.write_text("sixteen bytes or more")
    flags = "--cluster-secret-file", secret
    cluster, webs = cluster_with_webs(lab, *flags, backs=1)
    manager, back = cluster.nodes
    cluster.text().set("key", "value")

    def agrees(node):
        status = webs[node].status()
        own = status.pop("self")
        printed = lab.fawnd("status", node.peer_address, "--json", *flags).stdout
        return (status == json.loads(printed) and status["nodes"][1]["items"] == 1
                and own["id"] == status["nodes"][cluster.nodes.index(node)]["id"])

    for node in manager, back:
        wait_for(lambda: agrees(node), f"{node} to agree with fawnd status")
    assert {tuple(chain["members"]) for chain in webs[back].status()["chains"]} == {(1,)}

    manager.pause()
    status = webs[back].status()
    assert not status["manager_answers"] and "does not answer" in status["warnings"][-1]


def test_node_without_a_cluster_is_alive_but_not_ready(lab):
    web = Web(lab)
    lab.node("--join", f"127.0.0.1:{lab.port()}", *web.flags, role="both", durable=False)
    web.wait("/readyz", 503, "has not joined a cluster")
    web.wait("/healthz")
    assert list(web.status()) == ["self"] and web.metrics()["fawnd_cluster_epoch"] == 0


def test_stuck_worker_is_reported_and_silent_caller_is_dropped(lab, tmp_path):
    users = tmp_path / "users"
    users.write_text("alice:wonderland\n")
    web = Web(lab)
    node = lab.node("-Y", users, *web.flags, durable=False)
    web.wait("/healthz")
    with Connection(web.endpoint) as silent:
        silent.send("GET /healthz HTT")

        users.unlink()
        os.mkfifo(users)
        node.send_signal(signal.SIGHUP)  # which makes the first worker wait for the pipe's writer
        try:
            for path in "/healthz", "/readyz", "/metrics":
                web.wait(path, 503, "worker 1 has been stuck")
        finally:
            users.write_text("alice:wonderland\n")
        web.wait("/healthz")
        assert "worker 1 has been stuck for 5 seconds" in node.log()
        assert silent.read_until_closed() == b""


def test_only_get_and_head_of_known_paths_are_served(lab):
    _, web = lone(lab)
    page = web.wait("/?from=bookmark")
    assert page.headers["Content-Type"] == "text/html; charset=utf-8"
    assert page.headers["Content-Security-Policy"].startswith("default-src 'none'; script-src")

    head, _, body = exchange(web, "HEAD / HTTP/1.1\r\n\r\n").partition(b"\r\n\r\n")
    assert b"Content-Length: %d\r\n" % len(page.text.encode()) in head and body == b""
    with Connection(web.endpoint) as caller:
        caller.send("GET /page.css HTTP/1.0\r\n\r\n")
        caller.half_close()
        assert caller.read_until_closed().startswith(b"HTTP/1.0 200 OK")

    for path in "/metrics/", "/index.html", "/%3Cb%3E":
        assert "there are /, /metrics" in web.wait(path, 404).text
    for method in "POST", "PUT", "DELETE", "OPTIONS":
        reply = web.request("/metrics", method, body="x" if method == "POST" else None)
        assert (reply.status, reply.headers["Allow"]) == (405, "GET, HEAD")
    assert exchange(web, "get key\r\n").startswith(b"HTTP/1.1 400")


def test_long_requests_and_idle_callers_keep_nobody_out(lab):
    node, web = lone(lab)
    filler = "a" * 100000
    for request in (f"GET / HTTP/1.1\r\nCookie: {filler}\r\n\r\n",
                    f"POST / HTTP/1.1\r\nContent-Length: {len(filler)}\r\n\r\n{filler}",
                    f"POST / HTTP/1.1\r\nTransfer-Encoding: chunked\r\n\r\n{filler}"):
        assert exchange(web, request)[:10] in (b"", b"HTTP/1.1 4")

    def descriptors():
        return len(os.listdir(f"/proc/{node.pid}/fd"))

    before = descriptors()
    with contextlib.ExitStack() as stack:
        idle = [stack.enter_context(Connection(web.endpoint)) for _ in range(3 * CONNECTIONS_MAX)]
        web.wait("/healthz")
        assert descriptors() <= before + CONNECTIONS_MAX + 2
        assert idle[0].read_until_closed() == b""
        node.stop()


@pytest.mark.parametrize("address, words", [
    ("9150", '--http: "9150" is not HOST:PORT'),
    ("127.0.0.1:70000", "is not from 1 to 65535"),
])
def test_bad_address_is_refused(lab, address, words):
    result = lab.fawnd("--http", address, check=False)
    assert result.returncode == 64 and words in result.stderr


def test_busy_address_is_named(lab):
    web = Web(lab)
    with socket.create_server(web.endpoint):
        node = lab.node(*web.flags, start=False).spawn()
        assert node.wait_exit() == 71
    assert f"cannot listen for HTTP on {web.address}: Address already in use" in node.log()
