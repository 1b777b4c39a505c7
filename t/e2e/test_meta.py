"""The meta protocol. test_differential.py compares the rest of it with memcached."""
import base64
import concurrent.futures

import pytest


def converse(client, key, *steps):
    """Each step is "request => reply", with @ for the key and | for CRLF."""
    for step in steps:
        request, reply = (side.strip().replace("@", key).replace("|", "\r\n")
                          for side in step.split("=>"))
        client.expect(request + "\r\n", reply and reply + "\r\n")


def test_quiet_multi_get_returns_the_flags_asked_for_in_order(server, key):
    converse(server.text(), key,
             "ms @1 2 F7|hi|ms @3 0| => HD|HD",
             "mg @1 v f k q s|mg @2 v f k q s|mg @3 v f k q s|mn"
             " => VA 2 f7 k@1 s2|hi|VA 0 f0 k@3 s0||MN",
             "mg @1 s Oid t k f => HD s2 Oid t-1 k@1 f7",
             "mg @1|mg @2|mg @2 s Oid v k => HD|EN|EN Oid k@2")


def test_base64_keys_name_the_same_items_as_binary_keys(server, key):
    raw = key.encode() + b" \r\n\x00"
    converse(server.text(), base64.b64encode(raw).decode(),
             "mg @ b k => EN k@ b", "ms @ 2 b k|hi => HD k@ b", "mg @ k v b => VA 2 k@ b|hi")
    assert server.binary().call(0, raw).value == b"hi"


def test_quiet_hides_only_misses_and_successes(server, key):
    converse(server.text(), key,
             "mg @ q|ms @ 1 q|x|md @ I q|md @ q|ma @ N0 q|ma @ q v|mn => MN",
             "ms @ 1 ME q|x|md @2 q|ma @2 q|md @ C0 q => NS|NF|NF|EX",
             "mg @ q z => CLIENT_ERROR invalid flag")


def test_stale_items_are_served_while_one_client_recaches(server, key):
    converse(server.text(), key,
             "ms @ 3 E10|old|md @ I E11 => HD|HD",
             "mg @ v c|mg @ v c => VA 3 c11 X W|old|VA 3 c11 Z X|old",
             "ms @ 4 C10 I E12|late|mg @ v => HD|VA 4 Z X|late",
             "ms @ 3 C12|new|mg @ v => HD|VA 3|new")


def test_reads_that_write_are_seen_by_later_reads(server, key):
    client = server.text()
    converse(client, key, "mg @ N1000 s|mg @ N1000 s => HD s0 W|HD s0 Z",
             "ms @ 1|x|mg @ R9000 => HD|HD",
             "mg @ T5000|mg @ R1000|mg @ R9000|mg @ R9000 => HD|HD|HD W|HD Z")
    assert 4000 < client.seconds_left(key) <= 5000
    converse(client, key, "gat 0 @|mg @ t => VALUE @ 0 1|x|END|HD t-1 Z",
             "mg @ T-1|mg @ => HD Z|EN")


def test_append_reports_the_size_and_can_vivify(server, key):
    client = server.text()
    converse(client, key,
             "ms @ 2 MA|bc => NS",
             "ms @ 2 MA N5000 T100 F3 s|bc|ms @ 1 MP N100 F4 s|a => HD s2|HD s3",
             "mg @ f v => VA 3 f3|abc")
    assert 4000 < client.seconds_left(key) <= 5000


def test_arithmetic_sets_the_ttl_even_when_the_counter_grows(server, key):
    client = server.text()
    converse(client, key, "ma @ N0 J9 v|ma @ T5000 v => VA 1|9|VA 2|10")
    assert 4000 < client.seconds_left(key) <= 5000


def test_a_client_can_choose_the_cas(server, key):
    converse(server.text(), key,
             "mg @ N0 E5 c => HD c5 W",
             "ms @ 1 C5 E18446744073709551615 c|7 => HD c18446744073709551615",
             "ma @ E3 c v|gets @ => VA 1 c3|8|VALUE @ 0 1 3|8|END",
             "mg @ T0 E4 c|cas @ 0 0 1 3|9 => HD c3|STORED")


def test_get_withholds_a_value_that_the_client_has(server, key):
    converse(server.text(), key,
             "ms @ 2 E5|hi => HD", "mg @ C5 v s => HD s2", "mg @ C4 v c => VA 2 c5|hi")


def test_delete_can_leave_an_empty_item(server, key):
    converse(server.text(), key,
             "md @ x => NF", "ms @ 2 F3|hi|md @ x|mg @ v f => HD|HD|VA 0 f0|",
             "md @ x I|mg @ s => HD|HD s0 X W")


def test_hit_before(server, key):
    converse(server.text(), key, "ms @ 1|x|mg @ h u|mg @ h T5000|mg @ h => HD|HD h0|HD h0|HD h1",
             "ms @ 1|y|mg @ h => HD|HD h0")


@pytest.mark.threaded
@pytest.mark.parametrize("shape", ["lone", "two fronts"])
def test_exactly_one_client_wins(lab, shape):
    server = lab.lone() if shape == "lone" else lab.cluster(fronts=2)
    clients = [front.text() for front in server.fronts for _ in range(3)]
    keys = [f"key{number}" for number in range(100)]

    def race(flags):
        def run(client):
            client.send("".join(f"mg {key} {flags}\r\n" for key in keys))
            return [client.read_line() for _ in keys]
        with concurrent.futures.ThreadPoolExecutor(len(clients)) as pool:
            return {tuple(sorted(replies)) for replies in zip(*pool.map(run, clients))}

    losers = len(clients) - 1
    assert race("N0") == {(b"HD W", *[b"HD Z"] * losers)}
    clients[0].expect("".join(f"ms {key} 1 T5000 q\r\nx\r\n" for key in keys), "")
    assert race("R9000") == {(b"HD W", *[b"HD Z"] * losers)}
    clients[-1].expect("".join(f"md {key} I q\r\n" for key in keys), "")
    assert race("") == {(b"HD X W", *[b"HD Z X"] * losers)}


def test_meta_state_survives_kill_9(deploy):
    server = deploy()
    converse(server.text(), "",
             "ms stale 1 F7|a|md stale I E8 => HD|HD",
             "ms claimed 1|b|md claimed I|mg claimed => HD|HD|HD X W",
             "mg vivified N0 => HD W",
             "ms touched 1 E9|c|mg touched T5000 => HD|HD",
             "ms emptied 1|d|md emptied x => HD|HD",
             "ms YSBi 1 b|e => HD")
    client = server.crash().text()
    converse(client, "",
             "mg stale v f c => VA 1 f7 c8 X W|a",
             "mg claimed v => VA 1 Z X|b",
             "mg vivified N0 s => HD s0 Z",
             "mg touched c => HD c9",
             "mg emptied s => HD s0",
             "mg YSBi b v => VA 1|e")
    assert 4000 < client.seconds_left("touched") <= 5000
