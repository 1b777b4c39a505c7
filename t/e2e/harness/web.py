"""A node's --http port."""
import collections
import http.client
import json

from .wait import PATIENCE_SECONDS, wait_equal, wait_for

Reply = collections.namedtuple("Reply", "status headers text")


class Web:
    def __init__(self, lab):
        """Give `flags` to one node."""
        self.endpoint = "127.0.0.1", lab.port()
        self.address = "%s:%d" % self.endpoint
        self.flags = "--http", self.address

    @classmethod
    def add_to(cls, lab, node):
        """For a node that has not been started."""
        web = cls(lab)
        node.command += web.flags
        return web

    def request(self, path, method="GET", **options):
        connection = http.client.HTTPConnection(*self.endpoint, timeout=PATIENCE_SECONDS)
        try:
            connection.request(method, path, **options)
            response = connection.getresponse()
            return Reply(response.status, response.headers, response.read().decode())
        finally:
            connection.close()

    def wait(self, path, status=200, words=""):
        """Returns the first reply that has that status and those words."""
        def ask():
            try:
                reply = self.request(path)
            except ConnectionRefusedError:
                return None
            return reply if reply.status == status and words in reply.text else None

        return wait_for(ask, lambda: f"{status} {words!r} from {path}: {self.request(path)}")

    def metrics(self):
        """By name with labels, as they are written."""
        lines = self.wait("/metrics").text.splitlines()
        samples = (line.rpartition(" ") for line in lines if not line.startswith("#"))
        return {name: float(value) for name, _, value in samples}

    def wait_metrics(self, expected):
        wait_equal(lambda: {name: value for name, value in self.metrics().items()
                            if name in expected}, expected)

    def status(self):
        return json.loads(self.wait("/status.json").text)
