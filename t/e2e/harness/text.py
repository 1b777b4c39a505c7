"""A raw connection, and the text protocol on it. Arguments may be str, bytes or int."""
import collections
import socket

from .wait import PATIENCE_SECONDS

Item = collections.namedtuple("Item", "value flags cas")

OUT_OF_MEMORY = b"SERVER_ERROR out of memory storing object"


class ServerError(AssertionError):
    """A SERVER_ERROR in place of an answer."""


def to_bytes(word):
    return bytes(word) if isinstance(word, (bytes, bytearray)) else str(word).encode()


class Connection:
    def __init__(self, address, timeout=PATIENCE_SECONDS):
        """`address` is (host, port), the path of a Unix socket, or a connected socket."""
        if isinstance(address, socket.socket):
            self.socket = address
        elif isinstance(address, tuple):
            self.socket = socket.create_connection(address, timeout)
            self.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        else:
            self.socket = socket.socket(socket.AF_UNIX)
            self.socket.connect(str(address))
        self.socket.settimeout(timeout)
        self.reader = self.socket.makefile("rb")

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.close()

    def close(self):
        self.reader.close()
        self.socket.close()

    def half_close(self):
        self.socket.shutdown(socket.SHUT_WR)

    def send(self, data):
        self.socket.sendall(to_bytes(data))

    def read(self, size):
        data = self.reader.read(size)
        if len(data) < size:
            raise ConnectionError(f"closed after {len(data)} of {size} bytes: {data[:80]!r}")
        return data

    def read_until_closed(self):
        return self.reader.read()


class Text(Connection):
    def read_line(self):
        """Without its CRLF."""
        line = self.reader.readline()
        if not line.endswith(b"\n"):
            raise ConnectionError(f"closed after {line[:80]!r}")
        assert line.endswith(b"\r\n"), line
        return line[:-2]

    def send_line(self, *words):
        self.send(b" ".join(map(to_bytes, words)) + b"\r\n")

    def call(self, *words):
        """Sends one line, and returns the first line of the reply."""
        self.send_line(*words)
        return self.read_line()

    def expect(self, request, reply):
        """Sends raw bytes, and checks that exactly `reply` comes back, and nothing after it."""
        self.send(to_bytes(request) + b"version\r\n")
        lines = []
        while not (line := self.reader.readline()).startswith(b"VERSION "):
            assert line, f"closed after {lines}"
            lines.append(line)
        assert b"".join(lines) == to_bytes(reply)

    def store(self, verb, key, value, flags=0, ttl=0, cas=None):
        value = to_bytes(value)
        words = [verb, key, flags, ttl, len(value)] + ([] if cas is None else [cas])
        return self.call(b" ".join(map(to_bytes, words)) + b"\r\n" + value)

    def set(self, key, value, flags=0, ttl=0):
        assert self.store("set", key, value, flags, ttl) == b"STORED"

    def set_many(self, values, batch=100):
        """Stores a dict, pipelined."""
        pairs = [(to_bytes(key), to_bytes(value)) for key, value in values.items()]
        for start in range(0, len(pairs), batch):
            some = pairs[start:start + batch]
            self.send(b"".join(b"set %s 0 0 %d\r\n%s\r\n" % (k, len(v), v) for k, v in some))
            assert [self.read_line() for _ in some] == [b"STORED"] * len(some)

    def read_items(self):
        """Reads up to END. Returns Items by key, in the order in which they came."""
        items = {}
        while (line := self.read_line()) != b"END":
            if line.startswith(b"SERVER_ERROR"):
                raise ServerError(line)
            assert line.startswith(b"VALUE "), line
            _, key, flags, size, *cas = line.split(b" ")
            items[key] = Item(self.read(int(size)), int(flags), int(cas[0]) if cas else None)
            assert self.read(2) == b"\r\n"
        return items

    def gets(self, key):
        """An Item, or None."""
        self.send_line("gets", key)
        return self.read_items().get(to_bytes(key))

    def get(self, key):
        """The value, or None."""
        return self.get_many([key]).get(key)

    def get_many(self, keys, batch=100):
        """The values of the keys that hit, by key as given."""
        keys, values = list(keys), {}
        for start in range(0, len(keys), batch):
            given = {to_bytes(key): key for key in keys[start:start + batch]}
            self.send_line("get", *given)
            values.update((given[key], item.value) for key, item in self.read_items().items())
        return values

    def seconds_left(self, key):
        reply = self.call("mg", key, "t")
        assert reply.startswith(b"HD t"), reply
        return int(reply.split()[1][1:])

    def stats(self, *group):
        """By name. Whole numbers are int, and the rest str."""
        self.send_line("stats", *group)
        stats = {}
        while (line := self.read_line()) != b"END":
            assert line.startswith(b"STAT "), line
            name, _, value = line[5:].decode().partition(" ")
            stats[name] = int(value) if value.isdigit() else value
        return stats
