"""What each release promised, as releases/record.py took it down from that release's binary."""
import concurrent.futures
import contextlib
import json
import struct

import pytest

from harness import wait_equal, wait_for
from harness.frames import HELLO, PURPOSE_AT, WELCOME, PeerPort, Purpose, Recording, dial
from harness.interface import is_accepted, reported_names
from harness.lab import LOOPBACK
from harness.release import (RELEASES, SMALL, copy_directory, directory_nodes, expected_items,
                             read_lines)
from harness.wait import POLL_SECONDS

# Frame types, by the purpose of the link.
INTRODUCTION, HEARTBEAT, PROBE, STANDING, MAP, REQUEST, REPLY = range(16, 23)
CHAIN_PROBE, STATE, CUT = 17, 18, 19
REQUESTS, REPLIES = 16, 17
MAP_EPOCH_AT, CHAIN_VERSION_AT = 17, 3
COPY_SECONDS = 5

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
    with dial(node) as link:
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


def repeat_until_answered(link, probe):
    """A node drops a probe that comes before it has adopted the map."""
    with concurrent.futures.ThreadPoolExecutor() as reader:
        answer = reader.submit(link.wait_frame, STATE)
        while not concurrent.futures.wait([answer], POLL_SECONDS).done:
            link.send_frame(probe.type, probe.body)
        answer.result()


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
        purpose = link.wait_frame(HELLO)[PURPOSE_AT]
        if not self.recording.links_for(purpose):
            return
        link.send_frame(WELCOME, self.sent(purpose, WELCOME)[0])
        if purpose == Purpose.MEMBERSHIP:
            self.manage(link)
        if purpose == Purpose.CHAIN:
            self.copy(link)
        link.read_until_closed()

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

    def copy(self, link):
        for frame in dict.fromkeys(self.recording.links_for(Purpose.CHAIN)[0][2:]):
            if (frame.sender == "acceptor"
                    and number_at(frame.body, CHAIN_VERSION_AT) == self.copy_version):
                link.send_frame(frame.type, frame.body)
                if frame.type == CHAIN_PROBE:
                    repeat_until_answered(link, frame)
                if frame.type == CUT:
                    link.wait_frame(STATE)


def values_not_copied(lab, release):
    founder = RecordedFounder(Recording.load(release / "join.json"))
    values = {key: item[0] for key, item in expected_items().items() if item}
    with PeerPort(lab, founder.serve) as port:
        node = lab.node(*SMALL, "--join", port.address, role="back", unix=True, start=False)
        founder.recording.readdress(founder=port.address, back=node.peer_address)
        copy_directory(release / "joiner", node.data_dir)
        node.start()
        with contextlib.suppress(AssertionError):
            wait_for(lambda: node.cluster_stats()["local_items"] >= len(values), "a copy",
                     COPY_SECONDS)
        node.stop()
    logs = b"".join(path.read_bytes() for path in node.data_dir.glob("*.segment"))
    return [key for key, value in values.items() if value not in logs]


def test_a_node_joins_its_cluster_and_copies_its_records(lab, release):
    """A recording has no heartbeats, so a node that stands still loses the link. Then it is played
    to another node."""
    wait_equal(lambda: values_not_copied(lab, release), [])
