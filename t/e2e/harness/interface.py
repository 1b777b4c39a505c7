"""The names by which users' scripts, dashboards and probes know $FAWND, as lines of text."""
import itertools
import re

from .lab import LOOPBACK
from .source import options_in_the_table
from .wait import wait_for
from .web import Web

STATS_GROUPS = ["", "settings", "items", "slabs", "sizes", "conns", "cluster", "extstore"]
ROUTES = ["/", "/healthz", "/metrics", "/readyz", "/status.json"]
# By a pattern for the option's name. Each option that has a value takes one of its list.
SAMPLE_VALUES = {"listen$|advertise|join|http|^-l$": ["127.0.0.1:11311"],
                 "etcd$": ["http://127.0.0.1:2379"], "ext_path": ["file:64m"],
                 "": ["64", "1", "2m", "always", "both", "auto"]}
# The values of the other labels are names too.
FREE_LABELS = {"id", "le", "libevent", "peer_address", "version", "zone"}


def is_accepted(lab, line):
    """Whether the command line parses. It starts nothing, since it also asks for text."""
    words = ["--version", *line.split()] if line[0] == "-" else [*line.split(), "--help"]
    return lab.fawnd(*words, check=False).returncode == 0


def option_lines(lab):
    """Each spelling of each option: bare if it may be, and with a value if it takes one."""
    for name in options_in_the_table() - {"-o", "--extended", "--config"}:
        samples = next(SAMPLE_VALUES[each] for each in SAMPLE_VALUES if re.search(each, name))
        spellings = [name] if name[0] == "-" else [f"-o {name}"]
        spellings += [f"-o {name[2:].replace('-', '_')}"] if name[:2] == "--" else []
        for spelling in spellings:
            joint = "" if len(spelling) == len("-x") else "="
            lines = (spelling + joint + value for value in samples)
            yield from [spelling] if is_accepted(lab, spelling) else []
            yield from itertools.islice((line for line in lines if is_accepted(lab, line)), 1)
    yield from ["--config=/dev/null", "--extended modern"]


def subcommand_lines(lab):
    for name in re.findall(r"^  ([a-z]+)  ", lab.fawnd("--help").stdout, re.M):
        yield name
        for flag, value in re.findall(r"^  (--[\w-]+)( \S)?", lab.fawnd(name, "--help").stdout,
                                      re.M):
            yield f"{name} {flag} 1" if value else f"{name} {flag}"


def command_lines(lab):
    return {*option_lines(lab), *subcommand_lines(lab)}


def stats_names(node, groups=STATS_GROUPS):
    for group in groups:
        for name in node.stats(*group.split()):
            name = re.sub(r"^\d+", "N", name) if group in ("conns", "sizes") else name
            yield f"stats {group or 'general'} {name}"


def metric_names(web):
    text = web.wait("/metrics").text
    yield from ("metric %s %s" % each for each in re.findall(r"^# TYPE (\S+) (\S+)", text, re.M))
    for name, labels in re.findall(r"^(\w+)\{(.*)\}", text, re.M):
        for label, value in re.findall(r'(\w+)="([^"]*)"', labels):
            yield f"label {name} {label}" + ("" if label in FREE_LABELS else f"={value}")


def json_paths(value, path):
    if isinstance(value, dict):
        for name, member in value.items():
            yield f"{path}.{name}"
            yield from json_paths(member, f"{path}.{name}")
    elif isinstance(value, list):
        for element in value:
            yield from json_paths(element, path + "[]")


def route_names(web):
    for route in ROUTES:
        yield f"route {route} {web.wait(route).headers.get_content_type()}"


def names_of_a_move(lab, founder, web):
    """A copy is listed only while it runs. One from a damaged log never ends."""
    founder.text().set("damaged", "value to be damaged")
    for path in founder.data_dir.glob("*.segment"):
        if (offset := path.read_bytes().find(b"to be damaged")) >= 0:
            with path.open("r+b") as file:
                file.seek(offset)
                file.write(b"?")
    lab.node("--store-size", "8m", "--join", founder.peer_address, role="back")
    for read, path in (lambda: lab.status(founder), "status "), (web.status, "status.json "):
        yield from json_paths(wait_for(lambda: (status := read())["moves"] and status, "a move"),
                              path)


def names_under_tls(lab):
    pem, port = lab.path("server.pem"), lab.port()
    lab.run("openssl", "req", "-x509", "-newkey", "ed25519", "-nodes", "-subj", "/CN=localhost",
            "-keyout", pem, "-out", pem)
    node = lab.node("-Z", "-o", f"ssl_chain_cert={pem},ssl_session_cache", "-l",
                    f"notls:{LOOPBACK}:{port}", durable=False, listen=False, start=False)
    node.endpoint = LOOPBACK, port
    return stats_names(node.start(), ["", "settings"])


def reported_names(lab):
    """What a lone node and the manager of a cluster report, once they have been used."""
    names = set()
    for role in None, "both":
        web = Web(lab)
        node = lab.node("--store-size", "8m", "-o", "track_sizes", *web.flags, role=role)
        client = node.wait_state("ok").text()
        client.set("key", "value")
        assert client.get("key") == b"value"
        wait_for(lambda: node.stats("items"), "the item to be counted")
        names.update(stats_names(node), route_names(web), metric_names(web),
                     json_paths(web.status(), "status.json "))
    return names | {*names_of_a_move(lab, node, web), *metric_names(web), *names_under_tls(lab)}
