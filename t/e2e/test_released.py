"""What each release promised, as releases/record.py took it down from that release's binary."""
import contextlib
import json
import random
import struct

import pytest

from harness import wait_equal
from harness.frames import HELLO, PURPOSE_AT, WELCOME, PeerPort, Purpose, Recording, dial
from harness.interface import is_accepted, reported_names
from harness.lab import LOOPBACK
from harness.release import (RELEASES, SMALL, copy_directory, directory_nodes, expected_items,
                             read_lines)

# Frame types, by the purpose of the link.
INTRODUCTION, HEARTBEAT, PROBE, STANDING, MAP, REQUEST, REPLY = range(16, 23)
ASK, CHAIN_PROBE, STATE, CUT = range(16, 20)
REQUESTS, REPLIES = 16, 17
BEAT = 16
# Places in their bodies.
MAP_EPOCH_AT, CHAIN_VERSION_AT, SESSION_AT = 17, 3, 11
PROCESS_ID_AT, BEAT_CLOCK_AT = slice(19, 27), slice(9, 17)
BEAT_AT_REST = 6  # its flags: not urgent, from a neighbour that has the link of the chain

pytestmark = pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.name)


def assert_has_the_items(server):
    client, found, deadlines = server.text(), {}, {}
    client.send_line("lru_crawler metadump all")
    for line in iter(client.reader.readline, b"END\r\n"):
        key, deadline = (word.partition(b"=")[2].decode() for word in line.split()[:2])
        deadlines[key.replace("%3A", ":")] = max(int(deadline), 0)
    for key in expected_items():
        found[key] = (item := client.gets(key)) and (item.value, item.flags, deadlines.pop(key))
    assert found == expected_items() and deadlines == {}


def test_every_command_line_is_still_accepted(lab, release):
    assert not any(is_accepted(lab, line) for line in ["--no-such", "-o no_such", "dump --no-such"])
    assert {line for line in read_lines(release / "commands.txt")
            if not is_accepted(lab, line)} == set()


def test_every_stat_metric_field_and_route_is_still_there(lab, release):
    assert read_lines(release / "names.txt") - reported_names(lab) == set()


@pytest.mark.parametrize("shape", ["lone", "cluster"])
def test_its_directories_are_read_back_whole_and_written_to(lab, release, shape):
    server = directory_nodes(lab, shape)
    for number, node in enumerate(server.nodes):
        copy_directory(release / shape / str(number), node.data_dir)
        assert "no damage" in lab.fawnd("check", node.data_dir).stdout
    assert_has_the_items(server.start())
    client, old_cas = server.text(), json.loads((release / shape / "cas.json").read_text())
    assert {key: client.gets(key).cas for key in old_cas} == old_cas
    for node in server.backs:
        assert "damaged" not in node.log() and "cannot use" not in node.log()

    assert client.store("cas", "overwritten", "new", cas=old_cas["overwritten"]) == b"STORED"
    assert client.gets("overwritten").cas not in old_cas.values()
    assert_has_the_items(server.crash())


@pytest.mark.parametrize("survivor", [0, 1])
def test_each_member_has_all_of_its_own_copy(lab, release, survivor):
    cluster = directory_nodes(lab, "cluster")
    for number, node in enumerate(cluster.nodes):
        copy_directory(release / "cluster" / str(number), node.data_dir)
    cluster.start().backs[1 - survivor].stop()
    assert_has_the_items(cluster)


def test_its_dump_loads(deploy, lab, release):
    server = deploy()
    lab.fawnd("load", server.address, release / "dump")
    assert_has_the_items(server)


def unused_address(lab):
    return f"{LOOPBACK}:{lab.port()}"


def start_founder(lab, release):
    """The node that the messages were recorded at."""
    founder = lab.node(*SMALL, role="both", start=False)
    copy_directory(release / "lone" / "0", founder.data_dir)
    return founder.start().wait_state("ok")


def play_dialer(node, frames, awaited):
    """Sends the dialer's frames. Returns the node's bodies of the `awaited` type, in turn."""
    bodies = []
    with dial(node.peer_address) as link:
        for frame in frames:
            if frame.sender == "dialer":
                link.send_frame(frame.type, frame.body)
            elif frame.type == WELCOME:
                link.wait_frame(WELCOME)
            elif frame.type == awaited:
                bodies.append(link.wait_frame(awaited))
    return bodies


def test_its_front_reads_and_writes(lab, release):
    founder = start_founder(lab, release)
    recording = Recording.load(release / "front.json").readdress(founder=founder.peer_address,
                                                                 front=unused_address(lab))
    for frames in recording.links_for(Purpose.MEMBERSHIP):
        assert play_dialer(founder, frames, STANDING)
    founder.wait_for_log(recording.addresses["front"])
    replies = [body for frames in recording.links_for(Purpose.REQUESTS)
               for body in play_dialer(founder, frames, REPLIES)]
    assert replies[0].endswith(b"value 7")
    assert founder.text().gets("added")[:2] == (b"by a released front", 9)


def test_its_status_command_is_answered(lab, release):
    founder = start_founder(lab, release)
    frames, = Recording.load(release / "status.json").links
    reply, = play_dialer(founder, frames, REPLY)
    assert founder.peer_address.encode() in reply


def is_part_of(old, new):
    if isinstance(old, dict):
        return all(name in new and is_part_of(old[name], new[name]) for name in old)
    if isinstance(old, list):
        return len(old) == len(new) and all(map(is_part_of, old, new))
    return old == new


def test_its_status_is_understood(lab, release):
    def serve(link):
        for frame in recording.links[0]:
            if frame.sender == "dialer":
                link.wait_frame(frame.type)
            else:
                link.send_frame(frame.type, frame.body)

    recording = Recording.load(release / "status.json")
    with PeerPort(lab, serve) as port:
        printed = (release / "status-printed.json").read_text().replace(
            recording.addresses["founder"], port.address)
        recording.readdress(founder=port.address)
        status = json.loads(lab.fawnd("status", port.address, "--json").stdout)
    assert is_part_of({**json.loads(printed), "warnings": []}, {**status, "warnings": []}), status


def number_at(body, offset):
    return struct.unpack_from("<Q", body, offset)[0]


def start_session(link, probe):
    """Returns the start of the session's frames. A node that was not ready asks for another."""
    while True:
        header = probe[:SESSION_AT] + random.randbytes(8)
        link.send_frame(CHAIN_PROBE, header)
        while True:
            kind, body = link.read_frame()
            if kind == STATE and body.startswith(header):
                return header
            if kind == ASK and body.startswith(probe[:SESSION_AT]):
                break


def wait_in_session(link, headers, wanted):
    """If a stall makes the node leave a session, the link ends, and the next one starts over."""
    while (frame := link.read_frame())[0] != wanted:
        if frame[0] == ASK and frame[1].startswith(tuple(headers.values())):
            raise ConnectionError("the node has left a session")


class RecordedFounder:
    """Admits a node and copies its ranges to it, as the release did."""

    def __init__(self, recording):
        self.recording = recording
        # The chains' version during the copy, and the epoch in which the first one got a member.
        self.copy_version, self.member_epoch, *_ = sorted(
            {number_at(body, CHAIN_VERSION_AT) for body in self.sent(Purpose.CHAIN, CHAIN_PROBE)})

    def sent(self, purpose, kind):
        return self.recording.bodies(purpose, "acceptor", kind)

    def serve(self, link):
        hello = link.wait_frame(HELLO)
        purpose = hello[PURPOSE_AT]
        if not self.recording.links_for(purpose):
            return
        link.send_frame(WELCOME, self.sent(purpose, WELCOME)[0])
        if purpose == Purpose.MEMBERSHIP:
            self.manage(link)
        if purpose == Purpose.HEARTBEAT:
            self.answer_beats(link, hello[PROCESS_ID_AT])
        if purpose == Purpose.CHAIN:
            self.copy(link)

    def manage(self, link):
        whole_map, *changes = self.sent(Purpose.MEMBERSHIP, MAP)
        probe_answer, heartbeat_answer, *_ = self.sent(Purpose.MEMBERSHIP, STANDING)
        changes = [body for body in changes if number_at(body, MAP_EPOCH_AT) < self.member_epoch]
        answers = {PROBE: [(MAP, whole_map), (STANDING, probe_answer)],
                   INTRODUCTION: [(MAP, body) for body in changes],
                   HEARTBEAT: [(STANDING, heartbeat_answer)]}
        while True:
            for kind, body in answers.get(link.read_frame()[0], []):
                link.send_frame(kind, body)

    def answer_beats(self, link, process_id):
        """On a link of its own, with a recorded beat that echoes the node's process and clock."""
        beat = next(body for body in self.recording.bodies(Purpose.HEARTBEAT, "dialer", BEAT)
                    if body[0] == BEAT_AT_REST)
        with dial(self.recording.addresses["back"]) as back:
            back.send_frame(HELLO, self.sent(Purpose.HEARTBEAT, WELCOME)[0])
            back.wait_frame(WELCOME)
            while True:
                clock = link.wait_frame(BEAT)[BEAT_CLOCK_AT]
                back.send_frame(BEAT, beat[:BEAT_CLOCK_AT.stop] + process_id + clock)

    def copy(self, link):
        headers = {}  # by the range and its version
        for sender, kind, body in self.recording.links_for(Purpose.CHAIN)[0][2:]:
            if sender == "dialer" or number_at(body, CHAIN_VERSION_AT) != self.copy_version:
                continue
            if kind == CHAIN_PROBE:
                headers[body[:SESSION_AT]] = start_session(link, body)
                continue
            header = headers[body[:SESSION_AT]]
            link.send_frame(kind, header + body[len(header):])
            if kind == CUT:
                wait_in_session(link, headers, STATE)
        wait_in_session(link, headers, None)


def test_a_node_joins_its_cluster_and_copies_its_records(lab, release):
    founder = RecordedFounder(Recording.load(release / "join.json"))
    values = {key: item[0] for key, item in expected_items().items() if item}
    with PeerPort(lab, founder.serve) as port:
        node = lab.node(*SMALL, "--join", port.address, role="back", unix=True, start=False)
        founder.recording.readdress(founder=port.address, back=node.peer_address)
        copy_directory(release / "joiner", node.data_dir)
        node.start()

        def keys_not_in_its_log():
            log = b""
            for path in node.data_dir.glob("*.segment"):
                with contextlib.suppress(FileNotFoundError):
                    log += path.read_bytes()
            return [key for key, value in values.items() if key.encode() + value not in log]

        wait_equal(keys_not_in_its_log, [])
