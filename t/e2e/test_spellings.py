"""However an option is spelled, fawnd starts if memcached does, and with the same settings."""
import re
import urllib.parse

import pytest

from harness import Node, Server, fawnd_path, wait_for
from harness.lab import AS_THIS_USER, LOOPBACK
from harness.source import options_in_the_table

# Those of `stats settings` that mean the same to both, and have the same default.
SETTINGS = """
    maxbytes maxconns udpport verbosity evictions umask num_threads stat_key_prefix detail_enabled
    reqs_per_event cas_enabled tcp_backlog item_size_max maxconns_fast flush_enabled dump_enabled
    idle_timeout watcher_logbuf_size track_sizes read_buf_mem_limit shutdown_command ssl_keyformat
    ssl_min_version ssl_wbuf_size ssl_session_cache ssl_kernel_tls""".split()
NUMBERS = ["{}", "+{}", "0{}", " {}", "{} ", "{}x", "{},", "{} # note", "0x{}", '"{}"', "={}", "0",
           "", "yes"]
SWITCHES = ["", "=", "=1", "=0", "=yes", "=NO", ",", "=1,,"]


def start(lab, kind, program, flags):
    """Returns the settings and the log, or None and the log if it refuses to start."""
    place = ["-l", LOOPBACK, "-p", lab.spare_port]
    command = [program, *AS_THIS_USER, "-t", 1, "-R", 20, *place, *flags]
    command = ["env", "-C", lab.directory, *command]  # memcached leaves a file for an empty -P
    server = lab.own(kind(command, lab.path("server"), LOOPBACK, lab.spare_port)).spawn()

    def settings_or_exit():
        try:
            return server.stats("settings")
        except (OSError, AssertionError):
            return server.child.poll() is not None

    settings = wait_for(settings_or_exit, lambda: server.describe("to start or to exit"))
    server.child.kill()
    server.wait_exit()
    if settings is True:
        return None, server.log()
    return {name: urllib.parse.unquote(str(settings[name])) for name in SETTINGS}, server.log()


@pytest.fixture
def compare(lab):
    """Takes command lines. Returns how many of them memcached starts with."""
    lab.spare_port = lab.port()

    def run(lines):
        count = 0
        for flags in lines:
            theirs, _ = start(lab, Server, "memcached", flags)
            if theirs is not None:
                ours, log = start(lab, Node, fawnd_path(), flags)
                assert ours == theirs, (flags, log)
                count += 1
        return count

    return run


@pytest.mark.parametrize("flag, number", [
    ("-m", 100), ("-c", 100), ("-t", 2), ("-R", 30), ("-b", 100), ("-a", 660), ("-I", 2 << 20),
    ("-n", 64), ("-f", 2)])
def test_number_after_a_flag(compare, flag, number):
    assert compare([flag, form.format(number)] for form in [*NUMBERS, "{}.5"]) >= 9


def test_port(compare, lab):
    assert compare(["-U", form.format(lab.spare_port)] for form in NUMBERS) == len(NUMBERS)
    with_digits = NUMBERS[:NUMBERS.index("0x{}")]
    assert compare(["-p", form.format(lab.spare_port)] for form in with_digits) == len(with_digits)


@pytest.mark.parametrize("name", ["idle_timeout", "read_buf_mem_limit", "watcher_logbuf_size",
                                  "ssl_wbuf_size", "ssl_min_version"])
def test_number_in_an_extended_option(compare, name):
    forms = [form for form in NUMBERS if form != "0x{}"]  # a duration is a C floating-point number
    assert compare(["-o", f"{name}={form.format(3)}"] for form in forms) >= 7


@pytest.mark.parametrize("name", ["maxconns_fast", "no_maxconns_fast", "track_sizes", "no_modern",
                                  "ssl_session_cache", "ssl_kernel_tls", "no_drop_privileges"])
def test_switch_with_any_value(compare, name):
    assert compare(["-o", name + ending] for ending in SWITCHES) >= len(SWITCHES) - 1


def test_tuning_with_any_value(lab):
    """fawnd takes every one of these, so memcached need not be asked which it takes."""
    (link := lab.directory / "memcached").symlink_to(fawnd_path())
    names = re.findall(r"- (\w+): +accepted and ignored", lab.run(link, "-h").stdout)
    values = ["", "=", "=1", "=0", "=-1", "=+2", "=0.5", "=2x", "=0x10", "=yes", "=a=b"]
    assert len(names) > 40 and set(names) <= options_in_the_table()
    node = lab.node(*(f"-o{name}{value}" for name in names for value in values), durable=False)
    assert node.text().get("k") is None


def test_shortest_abbreviation_of_each_long_option(compare, lab):
    values = {"udp-port": 0, "unix-mask": 660, "listen-backlog": 5, "memory-limit": 100,
              "conn-limit": 100, "threads": 2, "max-reqs-per-event": 5, "max-item-size": "2m",
              "slab-growth-factor": 2, "slab-min-size": 64, "extended": "track_sizes",
              "pidfile": lab.directory / "pid", "port": lab.spare_port, "protocol": "ascii",
              "user": "root"}
    switches = ["lock-memory", "verbose", "enable-shutdown", "disable-evictions", "disable-cas",
                "disable-flush-all", "disable-dumping", "disable-watch"]
    names = re.findall(r"^-\w,? +--([\w-]+)", lab.run("memcached", "-h").stdout, re.M)

    def shortest(name):
        return next("--" + name[:length] for length in range(1, len(name) + 1)
                    if sum(other.startswith(name[:length]) for other in names) == 1)

    lines = [[shortest(name)] for name in switches]
    lines += [[f"{shortest(name)}={value}"] for name, value in values.items()]
    assert compare(lines) == len(lines)
    for abbreviation, printed in ("--he", "Usage"), ("--vers", "1.6.45"), ("--lic", "BSD"):
        assert printed in lab.fawnd(abbreviation).stdout


def test_shapes_of_a_command_line(compare, lab):
    lines = [line.split("|") for line in [
        "-vvMCm100", "-m100|word|-c|50", "--|-m|100", "-m|100|-m|200", "--conn-limit|50",
        "--verbose=2", "--verbose=|-v", "-m|100k", "-m|100M", "-I|2M", "-I|1024K", "-I|2xm",
        "-D| ", "-D|ab", "-P|", "-o|", "-o|no_modern,modern", "-o|no_modern|-o|maxconns_fast",
        "-o|maxconns_fast,no_modern", "-o|ssl_key=,ssl_ca_cert=,ssl_ciphers=,ssl_chain_cert=",
        "-o|ssl_keyformat=+2", "-o|sock_cookie_id=", "-n|-1", "-l|", "-l|,127.0.0.2,,127.0.0.3,",
        "-l|127.0.0.2;127.0.0.3", "-l|127.0.0.2:0", "-l|127.0.0.2:-1",
        f"-l|127.0.0.2:+{lab.spare_port}", f"-l|{LOOPBACK}"]]
    assert compare(lines) == len(lines)


def test_under_the_name_of_memcached_it_prints_what_scripts_look_for(lab):
    (link := lab.directory / "memcached").symlink_to(fawnd_path())
    ours, theirs = (lab.run(program, "-h").stdout for program in (link, "memcached"))
    for pattern in r"^(-\w)\b", r"^-\w,? +(--[\w-]+)", r"^   - (\w+):":
        missing = set(re.findall(pattern, theirs, re.M)) - set(re.findall(pattern, ours, re.M))
        assert missing <= {"--napi_ids"} and "--napi_ids" in ours
    assert "drop_privileges" not in ours and "proxy" not in ours
    for flag in "-h", "--help", "-i":
        assert lab.run(link, flag).stdout.startswith("memcached 1.6.45\n")
    assert lab.run(link, "-V").stdout == lab.run(link, "--version").stdout == "memcached 1.6.45\n"

    port = lab.port()
    server = lab.server("link", [link, "word", *AS_THIS_USER, "-l", LOOPBACK, "-p", port], port)
    assert server.text().call("version") == b"VERSION 1.6.45"


def test_a_nul_is_part_of_a_text_key(server, oracle, key):
    """memcached ends the line there, so that two keys become one."""
    ours, theirs = server.text(), oracle.text()
    for client in ours, theirs:
        client.set(key, "short")
    ours.set(f"{key}\0tail", "long")
    assert (ours.get(f"{key}\0tail"), ours.get(key)) == (b"long", b"short")
    theirs.send_line("get", f"{key}\0tail")
    assert list(theirs.read_items()) == [key.encode()]
