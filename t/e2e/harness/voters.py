"""Looking at the voters of a cluster, and changing a node's options."""
import contextlib
import json
import pathlib

from .process import children_of
from .wait import wait_for

POLL_SECONDS = 0.2  # each look is a process, and a node looks at the voters only once a second


def etcd_pid(node):
    """That of the node's etcd, or None."""
    for pid in children_of(node.pid):
        with contextlib.suppress(FileNotFoundError, ProcessLookupError):
            if b"--data-dir=" in pathlib.Path(f"/proc/{pid}/cmdline").read_bytes():
                return pid
    return None


def set_voters(node, addresses):
    """For its next start, in place of whatever named its cluster."""
    for flag in "--join", "--etcd", "--voters":
        if flag in node.command:
            at = node.command.index(flag)
            del node.command[at:at + 2]
    node.command += ["--voters", ",".join(addresses)]


class Voters:
    """Asks nodes with `fawnd status`, from where each runs and with the secret that it has."""

    def __init__(self, lab, cluster):
        self.lab = lab
        self.cluster = cluster

    @staticmethod
    def wait_for(condition, what):
        return wait_for(condition, what, poll_seconds=POLL_SECONDS)

    def ask(self, node, *arguments, **options):
        flag = "--cluster-secret-file"
        secret = [flag, node.command[node.command.index(flag) + 1]] if flag in node.command else []
        program = node.command[:len(node.wrapper) + 1]
        return self.lab.run(*program, *arguments, *secret, **options)

    def status(self, node):
        """Empty while the node is in no cluster."""
        node.assert_alive()
        return json.loads(self.ask(node, "status", node.peer_address, "--json", check=False).stdout
                          or "{}")

    def voting(self, node):
        """The addresses of the members that are voting, and how many members there are."""
        voters = self.status(node).get("voters") or {"nodes": [], "members": 0}
        return {each["peer_address"] for each in voters["nodes"]
                if each["member"] and each["state"] == "voting"}, voters["members"]

    def wait_voting(self, nodes, of=None):
        """Until each of those nodes says that just they are voting."""
        for node in nodes:
            wanted = {each.peer_address for each in nodes}, of or len(nodes)
            self.wait_for(lambda: self.voting(node) == wanted,
                          lambda: f"{wanted} on {node}, which has {self.voting(node)}")

    def wait_whole(self, nodes):
        """Until those are the voters, all is ok, and a manager has been elected."""
        self.wait_voting(nodes)
        self.manager()
        self.cluster.wait_ok()

    def wait_warning(self, node, words):
        self.wait_for(lambda: any(words in each for each in self.status(node)["warnings"]),
                      lambda: f"{words!r} among {self.status(node)['warnings']}")

    def manager(self, asked=None):
        """Waits for one that is running, and was elected."""
        def find():
            status = self.status(asked or self.cluster.running_nodes()[0])
            return status.get("manager_answers") and status["map_store"] == "etcd" and next(
                (node for node in self.cluster.running_nodes()
                 if node.peer_address == status["manager"]), None)
        return self.wait_for(find, "an elected manager")

    def leader(self, node):
        """The address of etcd's, or None."""
        return next((each["peer_address"] for each in self.status(node)["voters"]["nodes"]
                     if each["leader"]), None)
