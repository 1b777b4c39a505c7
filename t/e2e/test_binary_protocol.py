"""What clients of the binary protocol rely on."""
import struct

import pytest

from harness import Op, Status, packet
from harness.binary import counter_extras, store_extras


def test_refusals_have_their_statuses(server, key):
    client, absent = server.binary(), f"{key}:absent"
    cas = client.store(Op.SET, key, "text").cas
    assert client.store(Op.ADD, key, "x").status == Status.EXISTS
    assert client.store(Op.REPLACE, absent, "x").status == Status.NOT_FOUND
    assert client.call(Op.APPEND, absent, "x").status == Status.NOT_STORED
    assert client.store(Op.SET, key, "x", cas=cas + 1).status == Status.EXISTS
    assert client.store(Op.SET, absent, "x", cas=cas).status == Status.NOT_FOUND
    assert client.call(Op.INCR, key, extras=counter_extras()).status == Status.NON_NUMERIC
    assert client.call(Op.GET, key).value == b"text"


@pytest.mark.threaded
def test_responses_echo_opcode_and_opaque_in_order(server, key):
    requests = []
    for number in range(300):
        name = f"{key}:{number % 41}"
        requests += [(Op.SET, name, "1", store_extras()), (Op.GETK, name), (Op.VERSION,),
                     (Op.INCR, name, "", counter_extras()), (Op.DELETE, f"{key}:absent")]
    sent = [(request[0], 2 ** 32 - 1 - number) for number, request in enumerate(requests)]
    responses = server.binary().batch(*(
        packet(*request, opaque=opaque) for request, (_, opaque) in zip(requests, sent)))
    assert [(response.op, response.opaque) for response in responses] == sent


def test_quiet_gets_hide_misses(server, key):
    client, ttl = server.binary(), struct.pack(">I", 0)
    client.store(Op.SET, key, "x")
    quiet_gets = [(Op.GETQ, b""), (Op.GETKQ, b""), (Op.GATQ, ttl), (Op.GATKQ, ttl)]
    responses = client.batch(*(packet(op, name, extras=extras)
                               for op, extras in quiet_gets for name in (f"{key}:absent", key)))
    assert [(each.op, each.value) for each in responses] == [(op, b"x") for op, _ in quiet_gets]


def test_quiet_writes_hide_only_success(server, key):
    absent = f"{key}:absent"
    responses = server.binary().batch(
        packet(Op.SETQ, key, "1", store_extras()), packet(Op.ADDQ, key, "x", store_extras()),
        packet(Op.APPENDQ, key, "0"), packet(Op.PREPENDQ, absent, "x"),
        packet(Op.INCRQ, key, extras=counter_extras()), packet(Op.GET, key),
        packet(Op.REPLACEQ, absent, "x", store_extras()), packet(Op.DELETEQ, key),
        packet(Op.DELETEQ, key))
    assert [(response.op, response.status) for response in responses] == [
        (Op.ADDQ, Status.EXISTS), (Op.PREPENDQ, Status.NOT_STORED), (Op.GET, Status.OK),
        (Op.REPLACEQ, Status.NOT_FOUND), (Op.DELETEQ, Status.NOT_FOUND)]
    assert responses[2].value == b"11"


def test_quiet_batch_is_answered_without_a_noop(server, key):
    client = server.binary()
    client.store(Op.SET, key, "x")
    client.send(packet(Op.GETKQ, key))
    assert client.read_response().value == b"x"
    client.send(packet(Op.GETKQ, key) + packet(Op.GETK, f"{key}:absent"))
    assert [client.read_response().status for _ in range(2)] == [Status.OK, Status.NOT_FOUND]


def test_cas_in_the_header_guards_append_and_delete(server, key):
    client = server.binary()
    first = client.store(Op.SET, key, "a").cas
    assert first == client.call(Op.GET, key).cas != 0
    assert client.call(Op.APPEND, key, "x", cas=first + 1).status == Status.EXISTS
    second = client.call(Op.APPEND, key, "b", cas=first).cas
    response = client.call(Op.GET, key)
    assert (response.value, response.cas) == (b"ab", second)
    assert client.call(Op.DELETE, key, cas=first).status == Status.EXISTS
    response = client.call(Op.DELETE, key, cas=second)
    assert (response.status, response.cas) == (Status.OK, 0)


def test_incr_creates_a_missing_key_unless_told_not_to(server, key):
    client = server.binary()
    assert client.call(Op.INCR, key, extras=counter_extras(5, 40, 0xffffffff)).status \
        == Status.NOT_FOUND
    for expected in 40, 45:
        response = client.call(Op.INCR, key, extras=counter_extras(5, 40))
        assert response.value == struct.pack(">Q", expected)
    assert client.call(Op.GET, key).value == b"45"


def test_touch_hit_carries_the_flags(server, key):
    client = server.binary()
    client.store(Op.SET, key, "x", flags=0xdeadbeef)
    response = client.call(Op.TOUCH, key, extras=struct.pack(">I", 100))
    assert (response.status, response.extras, response.value) == (0, b"\xde\xad\xbe\xef", b"")


def test_sasl_without_authentication_is_unknown_and_stays_connected(server):
    responses = server.binary().batch(packet(Op.SASL_LIST_MECHS))
    assert [response.status for response in responses] == [Status.UNKNOWN_COMMAND]


def test_body_of_an_unknown_opcode_is_skipped(server, key):
    responses = server.binary().batch(packet(0x7e, key, packet(Op.QUIT) * 100, opaque=9))
    assert [(each.op, each.status, each.opaque) for each in responses] == [
        (0x7e, Status.UNKNOWN_COMMAND, 9)]
