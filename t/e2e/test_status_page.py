"""The status page, as headless Chromium draws it."""
import http.server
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
    ranges = web.status()["ranges"]
    browser.open(f"http://{web.address}/")
    shows(browser, "#state, #summary", ["ok", "2 data nodes up"])
    shows(browser, "#nodes td:first-child",
          [f"A{survivor.peer_address}this node, manager", f"B{victim.peer_address}"])
    shows(browser, "#nodes .zone", [ZONE, ZONE])
    shows(browser, "#ring .range path.hue1", [""] * ranges)

    victim.kill()
    shows(browser, "#summary", [f"1 data node up, 1 down · {ranges} of {ranges} ranges degraded"])
    shows(browser, "#nodes .health", ["up", "down"])
    shows(browser, "#chains li .badge", ["A"] * ranges)
    for part in "hue0", "missing", "rim.degraded":
        shows(browser, f"#ring .range path.{part}", [""] * ranges)
    assert browser.texts("#warnings p")[0].startswith(f"Warning: {victim.peer_address} is down")

    survivor.kill()
    shows(browser, ".stale #state", ["no answer"])


def relay_with_traffic(web, client):
    """Passes requests on. Between two polls it makes 40 reads and 5 writes, and says that exactly
    half a second has passed."""
    class Relay(http.server.BaseHTTPRequestHandler):
        polls = 0
        lock = threading.Lock()  # the page may give up on a slow poll, and make another

        def do_GET(self):
            reply = web.request(self.path)
            with self.lock:
                body = self.next_status() if self.path == "/status.json" else reply.text
            self.send_response(reply.status)
            for name in "Content-Type", "Content-Security-Policy":
                self.send_header(name, reply.headers[name])
            self.end_headers()
            self.wfile.write(body.encode())

        def next_status(self):
            client.set_many({f"key{i}": "value" for i in range(5)})
            for _ in range(4):
                client.get_many(f"key{i}" for i in range(10))
            client.call("version")  # by its reply, the worker has counted all before it
            status = web.status()
            Relay.polls += 1
            status["self"]["uptime_ms"] = 500 * Relay.polls
            return json.dumps(status)

    return http.server.ThreadingHTTPServer(("127.0.0.1", 0), Relay)


def test_lone_node_is_drawn_with_its_rates(lab, browser):
    web = Web(lab)
    node = lab.lone(*web.flags, durable=False)
    with relay_with_traffic(web, node.text()) as relay:
        threading.Thread(target=relay.serve_forever, daemon=True).start()
        browser.open(f"http://127.0.0.1:{relay.server_port}/")
        shows(browser, "#tiles div:nth-child(-n + 3) dd", ["80" + "50% hits", "10", "0"])
        shows(browser, "#nodes td:not(:last-child)",
              [f"A{node.address}this node", "both", "–", "up", "100.0%", "5"])
        shows(browser, "#summary, #warnings, #ring path", ["A lone node", "", ""])
        wait_for(lambda: "peak 80 a second" in browser.texts("#chart-scale")[0], "the chart")
        browser.close_tab()
        relay.shutdown()
