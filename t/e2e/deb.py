"""The package that contrib/deb has built, and its service. `contrib/test deb` runs this, as root.

It is installed in a mount namespace, over a copy-on-write view of the system and with no service
manager in sight, so nothing is started and nothing outlasts the test.
"""
import os
import re
import shlex
import socket
import struct

import pytest

from harness import PATIENCE_SECONDS, Server, wait_for
from harness.clients import run_client_libraries
from harness.lab import LOOPBACK, ROOT

BUILT = ROOT / ".build" / "deb"
UNIT = "/lib/systemd/system/fawnd.service"
EXPOSURE_MAX = 20  # of 100
# For a thread that is killed in a call, strace may show a negative errno as the number of another.
TRACED_CALL = re.compile(r"^\d+ +(?!syscall_0xf{12})(\w+)\(", re.M)
OVERLAYS = """for name in etc usr var; do
    mkdir -p "$0/$name" "$0/$name.work"
    mount -t overlay -o "lowerdir=/$name,upperdir=$0/$name,workdir=$0/$name.work" overlay "/$name"
done
mount -t tmpfs tmpfs /run
echo ready
exec sleep infinity"""


class System:
    def __init__(self, lab):
        assert os.geteuid() == 0, "installing a package needs root"
        self.lab = lab
        holder = lab.spawn("unshare", "--mount", "sh", "-ec", OVERLAYS, lab.path("overlay"))
        wait_for(lambda: holder.assert_alive() or "ready" in holder.log(), "the overlays")
        self.enter = ["nsenter", "--target", holder.pid, "--mount"]

    def run(self, *command, **options):
        return self.lab.run(*self.enter, *command, **options)

    def install(self):
        package, = BUILT.glob("fawnd_*.deb")
        self.run("dpkg", "--install", package)

    def has(self, path):
        return self.run("test", "-e", path, check=False).returncode == 0

    def settings(self, name):
        """Each value of that setting in the unit."""
        return re.findall(rf"^{name}=(.*)", self.run("cat", UNIT).stdout, re.M)

    def service(self, *wrapper, env=None):
        """The unit's command, with its user and its state directory, but on a port of ours."""
        (user,), (group,), (state,), (mode,), (command,) = map(
            self.settings, ["User", "Group", "StateDirectory", "StateDirectoryMode", "ExecStart"])
        self.run("install", "-d", "-o", user, "-g", group, "-m", mode, f"/var/lib/{state}")
        port = self.lab.port()
        command = [*self.enter, *wrapper, "setpriv", "--reuid", user, "--regid", group,
                   "--init-groups", "--no-new-privs", *shlex.split(command), "-p", port]
        return self.lab.own(Server(command, self.lab.path("service"), LOOPBACK, port, env))

    def system_calls(self, name):
        if not name.startswith("@"):
            return {name}
        listing = self.run("systemd-analyze", "syscall-filter", name).stdout
        return set().union(*map(self.system_calls, re.findall(r"^ +([@\w-]+)$", listing, re.M)))

    def allowed_system_calls(self):
        allowed = set()
        for line in self.settings("SystemCallFilter"):
            named = set().union(*map(self.system_calls, line.lstrip("~").split()))
            allowed = allowed - named if line.startswith("~") else allowed | named
        return allowed


@pytest.fixture
def system(lab):
    system = System(lab)
    system.install()
    return system


def test_lintian_has_no_complaint(lab):
    changes, = BUILT.glob("*.changes")
    # The package is not bound for Debian's archive, and so has no bug there to close.
    lab.run("lintian", "--allow-root", "--fail-on", "error,warning", "--suppress-tags",
            "initial-upload-closes-no-bugs", changes, seconds=10 * PATIENCE_SECONDS)


@pytest.mark.needs_root
def test_the_unit_is_sound_and_confined(system):
    assert system.run("systemd-analyze", "verify", UNIT).stderr == ""
    system.run("systemd-analyze", "security", "--offline=yes", f"--threshold={EXPOSURE_MAX}", UNIT)


@pytest.mark.needs_root
def test_it_serves_on_loopback_and_its_data_outlasts_a_purge(system, key):
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager:
        manager.bind(f"\0fawnd-test-{key}")
        manager.settimeout(PATIENCE_SECONDS)
        service = system.service(env={"NOTIFY_SOCKET": f"@fawnd-test-{key}"}).spawn()
        while b"READY=1" not in manager.recv(4096):
            continue
        assert service.stats("settings")["inter"] == LOOPBACK
        service.text().set(key, "value")
        service.kill()
    assert service.start().text().get(key) == b"value"
    service.stop()

    assert system.has("/etc/systemd/system/multi-user.target.wants/fawnd.service")
    assert "/var/lib/fawnd" in system.run("dpkg", "--purge", "fawnd").stderr
    assert not any(map(system.has, ["/usr/bin/fawnd", "/etc/fawnd.conf", UNIT]))
    assert system.has("/var/lib/fawnd/manifest")


@pytest.mark.needs_root
def test_client_libraries_find_their_values_after_a_crash_and_a_reinstall(lab, system):
    service = system.service().start()
    run_client_libraries(lab.run, service.address, "store")
    service.kill()
    system.install()
    run_client_libraries(lab.run, service.start().address, "check")
    service.stop()


@pytest.mark.needs_root
def test_the_filter_allows_every_system_call_that_it_makes(system, tmp_path):
    """Through writes, a restart, and reads from the disk by either means."""
    values, calls = {number: os.urandom(20000) for number in range(500)}, set()
    for flags in [], [], ["--no-io-uring"]:
        trace = tmp_path / "trace"
        service = system.service("strace", "--daemonize", "-f", "-o", trace)
        service.command += flags
        client = service.start().text()
        if not calls:
            client.set_many(values)
        assert client.get_many(values) == values
        pid = service.pid
        service.stop()
        wait_for(lambda: re.search(rf"^{pid} +\+\+\+ exited", trace.read_text(), re.M), "strace")
        after_exec = trace.read_text().rpartition(" execve(")[2]
        calls |= set(TRACED_CALL.findall(after_exec))
        system.run("sh", "-c", "for file in /var/lib/fawnd/*; do "
                   "dd if=$file iflag=nocache count=0; done")
    assert {"mincore", "io_uring_setup"} <= calls
    assert calls - system.allowed_system_calls() == set()


@pytest.mark.needs_root
def test_a_voter_runs_its_etcd_within_the_filter(lab, system, tmp_path, key, monkeypatch):
    """The service is one of three voters. It founds etcd with them, and is restarted."""
    system.run("cp", "/usr/bin/fawnd", tmp_path)
    monkeypatch.setenv("FAWND", str(tmp_path / "fawnd"))
    cluster = lab.cluster(both=3, voters=True, start=False)
    listed = [node.peer_address for node in cluster.nodes]
    address = cluster.nodes.pop().peer_address
    for node in cluster.nodes:
        node.start()
    trace, calls = tmp_path / "trace", set()
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager:
        manager.bind(f"\0fawnd-test-{key}")
        manager.setsockopt(socket.SOL_SOCKET, socket.SO_PASSCRED, 1)
        manager.settimeout(PATIENCE_SECONDS)
        for _ in range(2):
            service = system.service("strace", "--daemonize", "-f", "-o", trace,
                                     env={"NOTIFY_SOCKET": f"@fawnd-test-{key}"})
            service.command += ["--peer-listen", address, "--voters", ",".join(listed)]
            pid = service.start().pid
            wait_for(lambda: "this node is voting" in service.log(), "it to vote")
            service.text().set(key, "value")
            service.stop()
            message = b""
            while b"STOPPING=1" not in message:
                message, ((_, _, sender),), *_ = manager.recvmsg(4096, socket.CMSG_SPACE(12))
                assert struct.unpack("iII", sender)[0] == pid
            wait_for(lambda: re.search(rf"^{pid} +\+\+\+ exited", trace.read_text(), re.M),
                     "strace")
            after_exec = trace.read_text().partition('execve("/usr/bin/fawnd"')[2]
            calls |= set(TRACED_CALL.findall(after_exec))
    assert system.settings("KillMode") == ["mixed"]
    assert "fdatasync" in calls and system.has("/var/lib/fawnd/etcd/identity.pem")
    # Go tries to raise its limit on files, and takes a refusal calmly.
    assert sorted(calls - system.allowed_system_calls() - {"setrlimit"}) == []
