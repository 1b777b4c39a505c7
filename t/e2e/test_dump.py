"""fawnd dump and fawnd load."""
import base64
import contextlib
import os
import pty
import random
import re
import signal
import socket
import subprocess
import time
import urllib.parse

import pytest

from harness import PATIENCE_SECONDS, fawnd_path, wait_for
from harness.lab import LOOPBACK, MEMCACHED_TOOL, ROOT
from harness.process import SANITIZER_REPORT, popen

# Written by the first release, and never to be made again.
FORMAT_1 = ROOT / "t" / "fuzz" / "seeds" / "dump" / "format1"
YEAR_2100 = 4102444800
AWKWARD_KEY = b"two words\r\nEND\r\n\x00\xff%"


def name(key):
    """A key's words in a meta command: before the length, and after it."""
    return (key, b"") if re.fullmatch(rb"[!-\xff]+", key) else (base64.b64encode(key), b"b")


def store(server, items):
    """`items` has (value, flags, deadline) by key."""
    client = server.text()
    for key, (value, flags, deadline) in items.items():
        word, binary = name(key)
        client.send(b"ms %s %d F%d T%d %s\r\n%s\r\n"
                    % (word, len(value), flags, deadline, binary, value))
    assert [client.read_line() for _ in items] == [b"HD"] * len(items)
    return items


def deadlines(server):
    client = server.text()

    def is_listing():
        """memcached has one crawler, with work of its own."""
        client.send_line("lru_crawler metadump hash")
        if client.reader.peek(1)[:1] == b"k" or client.reader.peek(2)[:2] == b"EN":
            return True
        assert client.read_line().startswith((b"BUSY", b"ERROR locked"))

    wait_for(is_listing, "a listing")
    lines = iter(client.reader.readline, b"END\r\n")
    entries = [re.match(rb"key=(\S+) exp=(\S+)", line).groups() for line in lines]
    return {urllib.parse.unquote_to_bytes(key): max(int(exp), 0) for key, exp in entries}


def contents(server):
    client, items = server.text(), {}
    for key, deadline in deadlines(server).items():
        _, size, flags, *_ = client.call("mg", *name(key), "v f").split()
        items[key] = client.read(int(size) + 2)[:-2], int(flags[1:]), deadline
    return items


def plain_items():
    return {b"empty": (b"", 0, 0), b"k" * 250: (b"\r\nEND\r\n\x00", 2**32 - 1, 0),
            "né%20".encode(): (b"v", 7, int(time.time()) + 100000)}


def fill(server, count):
    """The keys are long, so that a listing does not fit in its sockets."""
    values = {b"%s%05d" % (b"\xff" * 245, number): b"%d" % number for number in range(count)}
    server.text().set_many(values, batch=1000)
    return values


@contextlib.contextmanager
def running(*arguments, **streams):
    """A subcommand that the test watches while it runs."""
    streams = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, **streams}
    with popen([fawnd_path(), *arguments], **streams) as child:
        try:
            yield child
        finally:
            child.kill()


def finish(child):
    out, err = child.communicate(timeout=2 * PATIENCE_SECONDS)
    assert not SANITIZER_REPORT.search(err.decode()), err
    return out, err.decode()


def failure(lab, *arguments, **options):
    result = lab.fawnd(*arguments, check=False, **options)
    assert result.returncode == 1, result
    return result.stderr if isinstance(result.stderr, str) else result.stderr.decode()


@pytest.fixture
def target(lab):
    return lab.node(durable=False)


def test_everything_about_an_item_survives(lab):
    source = lab.node("-I", "4m", unix=True)
    target = lab.node("-I", "4m", durable=False)
    items = store(source, {**plain_items(), AWKWARD_KEY: (b"binary", 1, YEAR_2100),
                           b" " * 250: (b"", 0, 0), b"tab\tbed": (b"", 0, 0),
                           b"large": (random.Random(1).randbytes(4 << 20), 0, 0)})
    source.text().set("expired", "v", ttl=-1)
    path = lab.directory / "backup"
    assert "dumped 7 items (4.0 MB)" in lab.fawnd("dump", source.endpoint, path).stderr
    assert path.stat().st_mode & 0o777 == 0o600
    assert "the dump is whole" in lab.fawnd("load", "--verify", path).stderr
    assert lab.fawnd("load", target.address, path).stderr == "fawnd load: loaded 7 items\n"
    assert contents(target) == items


def test_a_dump_in_format_1_still_loads(lab, target):
    assert lab.fawnd("load", target.address, FORMAT_1).stderr.splitlines() == [
        "fawnd load: loaded 4 items", "fawnd load: skipped 1 that had expired"]
    assert target.text().call("mg stale") == b"HD X W"
    assert contents(target) == {
        b"plain": (b"value", 0, 0), b"stale": (b"old", 0, 0), b"empty": (b"", 2**32 - 1, 0),
        AWKWARD_KEY: (b"\r\n\x00\xff", 7, YEAR_2100)}


def test_a_copy_from_memcached_takes_nothing_from_its_clients(lab, target):
    source = lab.memcached()
    store(source, {**plain_items(), AWKWARD_KEY: (b"v", 0, 0), b"stale": (b"old", 0, 0)})
    assert source.text().call("md stale I") == b"HD"
    lab.fawnd("load", target.address, "--from", source.address)
    for server in source, target:
        assert sorted(server.text().call("mg stale").split()) == [b"HD", b"W", b"X"]
        assert server.text().call("mg empty h") == b"HD h0"
    assert len(contents(target)) == 5 and contents(target) == contents(source)


def test_a_stalled_dump_does_not_stall_memcached(lab):
    source = lab.memcached()
    values = fill(source, 15000)
    with running("dump", source.address, bufsize=0) as child:
        start = child.stdout.read(1)
        assert source.text().get_many(values) == values
        rest, _ = finish(child)
    assert b"read 15000 items" in lab.fawnd("load", "--verify", input=start + rest,
                                            text=False).stderr
    assert "set $TMPDIR" in failure(lab, "dump", source.address, env={"TMPDIR": "/dev/null"})


def test_the_output_of_memcached_tool_loads_around_newer_items(lab, target):
    source = lab.memcached()
    store(source, {**plain_items(), b"newer": (b"old", 0, 0)})
    newer = store(target, {b"newer": (b"new", 0, 0)})
    items = contents(source)

    def dump_of_all():
        """The tool lists the LRUs, so it misses an item that memcached is moving between them."""
        dump = lab.run(MEMCACHED_TOOL, source.address, "dump", text=False, check=False).stdout
        return sorted(re.findall(rb"add (\S+)", dump)) == sorted(items) and dump

    result = lab.fawnd("load", target.address, "--keep-existing", text=False,
                       input=wait_for(dump_of_all, "a whole dump"))
    assert b"loaded 3 items" in result.stderr and b"1 that the server already had" in result.stderr
    assert contents(target) == {**items, **newer}


def test_a_cut_or_damaged_dump_says_where_and_how_much_was_loaded(lab, target):
    dump = FORMAT_1.read_bytes()
    third = 101  # where that record starts
    flipped = dump[:third + 25] + b"?" + dump[third + 26:]
    for data, cause in (dump[:third + 25], "cut short"), (flipped, "damaged"):
        said = failure(lab, "load", target.address, input=data, text=False)
        assert f"standard input: offset {third}: the dump is {cause}" in said
        assert "loaded 2 items" in said and set(contents(target)) == {b"plain", AWKWARD_KEY}


def test_refused_items_are_counted_and_explained(lab):
    target = lab.node("-m", 2, "-M", "-I", "64k", durable=False)
    sizes = {b"huge\x01": 100000, **{b"%d" % number: 60000 for number in range(80)}}
    dump = b"".join(b"add %s 0 0 %d\r\n%s\r\n" % (key, size, b"v" * size)
                    for key, size in sizes.items())
    said = failure(lab, "load", target.address, input=dump, text=False)
    loaded = len(deadlines(target))
    assert f"loaded {loaded} items" in said
    assert "refused 1 (too large), the first being key huge%01: raise the server's -I" in said
    assert f"refused {80 - loaded} (out of room)" in said

    evicting = lab.node("-m", 2, durable=False)
    assert b"the server evicted" in lab.fawnd("load", evicting.address, input=dump,
                                              text=False).stderr


def test_a_key_that_memcached_cannot_take_is_not_sent(lab, target):
    store(target, {b" " * 187: (b"flush_all", 0, 0), b" " * 186: (b"v", 0, 0)})
    memcached = lab.memcached()
    said = failure(lab, "load", memcached.address, "--from", target.address)
    assert "refused 1 (long binary key)" in said
    assert contents(memcached) == {b" " * 186: (b"v", 0, 0)}


def test_a_dump_has_every_key_through_a_failover_and_a_move(lab, target):
    cluster = lab.cluster(durable=False)
    values = fill(cluster, 8000)
    with running("dump", cluster.address, bufsize=0) as child:
        start = child.stdout.read(1)
        cluster.wait_ok().backs[0].kill()
        cluster.add()
        rest, said = finish(child)
    assert child.returncode == 0, said
    lab.fawnd("load", target.address, input=start + rest, text=False)
    assert target.text().get_many(values) == values


def test_a_dump_that_loses_its_server_fails_and_does_not_look_whole(lab):
    node = lab.node(durable=False)
    fill(node, 4000)
    with running("dump", node.address, bufsize=0) as child:
        start = child.stdout.read(1)
        node.kill()
        rest, said = finish(child)
    assert child.returncode == 1 and "there is no new dump" in said
    assert "cut short" in failure(lab, "load", "--verify", input=start + rest, text=False)


def test_a_failed_dump_leaves_the_old_file_and_nothing_else(lab, target):
    directory = lab.directory / "backups"
    directory.mkdir()
    path = directory / "backup"
    path.write_text("good")
    store(target, {b"k": (b"v" * 10000, 0, 0)})

    result = lab.run("prlimit", "--fsize=5000", fawnd_path(), "dump", target.address, path,
                     check=False)
    assert result.returncode == 1 and f"cannot write {path}: File too large" in result.stderr
    with socket.create_server((LOOPBACK, lab.port())) as silent:
        address = f"{LOOPBACK}:{silent.getsockname()[1]}"
        silent.settimeout(PATIENCE_SECONDS)
        with running("dump", address, path, "--timeout", 1000) as child, silent.accept()[0]:
            child.terminate()
            assert child.wait(PATIENCE_SECONDS) == -signal.SIGTERM
        assert "silent for 1 s" in failure(lab, "dump", address, path, "--timeout", 1)
    assert [(file.name, file.read_text()) for file in directory.iterdir()] == [("backup", "good")]


def test_a_login_and_tls(lab, target):
    cert, users, wrong = (lab.directory / name for name in ("cert", "users", "wrong"))
    lab.run("openssl", "req", "-x509", "-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256",
            "-nodes", "-subj", "/CN=test", "-addext", f"subjectAltName=IP:{LOOPBACK}",
            "-keyout", cert, "-out", cert)
    users.write_text("\ufeff# Saved on Windows\r\nalice:with:colon and space\r\n")
    wrong.write_text("alice:other\n")
    node = lab.node("-Y", users, "-Z", "-o",
                    f"ssl_chain_cert={cert},ssl_ca_cert={cert},ssl_verify_mode=2", durable=False)
    tls = ["--tls-ca-file", cert, "--tls-cert-file", cert]

    lab.fawnd("load", node.address, FORMAT_1, *tls, "--auth-file", users)
    dump = lab.fawnd("dump", node.address, *tls, "--auth-file", users, text=False).stdout
    lab.fawnd("load", target.address, "--auth-file", users, input=dump, text=False)
    assert len(contents(target)) == 4  # and not the login, which it did not ask for
    for flags, cause in [([], "--tls if it has -Z"), (["--tls"], "its certificate is refused"),
                         (tls[:2], "--tls-cert-file"), (tls, "give --auth-file"),
                         ([*tls, "--auth-file", wrong], "refused the user or the password")]:
        assert cause in failure(lab, "dump", node.address, *flags)


def test_a_server_that_cannot_be_dumped_is_explained(lab):
    assert "it runs with -X" in failure(lab, "dump", lab.node("-X", durable=False).address)
    assert "cannot connect" in failure(lab, "dump", lab.directory / "no-socket")
    assert "a server is HOST:PORT" in failure(lab, "dump", "backup.dump")


def test_a_terminal_gets_progress_and_no_dump(lab, target):
    store(target, plain_items())
    ours, theirs = pty.openpty()
    with open(ours, "rb", 0) as terminal, open(theirs, "wb", 0) as line:
        for arguments, status in ([], 64), ([os.devnull], 0):
            with running("dump", target.address, *arguments, stdout=line, stderr=line) as child:
                assert child.wait(PATIENCE_SECONDS) == status
        shown = b""
        while not re.search(rb"dumped .*\n", shown):
            shown += terminal.read(4096)
    assert b"a dump is not text" in shown
    assert re.search(rb"\r\x1b\[Kdumping: \d+% \(1 items.*\r\x1b\[Kfawnd dump: dumped 3", shown)


def test_a_mistyped_subcommand_starts_no_server(lab):
    result = lab.fawnd("dmup", "-l", LOOPBACK, "-p", lab.port(), check=False)
    assert result.returncode == 64
    assert "'dmup' is not an option or a subcommand (status, set, drain, " in result.stderr


def test_a_dump_of_a_damaged_sole_copy_fails(lab):
    node = lab.node()
    node.text().set_many({"damaged": "needle in the log", "sound": "v"})
    node.stop()
    segment, = (path for path in node.data_dir.glob("*.segment") if b"needle" in path.read_bytes())
    segment.write_bytes(segment.read_bytes().replace(b"needle", b"noodle"))
    assert "some data is damaged" in failure(lab, "dump", node.start().address)


def test_a_silent_first_address_of_a_name_is_passed_over(lab):
    node, hosts = lab.node(host="127.0.0.2", durable=False), lab.directory / "hosts"
    hosts.write_text(f"{LOOPBACK} cache.test\n{node.host} cache.test\n")
    with_hosts = ["unshare", "--mount", "--map-root-user", "sh", "-c",
                  'mount --bind "$0" /etc/hosts && exec "$@"', hosts]
    # A listener whose backlog is full drops further connections without a word.
    with socket.create_server((LOOPBACK, node.port), backlog=0) as silent, \
            socket.create_connection(silent.getsockname()):
        lab.run(*with_hosts, fawnd_path(), "load", f"cache.test:{node.port}", "--timeout", "1h",
                input="set key 0 0 1\r\nv\r\n")
    assert node.text().get("key") == b"v"
