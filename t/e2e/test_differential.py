"""fawnd and memcached get the same pipelined requests, and must give the same replies.

CAS values must correspond one to one. The only other allowances are the functions named
`comparable_*` here, and the list at the top of random_requests.py. $DIFFERENTIAL_SEED and
$DIFFERENTIAL_BATCHES vary a run.
"""
import io
import itertools
import os
import re

import pytest

from harness import Op, packet
from harness.binary import HEADER
from random_requests import KEYS, TTL_STEP_SECONDS, Requests

SEED = int(os.environ.get("DIFFERENTIAL_SEED", 1))
BATCHES = int(os.environ.get("DIFFERENTIAL_BATCHES", 600))


def comparable_value(value):
    """memcached may pad a counter with spaces."""
    return value.rstrip(b" ") if value.rstrip(b" ").isdigit() else value


def comparable_flag(flag):
    """`h` and `l` are approximate, clocks tick, and memcached's `t` wraps below zero."""
    if flag[:1] in b"hl":
        return flag[:1]
    if flag[:1] == b"t" and flag != b"t-1":
        return "t", round(int(flag[1:]) / TTL_STEP_SECONDS) if int(flag[1:]) < 2**31 else 0
    return flag


def comparable_line(words):
    """Versions differ, and so does what `me` says of internals. Sizes are seen in the value."""
    if words[0] == b"VERSION":
        return words[:1]
    if words[0] == b"ME":
        return words[:2] + [word.partition(b"=")[0] for word in words[2:]]
    if words[0] == b"VALUE":
        return words[:3]
    if words[0] in (b"HD", b"VA"):
        flags = words[1 if words[0] == b"HD" else 2:]
        return words[:1] + [comparable_flag(flag) for flag in flags]
    return words


def text_replies(data):
    """Yields (reply without its CAS, CAS or None)."""
    stream = io.BytesIO(data)
    while line := stream.readline():
        assert line.endswith(b"\r\n"), line
        cas = re.search(rb"(?:^VALUE \S+ \d+ \d+ | c| cas=)(\d+)\b", line)
        words = (line[:cas.start(1)] + line[cas.end(1):] if cas else line)[:-2].split(b" ")
        value = b""
        if words[0] in (b"VALUE", b"VA"):
            value = stream.read(int(words[3 if words[0] == b"VALUE" else 1]))
            assert stream.read(2) == b"\r\n", line
        yield (*comparable_line(words), comparable_value(value)), cas and int(cas[1])


def binary_replies(data):
    stream = io.BytesIO(data)
    while header := stream.read(HEADER.size):
        magic, op, key_size, extras_size, kind, status, size, opaque, cas = HEADER.unpack(header)
        extras, key = stream.read(extras_size), stream.read(key_size)
        value = stream.read(size - extras_size - key_size)
        value = b"" if op == Op.VERSION else comparable_value(value)
        yield (magic, op, kind, status, opaque, extras, key, value), cas


def abridged(thing):
    return re.sub(r"(.)\1{20,}", r"\1...", repr(thing))


class Pair:
    """memcached is side 0 and fawnd is side 1."""

    def __init__(self, memcached, fawnd):
        self.servers = memcached, fawnd
        self.cas_maps = {0: 0}, {0: 0}

    def ask(self, side, requests, parse):
        # Closing ends the reply even when a mangled request leaves the server waiting for more.
        with self.servers[side].text() as client:
            client.send(b"".join(request(side) for request in requests))
            client.half_close()
            return list(parse(client.read_until_closed()))

    def compare(self, requests, parse):
        """Returns each reply with its pair of CAS values."""
        theirs, ours = (self.ask(side, requests, parse) for side in (0, 1))
        replies = []
        for (wanted, their), (reply, our) in itertools.zip_longest(theirs, ours,
                                                                   fillvalue=(None, None)):
            cas_agrees = (self.cas_maps[0].setdefault(their, our) == our and
                          self.cas_maps[1].setdefault(our, their) == their)
            assert reply == wanted and cas_agrees, "\n".join([
                *(abridged(request(1)) for request in requests),
                f"reply {len(replies)} is {abridged(reply)} with CAS {our}",
                f"memcached's is {abridged(wanted)} with CAS {their}"])
            replies.append((reply, (their, our)))
        return replies

    def compare_bytes(self, data, parse):
        return self.compare([lambda side: data], parse)


def test_random_requests_get_memcacheds_replies(lab, deploy):
    pair = Pair(lab.memcached(), deploy())
    requests = Requests(SEED)
    protocols = [(requests.text_request, text_replies), (requests.meta_request, text_replies),
                 (requests.binary_request, binary_replies)]
    outcomes = set()
    for _ in range(BATCHES):
        make, parse = requests.pick(protocols)
        batch = [make() for _ in range(requests.pick([1, 5, 20, 80]))]
        outcomes.update(reply[0] for reply, _ in pair.compare(batch, parse))
        for reply, cas in pair.compare_bytes(b"gets %s\r\n" % b" ".join(KEYS), text_replies)[:-1]:
            requests.saw_cas(reply[1], cas)
    assert outcomes >= set(b"VALUE STORED NOT_STORED EXISTS NOT_FOUND DELETED TOUCHED ERROR "
                           b"CLIENT_ERROR VA HD EN NS EX NF ME MN".split())


@pytest.mark.parametrize("line", [b"get a " + b"k" * 251, b"mg " + b"k" * 251, b"quit",
                                  b"GET / HTTP/1.1", b"get" + b" absent" * 5000],
                         ids=["long get key", "long mg key", "quit", "http", "long line"])
def test_lines_that_need_a_batch_of_their_own(oracle, server, line):
    Pair(oracle, server).compare_bytes(line + b"\r\nmn\r\n", text_replies)


def is_comparable(op, extras, key, value):
    """Not a list of stats, nor a body after which memcached loses its place in the input."""
    if op == Op.STAT:
        return (extras or key) and not value
    if op in (Op.TOUCH, Op.GAT, Op.GATQ, Op.GATK, Op.GATKQ):
        return not value
    return op in set(Op) - {Op.VERBOSITY} or not (extras or key)


def test_every_opcode_with_every_shape_of_body(lab, deploy):
    pair = Pair(lab.memcached(), deploy())
    for op in [*range(0x26), 0xff]:
        for extras in (0, 4, 8, 20):
            for key, value in (("", ""), ("k", ""), ("", "1"), ("k", "1"), ("k" * 251, "")):
                if is_comparable(op, extras, key, value):
                    pair.compare_bytes(packet(op, key, value, bytes(extras)) + packet(Op.NOOP),
                                       binary_replies)
