"""Headless Chromium, driven over its DevTools pipe."""
import itertools
import json
import socket
import subprocess

from .process import popen
from .wait import PATIENCE_SECONDS, wait_for

FLAGS = [
    "--remote-debugging-pipe", "--disable-gpu", "--disable-dev-shm-usage",
    "--no-sandbox",  # which root cannot have; it opens only the page under test
    "--no-proxy-server", "--disable-background-networking", "--disable-component-update",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
]


class Browser:
    def __init__(self, home):
        self.pipe, theirs = socket.socketpair()
        self.pipe.settimeout(3 * PATIENCE_SECONDS)
        with theirs, (home / "log").open("w") as log:
            self.child = popen(
                ["sh", "-c", 'exec chromium-headless-shell "$@" 3<&0 4>&0', "sh", *FLAGS,
                 f"--user-data-dir={home}/profile", "about:blank"],
                {"HOME": str(home)}, stdin=theirs, stdout=log, stderr=subprocess.STDOUT)
        self.unread = b""
        self.numbers = itertools.count(1)
        self.tab = self.session = None
        self.faults = []  # exceptions in scripts, and breaches of the content security policy

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.pipe.close()
        self.child.kill()
        self.child.wait()

    def receive(self):
        while b"\0" not in self.unread:
            more = self.pipe.recv(1 << 16)
            assert more, "Chromium has exited"
            self.unread += more
        message, _, self.unread = self.unread.partition(b"\0")
        return json.loads(message)

    def call(self, method, **params):
        request = {"id": next(self.numbers), "method": method, "params": params}
        if not method.startswith("Target."):
            request["sessionId"] = self.session
        self.pipe.sendall(json.dumps(request).encode() + b"\0")
        while (message := self.receive()).get("id") != request["id"]:
            event = message.get("params", {})
            if "exceptionDetails" in event or event.get("entry", {}).get("source") == "security":
                self.faults.append(event)
        return message

    def open(self, url):
        """In a new tab."""
        self.tab = self.call("Target.createTarget", url="about:blank")["result"]["targetId"]
        attached = self.call("Target.attachToTarget", targetId=self.tab, flatten=True)
        self.session = attached["result"]["sessionId"]
        self.call("Runtime.enable")
        self.call("Log.enable")
        self.call("Page.navigate", url=url)

    def close_tab(self):
        self.call("Target.closeTarget", targetId=self.tab)
        wait_for(lambda: "error" in self.call("Target.getTargetInfo", targetId=self.tab),
                 "the tab to close")

    def resize(self, width, height=900):
        self.call("Emulation.setDeviceMetricsOverride", width=width, height=height,
                  deviceScaleFactor=1, mobile=False)

    def each(self, selector, expression):
        """For each element `e` that matches; or None while the tab is changing documents."""
        reply = self.call("Runtime.evaluate", returnByValue=True, expression=(
            f"[...document.querySelectorAll({json.dumps(selector)})].map(e => {expression})"))
        assert not self.faults
        return reply.get("result", {}).get("result", {}).get("value")

    def texts(self, selector):
        return self.each(selector, "e.textContent")
