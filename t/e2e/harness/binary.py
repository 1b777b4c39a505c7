"""The binary protocol."""
import collections
import enum
import struct

from .text import Connection, to_bytes

HEADER = struct.Struct(">BBHBBHIIQ")
REQUEST_MAGIC = 0x80
RESPONSE_MAGIC = 0x81

Response = collections.namedtuple("Response", "op status opaque cas extras key value")

Op = enum.IntEnum("Op", [
    *zip("GET SET ADD REPLACE DELETE INCR DECR QUIT FLUSH GETQ NOOP VERSION GETK GETKQ APPEND "
         "PREPEND STAT SETQ ADDQ REPLACEQ DELETEQ INCRQ DECRQ QUITQ FLUSHQ APPENDQ PREPENDQ "
         "VERBOSITY TOUCH GAT GATQ".split(), range(0x1f)),
    ("SASL_LIST_MECHS", 0x20), ("SASL_AUTH", 0x21), ("SASL_STEP", 0x22),
    ("GATK", 0x23), ("GATKQ", 0x24),
])


class Status(enum.IntEnum):
    OK = 0
    NOT_FOUND = 1
    EXISTS = 2
    TOO_LARGE = 3
    INVALID = 4
    NOT_STORED = 5
    NON_NUMERIC = 6
    AUTH_ERROR = 0x20
    AUTH_CONTINUE = 0x21
    UNKNOWN_COMMAND = 0x81
    OUT_OF_MEMORY = 0x82


def packet(op, key=b"", value=b"", extras=b"", cas=0, opaque=0):
    key, value = to_bytes(key), to_bytes(value)
    body = extras + key + value
    return HEADER.pack(REQUEST_MAGIC, op, len(key), len(extras), 0, 0, len(body), opaque,
                       cas) + body


def store_extras(flags=0, ttl=0):
    return struct.pack(">II", flags, ttl)


def counter_extras(delta=1, initial=0, ttl=0):
    return struct.pack(">QQI", delta, initial, ttl)


class Binary(Connection):
    def read_response(self):
        magic, op, key_size, extras_size, _, status, size, opaque, cas = HEADER.unpack(
            self.read(HEADER.size))
        assert magic == RESPONSE_MAGIC
        body = self.read(size)
        value_at = extras_size + key_size
        return Response(op, status, opaque, cas, body[:extras_size], body[extras_size:value_at],
                        body[value_at:])

    def call(self, *arguments, **fields):
        """Sends packet(...), and returns one response."""
        self.send(packet(*arguments, **fields))
        return self.read_response()

    def batch(self, *packets):
        """Sends the packets and a NOOP, and returns the responses before the NOOP's."""
        self.send(b"".join(packets) + packet(Op.NOOP))
        responses = []
        while (response := self.read_response()).op != Op.NOOP:
            responses.append(response)
        return responses

    def store(self, op, key, value, flags=0, ttl=0, cas=0):
        return self.call(op, key, value, store_extras(flags, ttl), cas)
