"""The status page, as headless Chromium draws it."""
import html
import http.server
import json
import re
import threading

from harness import wait_for
from harness.web import Web

ZONE = '<img src=x><b id="zone">&amp;'


def draw(lab, url):
    """The document after four polls, which take no real time."""
    home = lab.path("chromium")
    result = lab.run(
        "chromium", "--headless", "--no-sandbox", "--disable-gpu", "--disable-dev-shm-usage",
        "--no-proxy-server", "--disable-background-networking",
        "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1", f"--user-data-dir={home}",
        "--enable-logging=stderr", "--virtual-time-budget=3500", "--dump-dom", url,
        env={"HOME": str(home)}, seconds=180)
    assert ":CONSOLE" not in result.stderr, "a script failed, or broke the page's own policy"
    return result.stdout


def texts(document, pattern):
    """The words in each match."""
    return [html.unescape(" ".join(re.sub(r"<.*?>", " ", match).split()))
            for match in re.findall(pattern, document, re.DOTALL)]


def test_degraded_cluster_is_drawn_and_a_zone_stays_text(lab):
    cluster = lab.cluster("--zone", ZONE, "--repair-delay", 600, both=2, durable=False, start=False)
    web = Web.add_to(lab, cluster.front)
    survivor, victim = cluster.start().nodes
    victim.kill()
    wait_for(lambda: {(chain["state"], len(chain["members"])) for chain in web.status()["chains"]}
             == {("degraded", 1)}, "every chain to drop the dead node")
    ranges = web.status()["ranges"]

    document = draw(lab, f"http://{web.address}/")
    assert texts(document, r'<span id="summary">.*?</span>') == [
        f"1 data node up, 1 down · {ranges} of {ranges} ranges degraded"]
    assert texts(document, r'<td class="zone">.*?</td>') == [ZONE, ZONE]
    first, second = texts(document, r"<tr [^>]*data-id.*?</tr>")
    assert first.startswith(f"A {survivor.peer_address} this node, manager both")
    assert second.startswith(f"B {victim.peer_address} both") and " down 0.0% " in second
    assert f"Warning: {victim.peer_address} is down; restart it" in texts(document, ".+")[0]
    for part in "range", "hue0", "missing", "rim degraded":
        assert len(re.findall(f'<(?:g|path) class="{part}"', document)) == ranges


def relay_with_traffic(web, client):
    """Passes requests on. Between two polls it makes 40 reads and 5 writes, and says that exactly
    half a second has passed."""
    class Relay(http.server.BaseHTTPRequestHandler):
        polls = 0

        def do_GET(self):
            reply = web.request(self.path)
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


def test_lone_node_is_drawn_with_its_rates(lab):
    web = Web(lab)
    node = lab.lone(*web.flags, durable=False)
    with relay_with_traffic(web, node.text()) as relay:
        threading.Thread(target=relay.serve_forever, daemon=True).start()
        document = draw(lab, f"http://127.0.0.1:{relay.server_port}/")
        relay.shutdown()

    assert texts(document, r"<title>[^<]*fawnd</title>") == ["ok · fawnd"]
    assert texts(document, r"<dt>.*?</dd>")[:3] == [
        "Reads a second 80 50% hits", "Writes a second 10", "Errors a second 0"]
    row, = texts(document, r"<tr [^>]*data-id.*?</tr>")
    assert re.fullmatch(f"A {node.address} this node both – up 100.0% 5 .* of 64 MB RAM", row)
    assert document.count('<path class="hue0"') == 1 and 'class="notice degraded' not in document
