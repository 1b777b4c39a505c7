"""The status page, as headless Chromium draws it."""
import contextlib
import http.server
import itertools
import json
import threading

import pytest

from harness import wait_equal, wait_for
from harness.browser import Browser
from harness.web import Web

ZONE = '<img src=x><b id="zone">&amp;'


@pytest.fixture(scope="module")
def chromium(tmp_path_factory):
    with Browser(tmp_path_factory.mktemp("chromium")) as browser:
        yield browser


@pytest.fixture
def browser(lab, chromium):
    """The page must stop polling before the lab gives its port to another test."""
    yield chromium
    chromium.close_tab()


def shows(browser, selector, texts):
    wait_equal(lambda: browser.texts(selector), texts)


def test_page_follows_a_cluster_through_failures_and_a_zone_stays_text(lab, browser):
    cluster = lab.cluster("--zone", ZONE, "--repair-delay", 600, both=2, durable=False, start=False)
    web = Web.add_to(lab, cluster.front)
    survivor, victim = cluster.start().nodes
    by_port = sorted(cluster.nodes, key=lambda node: int(node.peer_address.partition(":")[2]))
    place = by_port.index(survivor)
    ranges = web.status()["ranges"]
    browser.open(f"http://{web.address}/")
    shows(browser, "#state, #summary", ["ok", "2 data nodes up"])
    shows(browser, "#nodes td:first-child",
          [letter + node.peer_address + "this node, manager" * (node is survivor)
           for letter, node in zip("AB", by_port)])
    shows(browser, "#ring .caption", [f"{ranges} ranges", "2 copies of each"])
    shows(browser, "#nodes .zone", [ZONE, ZONE])
    shows(browser, "#ring .range path.hue1", [""] * ranges)

    victim.kill()
    shows(browser, "#summary", [f"1 data node up, 1 down · {ranges} of {ranges} ranges degraded"])
    shows(browser, "#nodes .health", ["up" if node is survivor else "down" for node in by_port])
    shows(browser, "#ring .caption", [f"{ranges} ranges", "1 of 2 copies"])
    shows(browser, "#chains li .badge", ["AB"[place]] * ranges)
    for part in f"hue{place}", "missing", "rim.degraded":
        shows(browser, f"#ring .range path.{part}", [""] * ranges)
    assert browser.texts("#warnings p")[0].startswith(f"Warning: {victim.peer_address} is down")
    assert browser.texts("#warnings code") == ["fawnd forget"]
    assert "`" not in browser.texts("body")[0]

    survivor.kill()
    shows(browser, ".stale #state", ["no answer"])


@contextlib.contextmanager
def relay(web, browser, next_status):
    """Shows the node's page, but with what next_status() gives as status.json."""
    lock = threading.Lock()  # the page may give up on a slow poll, and make another

    class Relay(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            reply = web.request(self.path)
            with lock:
                body = json.dumps(next_status()) if self.path == "/status.json" else reply.text
            self.send_response(reply.status)
            for name in "Content-Type", "Content-Security-Policy":
                self.send_header(name, reply.headers[name])
            self.end_headers()
            self.wfile.write(body.encode())

    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), Relay) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        browser.open(f"http://127.0.0.1:{server.server_port}/")
        yield
        browser.close_tab()
        server.shutdown()


def test_lone_node_is_drawn_with_its_rates(lab, browser):
    web = Web(lab)
    node = lab.lone(*web.flags, durable=False)
    client, polls = node.text(), itertools.count(1)

    def status_after_traffic():
        """Makes 40 reads and 5 writes, and says that exactly half a second has passed."""
        client.set_many({f"key{i}": "value" for i in range(5)})
        for _ in range(4):
            client.get_many(f"key{i}" for i in range(10))
        client.call("version")  # by its reply, the worker has counted all before it
        status = web.status()
        status["self"]["uptime_ms"] = 500 * next(polls)
        return status

    with relay(web, browser, status_after_traffic):
        shows(browser, "#tiles div:nth-child(-n + 3) dd", ["80" + "50% hits", "10", "0"])
        shows(browser, "#nodes td:not(:last-child)",
              [f"A{node.address}this node", "both", "–", "up", "100.0%", "5"])
        shows(browser, "#summary, #warnings, #ring path", ["A lone node", "", ""])
        wait_for(lambda: "peak 80 a second" in browser.texts("#chart-scale")[0], "the chart")


def test_nodes_with_long_names_are_sorted_and_fit_a_laptops_screen(lab, browser):
    web = Web(lab)
    lab.lone(*web.flags, durable=False)
    status = web.status()
    numbers = [10, 2, 9, 1]
    names = {i: f"fawnd-{i}.fawnd.production-cache.svc.cluster.local:11311" for i in numbers}
    status["nodes"] = [
        {**status["nodes"][0], "peer_address": names[i], "zone": "europe-west4-a-rack-17",
         "health": "unreachable" if i == 2 else "up", "items": 1234567890,
         "used_bytes": 900 << 30, "capacity_bytes": 999 << 30} for i in numbers]
    status.update(manager=names[10], copies_wanted=3, state="degraded", chains=[
        {"range": "0000/1", "state": "ok", "members": [0, 2, 3], "synced": 3, "joiner": None},
        {"range": "8000/1", "state": "degraded", "members": [0, 3], "synced": 2, "joiner": 2}],
        moves=[{"range": "8000/1", "copied_bytes": 1, "total_bytes": 900 << 30, "left_ms": 350000}])

    with relay(web, browser, lambda: status):
        browser.resize(1280)
        wait_equal(lambda: browser.each("#nodes .name span + span", "e.firstChild.data"),
                   [names[i] for i in sorted(numbers)])
        shows(browser, "#ring .caption", ["2 ranges", "some have 2 of 3 copies"])
        assert not any(browser.each("html, section", "e.scrollWidth > e.clientWidth"))


def test_page_shows_the_voters_and_whether_one_may_fail(lab, browser):
    cluster = lab.cluster(both=3, voters=True, start=False)
    web = Web.add_to(lab, cluster.front)
    victim = cluster.start().nodes[2]
    browser.open(f"http://{web.address}/")
    shows(browser, "#tally", ["3 of 3 voting, so 1 may fail"])
    victim.kill()
    shows(browser, "#tally", ["2 of 3 voting, so no more may fail"])
    shows(browser, "#voters .health", [
        "unreachable" if address == victim.peer_address else "voting"
        for address in sorted(node.peer_address for node in cluster.nodes)])
