"""memcached's command lines work unchanged, and a bad one gets one line that says why."""
import contextlib
import os
import pathlib
import pwd
import re
import resource
import select
import signal
import socket
import ssl
import stat
import tempfile

import pytest

from harness import PATIENCE_SECONDS, Op, Text, fawnd_path, packet, wait_for
from harness.lab import AS_THIS_USER, LOOPBACK, ROOT
from harness.process import process_status
from harness.source import options_in_the_table

IS_ROOT = os.geteuid() == 0
OTHER_USER = pwd.getpwnam("nobody")
EXPECTED_UID = OTHER_USER.pw_uid if IS_ROOT else os.geteuid()  # -u means nothing to others
# LeakSanitizer traces the process, which one that has changed its user may not do.
AS_OTHER_USER = {"LSAN_OPTIONS": "detect_leaks=0"}


@pytest.fixture
def public():
    """A directory that any user can reach and write to."""
    with tempfile.TemporaryDirectory() as name:
        os.chmod(name, 0o777)
        yield pathlib.Path(name)


@pytest.fixture
def daemon(lab, public):
    """Starts fawnd -d. Returns its pid, and a function that stops it."""
    handles = []

    def start(*flags, log=os.devnull):
        pid_file = public / "pid"
        lab.run("sh", "-c", f'"$@" 2>{log}', "-", fawnd_path(), *AS_THIS_USER, "-d", "-P", pid_file,
                *flags)
        pid = int(pid_file.read_text())
        handles.append(handle := os.pidfd_open(pid))

        def stop():
            signal.pidfd_send_signal(handle, signal.SIGTERM)
            assert select.select([handle], [], [], PATIENCE_SECONDS)[0]
            assert not pid_file.exists()

        return pid, stop

    yield start
    for handle in handles:
        if not select.select([handle], [], [], 0)[0]:
            signal.pidfd_send_signal(handle, signal.SIGKILL)
        os.close(handle)


def assert_serves(client):
    client.set("k", "v")
    assert client.get("k") == b"v"


def test_debian_command_line(lab, public):
    node = lab.node("-m", 64, "-u", OTHER_USER.pw_name, "-P", public / "pid", durable=False,
                    env=AS_OTHER_USER)
    assert_serves(node.text())
    wait_for((public / "pid").exists, "the pid file")
    assert (public / "pid").read_text() == f"{node.pid}\n"
    assert process_status(node.pid, "Uid") == [str(EXPECTED_UID)] * 4
    assert not IS_ROOT or "0" not in process_status(node.pid, "Groups")
    node.stop()
    assert not (public / "pid").exists()


def test_helm_chart_command_line(lab):
    node = lab.node("-m 128", "-I 2m", "-c 900", "--extended=modern,track_sizes", "-v", "-u 11211",
                    durable=False, env=AS_OTHER_USER)
    client = node.text()
    client.set("large", b"x" * 1_500_000)
    settings = client.stats("settings")
    assert [settings[name] for name in ("maxbytes", "item_size_max", "maxconns", "verbosity")] == [
        128 << 20, 2 << 20, 900, 1]
    assert process_status(node.pid, "Uid")[0] == str(11211 if IS_ROOT else os.geteuid())


@pytest.mark.parametrize("flags", [["-o", "ext_path={}:64G,ext_wbuf_size=16"], ["-e{}"]],
                         ids=["extstore", "warm restart"])
def test_a_file_of_memcached_keeps_the_data_over_sigusr1(lab, flags):
    file = lab.directory / "file"
    node = lab.node(*(flag.format(file) for flag in flags), durable=False)
    node.text().set("k", "v")
    node.stop(signal.SIGUSR1)
    assert node.start().text().get("k") == b"v"
    assert file.with_suffix(".fawnd").is_dir() and not file.exists()


def test_tls_command_line(lab):
    cert, key = lab.directory / "cert", lab.directory / "key"
    lab.run("openssl", "req", "-x509", "-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256",
            "-nodes", "-subj", "/CN=localhost", "-keyout", key, "-out", cert)
    node = lab.node("-Z", "-o", f"ssl_chain_cert={cert}", "-o", f"ssl_key={key}",
                    "-o", f"ssl_ca_cert={cert}", "-o", "ssl_verify_mode=2", durable=False)
    context = ssl.create_default_context(cafile=cert)
    context.load_cert_chain(cert, key)
    with Text(context.wrap_socket(socket.create_connection(node.endpoint),
                                  server_hostname="localhost")) as client:
        assert_serves(client)
        assert client.stats("settings")["ssl_verify_mode"] == 2


def test_tuning_and_a_stray_word_are_ignored_with_a_notice(lab):
    node = lab.node("-m", "64m", "-f", "1.132", "-o", "modern", "memcached",
                    "-o", "slab_reassign,lru_maintainer", durable=False)
    assert_serves(node.text())
    assert [line for line in node.log().splitlines() if "ignoring" in line] == [
        "fawnd: ignoring -f, -o modern, -o slab_reassign, -o lru_maintainer: "
        "fawnd has no slabs or LRU to tune",
        "fawnd: ignoring 'memcached', which is neither an option nor a subcommand"]


def test_a_verbose_daemon_on_a_unix_socket(daemon, public):
    path, log = public / "socket", public / "log"
    pid, stop = daemon("-vvv", "-s", path, "-a", "0777", log=log)
    with Text(path) as client:
        assert client.stats()["pid"] == pid
    assert stat.S_IMODE(path.stat().st_mode) == 0o777
    assert os.getsid(pid) == pid
    assert os.readlink(f"/proc/{pid}/fd/2") == str(log)
    stop()


def test_a_daemon_serves_by_the_time_that_its_parent_exits(lab, daemon):
    port = lab.port()
    _, stop = daemon("-l", LOOPBACK, "-p", port, "--data-dir", lab.path("data"))
    with Text((LOOPBACK, port)) as client:
        assert_serves(client)
    stop()


def test_a_daemon_that_cannot_start_fails_in_its_parent(lab):
    holder = lab.lone().front
    pid_file = lab.directory / "pid"
    pid_file.write_text("1\n")
    line = lab.refusal("-d", "-P", pid_file, "--data-dir", holder.data_dir)
    assert str(holder.data_dir) in line
    assert pid_file.read_text() == "1\n"


def test_what_root_creates_belongs_to_the_user(lab, public):
    public.chmod(0o755)
    data, path = public / "a" / "data", public / "socket"
    node = lab.node("-u", OTHER_USER.pw_name, "--data-dir", data, "-s", path, durable=False,
                    env=AS_OTHER_USER, start=False)
    node.endpoint = path
    assert_serves(node.start().text())
    assert path.stat().st_uid == EXPECTED_UID
    node.stop()
    assert {file.stat().st_uid for file in [data, *data.rglob("*")]} == {EXPECTED_UID}


@pytest.mark.parametrize("flags, cause", [([], "-u"), (["-u", "no-such-user"], "no-such-user")])
def test_root_must_name_a_user(lab, flags, cause):
    as_root = [] if IS_ROOT else ["unshare", "--map-root-user"]
    result = lab.run(*as_root, fawnd_path(), "-l", LOOPBACK, "-p", lab.port(), *flags, check=False)
    assert result.returncode > 0 and cause in result.stderr


def test_core_dumps_are_allowed_up_to_the_hard_limit(lab):
    node = lab.node("-r", durable=False, wrapper=["prlimit", "--core=0:"])
    assert_serves(node.text())
    limits = pathlib.Path(f"/proc/{node.pid}/limits").read_text()
    soft, hard = re.search(r"core file size +(\w+) +(\w+)", limits).groups()
    assert soft == hard != "0"


@contextlib.contextmanager
def all_descriptors():
    limits = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (limits[1], limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_NOFILE, limits)


def count_served(server):
    """Keeps the clients connected."""
    count = 0
    with contextlib.suppress(ConnectionError):
        while server.text().call("version").startswith(b"VERSION"):
            count += 1
    return count


def test_a_cache_with_few_descriptors_serves_about_as_many_as_memcached(lab):
    log = lab.directory / "log"
    node = lab.node("-c", 1024, "-t", 4, "--log-file", log, durable=False)
    resource.prlimit(node.pid, resource.RLIMIT_NOFILE, (1024, 1024))
    with all_descriptors():
        theirs = count_served(peer := lab.memcached("-c", 1024, "-t", 4))
        peer.close_clients()
        assert theirs - 15 <= count_served(node) < 1024
        log.unlink()
        node.send_signal(signal.SIGHUP)
        wait_for(log.exists, "a new log file, for which a descriptor is left")
        node.close_clients()


def test_clients_that_may_wait_also_wait_for_a_descriptor(lab):
    node = lab.node("-o", "no_maxconns_fast", durable=False)
    resource.prlimit(node.pid, resource.RLIMIT_NOFILE, (64, 64))
    clients = [node.text() for _ in range(64)]
    node.wait_for_log("few file descriptors are left")
    for client in clients:
        assert client.get("k") is None
        client.close()


def test_memory_is_locked_or_the_log_says_that_it_is_not(lab):
    node = lab.node("-k")
    assert_serves(node.text())
    locked = int(process_status(node.pid, "VmLck")[0]) > 0
    warned = "-k: memory is not locked" in node.log()
    sanitized = re.search(rb"__[at]san_init", fawnd_path().read_bytes())  # these stub out mlockall
    assert locked == (not warned and not sanitized)


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT, signal.SIGUSR1])
def test_a_signal_stops_it_cleanly_and_sighup_does_not(lab, number):
    node = lab.lone().front
    node.send_signal(signal.SIGHUP)
    node.text().set("k", "v")
    node.stop(number)
    assert node.start().text().get("k") == b"v"


def test_one_protocol_only(lab):
    text_only, binary_only = (lab.node("-B", name, durable=False) for name in ("ascii", "binary"))
    assert binary_only.binary().call(Op.VERSION).value == b"1.6.45"
    client = binary_only.text()
    client.send(b"version" + b" " * 24 + b"\r\n")
    assert client.read_until_closed() == b""
    text_only.text().expect(packet(Op.VERSION) + b"\r\n", b"ERROR\r\n")


@pytest.mark.parametrize("command", ["shutdown", "shutdown graceful"])
def test_shutdown_needs_its_flag(lab, command):
    assert lab.node(durable=False).text().call(command) == b"ERROR: shutdown not enabled"
    node = lab.node("-A")
    client = node.text()
    assert client.call("shutdown now") == b"CLIENT_ERROR invalid shutdown mode"
    client.send(f"set k 0 0 1\r\nv\r\n{command}\r\n")
    assert client.read_until_closed() == b"STORED\r\n"
    node.wait_clean_exit()
    assert node.start().text().get("k") == b"v"


def test_flags_that_take_commands_away(deploy):
    client = deploy("-F", "-X", "-W", "-C").text()
    client.set("k", "v")
    for command, answer in [
        ("flush_all", b"CLIENT_ERROR flush_all not allowed"),
        ("stats cachedump 1 0", b"CLIENT_ERROR stats cachedump not allowed"),
        ("stats detail dump", b"CLIENT_ERROR stats detail not allowed"),
        ("lru_crawler metadump all", b"ERROR metadump not allowed"),
        ("lru_crawler mgdump all", b"ERROR key dump not allowed"),
        ("watch", b"CLIENT_ERROR watch commands not allowed"),
    ]:
        assert client.call(command) == answer
    assert client.gets("k") == (b"v", 0, 0)


@pytest.mark.parametrize("flags, cause", [
    (["--frobnicate"], "--frobnicate"),
    (["-o", "modern,frobnicate"], "frobnicate"),
    (["-m", "lots\nof it"], "-m: 'lots\\x0aof it'"),
    (["--join", "127.0.0.1:1"], "--join needs --peer-listen"),
    (["--data-dir", "/dev/null/data"], "/dev/null"),
    (["-Y", "/no/such/file"], "/no/such/file"),
])
def test_a_bad_command_line_gets_one_line(lab, flags, cause):
    assert cause in lab.refusal(*flags)


def test_a_busy_port_gets_one_line(lab):
    with socket.create_server((LOOPBACK, lab.port())) as holder:
        port = holder.getsockname()[1]
        line = lab.refusal("-p", port)
    assert str(port) in line and "in use" in line


def test_version_and_license(lab):
    assert re.fullmatch(r"fawnd \d+\.\d+\.\d+ .*1\.6\.45.*\n", lab.fawnd("-V").stdout)
    assert "BSD" in lab.fawnd("-i").stdout


def test_each_subcommand_has_its_own_help(lab):
    names = re.findall(r"^  ([a-z]+)  ", lab.fawnd("--help").stdout, re.M)
    assert {"status", "set", "drain", "forget", "check"} <= set(names)
    for name in names:
        assert f"fawnd {name}" in lab.fawnd(name, "--help").stdout


def test_the_table_has_every_option_in_the_help_of_memcached(lab):
    text = lab.run("memcached", "-h").stdout
    options = {name for pattern in (r"^(-\w)\b", r"^-\w,? +(--[\w-]+)", r"^   - (\w+):")
               for name in re.findall(pattern, text, re.M)}
    assert len(options) > 100 and options <= options_in_the_table()


def test_the_manual_has_every_option_and_no_other(lab):
    manual = (ROOT / "doc" / "options.md").read_text()
    of_the_server = re.sub(r"^## Subcommands$.*?^## ", "", manual, flags=re.M | re.S)
    first_columns = " ".join(re.findall(r"^\|([^|]*)\|", of_the_server, re.M))
    assert set(re.findall(r"`([\w-]+)[` =]", first_columns)) == options_in_the_table()

    defaults = re.findall(r"^  (?:-\w, |-o )?(\S+?)[ =].*\(default: (\S+)\)$",
                          lab.fawnd("--help-all").stdout, re.M)
    assert len(defaults) > 20
    for name, default in defaults:
        row = re.search(rf"^\|[^|]*`{name}[ =].*", manual, re.M).group()
        assert row.replace("`", "").endswith(f"| {default} |")
