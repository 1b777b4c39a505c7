"""fawnd under a service manager: its config file, its log file, and what it notifies."""
import pathlib
import re
import socket
import uuid

import pytest

from harness import PATIENCE_SECONDS, wait_for
from harness.lab import AS_THIS_USER, LOOPBACK

CONFIG = """\
# A comment that isn't closed
-d

  -m 100   # and one after an option
-c\t900
-l 127.0.0.9
-o idle_timeout=60,no_maxconns_fast
--zone "rack #1"
--repair-delay=7
-v"""


class Manager:
    """The socket of a service manager."""

    def __init__(self, name):
        self.env = {"NOTIFY_SOCKET": str(name)}
        self.socket = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM)
        self.socket.bind(re.sub("^@", "\0", str(name)))
        self.socket.settimeout(PATIENCE_SECONDS)
        self.heard = []

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.socket.close()

    def wait_for(self, line):
        while line not in self.heard:
            self.heard += self.socket.recv(4096).decode().splitlines()


def write_config(lab, text):
    path = lab.directory / "fawnd.conf"
    path.write_bytes(text if isinstance(text, bytes) else text.encode())
    return path


def test_the_file_of_debian_works_and_stays_in_the_foreground(lab):
    """The command line replaces only what would reach outside this test."""
    log = lab.directory / "log"
    node = lab.node("--config", "/etc/memcached.conf", "--log-file", log,
                    "-P", lab.directory / "pid", durable=False)
    assert re.search("^-d$", pathlib.Path("/etc/memcached.conf").read_text(), re.M)
    assert node.stats()["pid"] == node.pid
    assert node.stats("settings")["inter"] == LOOPBACK


@pytest.mark.parametrize("text", [CONFIG, "\ufeff" + CONFIG.replace("\n", "\r\n")],
                         ids=["unix", "windows"])
def test_the_command_line_overrides_the_file(lab, text):
    node = lab.node("-c", 800, "--config", write_config(lab, text), "-v", "-o", "maxconns_fast",
                    durable=False)
    expected = {"maxbytes": 100 << 20, "idle_timeout": 60, "zone": "rack%20#1", "repair_delay": 7,
                "maxconns": 800, "inter": LOOPBACK, "verbosity": 1, "maxconns_fast": "yes"}
    settings = node.stats("settings")
    assert {name: settings[name] for name in expected} == expected


@pytest.mark.parametrize("line, cause", [
    ("-m lots", "-m: 'lots' is not a size"),
    ("-m\n64", "-m: needs a value"),
    ("--frobnicate", "unknown option '--frobnicate'"),
    ("data-dir /data", "'data-dir' is not an option"),
    ("--data-dir /my data", "'data' is one word too many"),
    ("--zone 'a", "the closing ' is missing"),
    ("logfile", "--log-file: needs a value"),
    ("--config other", "--config: it works only on the command line"),
    ("--join 127.0.0.1:1", "--join needs --peer-listen"),
    ("\u2013m 64", "'\u2013m' is not an option"),
    ("-v " * 65, "there are more than 64 words"),
    ("-v".encode("utf-16").decode("latin-1"), "there is a NUL byte, as in UTF-16"),
], ids=range(12))
def test_a_mistake_is_named_by_file_line_and_cause(lab, line, cause):
    path = write_config(lab, f"# first\r\n-c 900\n{line}\n-t 1\n")
    result = lab.fawnd(*AS_THIS_USER, "-l", LOOPBACK, "-p", lab.port(), "--config", path,
                       check=False)
    assert result.returncode == 64 and result.stderr.startswith(f"fawnd: {path}:3: {cause}")


@pytest.mark.parametrize("text, warning", [
    ("# -m 100\n", "--config: {} has no option in it"),
    ("\n-c 900x\n", "{}:2: -c: reading '900x' as 900"),
    ("-P /no/such/pid\u00a0\n", "{}:1: -P: the space at the end of"),
    ("-P /no/such/donn\u00e9es\n".encode("cp1252"), "{}:1: -P: the name is not in UTF-8"),
], ids=range(4))
def test_a_doubt_is_named_by_file_and_line(lab, text, warning):
    path = write_config(lab, text)
    assert f"warning: {warning.format(path)}" in lab.node("--config", path, durable=False).log()


def test_lines_may_be_pasted_from_a_web_page(lab):
    path = write_config(lab, "\u00a0\u00a0-m\u00a0100\n--conn-limit\u00a0\u201c900\u201d \u200b\n")
    settings = lab.node("--config", path, durable=False).stats("settings")
    assert (settings["maxbytes"], settings["maxconns"]) == (100 << 20, 900)


def test_a_missing_file_is_named(lab):
    result = lab.fawnd("--config", lab.directory / "none", check=False)
    assert result.returncode == 64 and f"{lab.directory}/none: No such file" in result.stderr


def test_the_log_file_is_followed_when_it_is_rotated(lab):
    log = lab.directory / "the log"
    node = lab.node("--config", write_config(lab, f"logfile '{log}'\n-v\n"), durable=False)
    wait_for(lambda: log.exists() and str(node.port) in log.read_text(), "a line in the log")
    log.rename(log.with_suffix(".1"))
    node.stop()
    assert re.search(r"^\d{4}-\d\d-\d\dT\d\d:\d\d:\d\dZ fawnd: stopping", log.read_text(), re.M)
    assert "stopping" not in node.log()


def test_a_log_file_or_a_manager_that_is_not_there_is_a_warning(lab):
    nowhere = lab.directory / "no" / "where"
    node = lab.node("--log-file", nowhere, durable=False, env={"NOTIFY_SOCKET": str(nowhere)})
    node.wait_for_log(f"warning: cannot open the log file {nowhere}")
    node.wait_for_log("warning: cannot notify the service manager")
    node.text().set("k", "v")


@pytest.mark.parametrize("abstract", [False, True], ids=["path", "abstract"])
def test_a_lone_node_is_ready_with_its_data(lab, abstract):
    with Manager(f"@{uuid.uuid4()}" if abstract else lab.directory / "notify") as manager:
        node = lab.node()
        node.text().set_many({number: "v" for number in range(1000)})
        node.kill()
        node.env = manager.env
        node.spawn()
        manager.wait_for("READY=1")
        assert node.stats()["local_items"] == 1000
        manager.wait_for("STATUS=ok; data nodes: 1 up, 0 down")
        node.stop()
        manager.wait_for("STOPPING=1")
        assert manager.heard.count("READY=1") == 1


def test_a_node_is_ready_without_the_rest_of_its_cluster(lab):
    cluster = lab.cluster(both=2, start=False)
    joiner = cluster.nodes[1]
    for status in "waiting to join the cluster", "the manager does not answer":
        with Manager(f"@{uuid.uuid4()}") as manager:
            joiner.env = manager.env
            joiner.spawn()
            manager.wait_for("READY=1")
            assert manager.heard[-1].endswith(status)
            cluster.start()
            manager.wait_for("STATUS=ok; data nodes: 2 up, 0 down")
            cluster.stop()
