"""Changing the cluster secret while the cluster serves."""
import pathlib
import signal

import pytest

from harness import wait_equal, wait_for
from harness.load import Load
from harness.voters import Voters, etcd_pid

OLD, NEW, THIRD = (f"the {name} secret,\nof two lines\n" for name in ("old", "new", "third"))
ESTABLISHED = "01"
RETIRED = "the old one is no longer accepted"


class Rotation:
    """A cluster in which each node has a secret file of its own."""

    def __init__(self, lab, roles, *flags, **options):
        self.lab = lab
        self.files = {}
        self.cluster = lab.cluster(*flags, fronts=0, backs=0, start=False, **options)
        for role in roles:
            self.add(role, OLD)
        self.nodes = self.cluster.wait_ok().nodes

    def flags(self, secret):
        path = self.lab.path(f"secret-{len(self.files)}-{secret.split()[1]}")
        path.write_text(secret)
        return "--cluster-secret-file", path

    def add(self, role, secret, *more_flags):
        flags = self.flags(secret)
        node = self.cluster.add(role, *flags, *more_flags)
        self.files[node] = flags[1]
        return node

    def reload(self, node, secret, expected="loaded a new cluster secret"):
        before = node.log().count(expected)
        if secret is not None:
            self.files[node].write_text(secret)
        node.child.send_signal(signal.SIGHUP)
        wait_for(lambda: node.log().count(expected) > before, lambda: node.describe(expected))

    def accepts(self, node, secret):
        result = self.lab.fawnd("status", node.peer_address, *self.flags(secret), check=False)
        return "refused this cluster secret" not in result.stderr

    def links(self):
        """The open connections to the nodes' peer ports, each as its two ends."""
        ports = {f"{int(node.peer_address.split(':')[1]):04X}" for node in self.nodes}
        rows = map(str.split, pathlib.Path("/proc/net/tcp").read_text().splitlines()[1:])
        return {(local, remote) for _, local, remote, state, *_ in rows
                if state == ESTABLISHED and local[-4:] in ports}

    def wait_lacking(self, node, count):
        """Returns the warning."""
        words = f"missing on {count} of {len(self.nodes)} nodes"
        flags = self.flags(OLD)
        return wait_for(lambda: [each for each in self.lab.status(node, *flags)["warnings"]
                                 if words in each], lambda: node.describe(words))[0]

    def wait_only(self, secret, *retired):
        for node in self.cluster.running_nodes():
            wait_equal(lambda: [self.accepts(node, each) for each in (secret, *retired)],
                       [True] + [False] * len(retired))
        self.cluster.wait_ok()


@pytest.mark.threaded
def test_secret_changes_under_load_with_no_error(lab):
    rotation = Rotation(lab, ["both", "both", "back", "front"])
    manager, second, back, front = rotation.nodes
    with Load(manager, front) as load:
        load.wait_progress()
        old_links = rotation.links()
        assert old_links
        rotation.reload(second, NEW)
        rotation.wait_lacking(manager, 3)
        assert rotation.accepts(second, OLD) and not rotation.accepts(manager, NEW)
        # With the new secret alone, a subcommand follows that node to the manager, which lacks it.
        assert lab.status(second, *rotation.flags(NEW))["manager_answers"]
        assert "this node lacks until its file is replaced" in manager.log()
        for lacking, node in (2, front), (1, manager):
            load.wait_progress()
            rotation.reload(node, NEW)
            rotation.wait_lacking(node, lacking)
        assert f"replace the file on {back.peer_address}" in rotation.wait_lacking(manager, 1)
        assert "old_secret" in manager.cluster_stats()["warnings"]
        assert all(rotation.accepts(node, OLD) for node in rotation.nodes)
        rotation.reload(back, NEW)
        rotation.wait_only(NEW, OLD)
        wait_equal(lambda: rotation.links() & old_links, set())
        load.wait_progress()
    assert not load.errors_by_name()
    wait_for(lambda: "old_secret" not in manager.cluster_stats()["warnings"], "no warning")
    assert all(RETIRED in node.log() and "of two lines" not in node.log()
               for node in rotation.nodes)


def test_nodes_restart_and_join_in_the_middle(lab):
    rotation = Rotation(lab, ["both"] * 3)
    manager, first, last = rotation.nodes
    with Load(manager) as load:
        # No other node knows the new secret, so the old one has to come from its directory.
        rotation.reload(first, NEW)
        first.restart()
        rotation.cluster.wait_ok()
        assert rotation.accepts(first, OLD)
        # These two have only the new secret, and the manager has only the old one.
        rotation.files[last].write_text(NEW)
        last.restart()
        rotation.cluster.wait_ok()
        rotation.add("back", NEW, "--join", first.peer_address)
        late = rotation.add("back", OLD)
        rotation.cluster.wait_ok()
        rotation.reload(manager, NEW)
        rotation.wait_lacking(manager, 1)
        rotation.reload(late, NEW)
        rotation.wait_only(NEW, OLD)
        load.wait_progress()
    assert not load.errors_by_name()
    rotation.cluster.stop()
    assert not rotation.accepts(first.start(), OLD)


def test_node_with_no_directory_restarts_with_only_the_new_secret(lab):
    rotation = Rotation(lab, ["both"] * 3, durable=False)
    manager, reloaded, restarted = rotation.nodes
    manager.text().set("key", "value")
    rotation.reload(reloaded, NEW)
    rotation.files[restarted].write_text(NEW)
    restarted.restart()  # its --join starts with the manager, which refuses it
    rotation.cluster.wait_ok()
    assert restarted.text().get("key") == b"value"
    rotation.reload(manager, NEW)
    rotation.wait_only(NEW, OLD)


def test_node_that_is_down_or_paused_does_not_keep_the_old_secret_in_force(lab):
    rotation = Rotation(lab, ["both"] * 3, "--repair-delay", 1, durable=False)
    *running, paused = rotation.nodes
    paused.pause()
    for node in running:
        rotation.reload(node, NEW)
    for node in running:
        wait_for(lambda: RETIRED in node.log(), lambda: node.describe(RETIRED))
    assert f"{paused.peer_address} is down, and needs the new cluster secret" in running[0].log()
    paused.resume()
    # The links that it had are closed, so it has to dial, and is refused.
    wait_for(lambda: "refused this cluster secret" in paused.log(), "a refusal")
    wait_equal(lambda: running[0].cluster_stats()["nodes_up"], 2)
    rotation.reload(paused, NEW)
    rotation.wait_only(NEW, OLD)


def test_bad_file_keeps_the_old_secret_and_a_mistake_can_be_undone(lab):
    rotation = Rotation(lab, ["both"] * 2, durable=False)
    other, node = rotation.nodes
    rotation.reload(node, OLD.rstrip(), "the cluster secret is unchanged")
    rotation.reload(node, "short", "at least 16; make one with `openssl rand -hex 32`; the old")
    rotation.reload(node, "x" * 5000, "the old secret stays in force")
    rotation.files[node].unlink()
    rotation.reload(node, None, "No such file or directory; the old secret stays in force")
    assert rotation.accepts(node, OLD)
    rotation.reload(node, f'"{NEW.strip()}"', "has quotes around it")
    rotation.reload(node, THIRD)
    rotation.reload(node, NEW)
    rotation.reload(node, "one secret too many for a node", "4 secrets are accepted already")
    assert all(rotation.accepts(node, secret) for secret in (OLD, NEW, THIRD))
    rotation.reload(node, OLD)
    rotation.wait_only(OLD, NEW, THIRD)
    for each in other, node:
        rotation.reload(each, THIRD)
    rotation.wait_only(THIRD, OLD)


def test_voters_follow_a_rotation_and_keep_their_majority(lab):
    rotation = Rotation(lab, ["both"] * 3, voters=True)
    voters, nodes = Voters(lab, rotation.cluster), rotation.nodes
    voters.wait_whole(nodes)

    def trusted():
        return {(node.data_dir / "etcd/authorities.pem").read_text() for node in nodes}

    def has_followed():
        assert sum(etcd_pid(node) is None for node in nodes) <= 1
        return len(now := trusted()) == 1 and now != before and now.pop().count("BEGIN") == 1

    before = trusted()
    with Load(nodes[0]) as load:
        for node in nodes:
            rotation.reload(node, NEW)
        wait_for(has_followed, "every etcd to trust the new secret alone")
        voters.wait_whole(nodes)
        nodes[1].restart()
        voters.wait_whole(nodes)
    assert not load.errors_by_name()
    assert not any("discarding" in node.log() for node in nodes)
    voters.manager().kill()
    rotation.cluster.running_nodes()[0].wait_state("degraded")
