"""Clients that keep a cluster busy while a test breaks it, and remember what they saw."""
import collections
import contextlib
import itertools
import random
import threading
import time
import uuid

from .history import Operation, assert_linearizable
from .text import ServerError, Text
from .wait import wait_for

HOT_KEYS = 6  # on which clients collide
COLD_KEYS = 500  # which lie untouched through a fault, so that a lost write stays lost
LARGE_KEYS = 8  # if the load has large values
LARGE_SHARE = 0.03  # of the operations
VERBS = ["get"] * 4 + ["set", "set", "incr", "incr", "add", "cas", "delete"]
VALUE_STRIDE = 10 ** 6  # no run of increments reaches another written value
PACE_SECONDS = 0.003
LIFETIME_SECONDS = 600
PROGRESS_OPERATIONS = 60  # enough to reach every chain


class Client(threading.Thread):
    """Stays with one node, and connects again whenever it has to."""

    def __init__(self, load, node, name):
        super().__init__(name=name, daemon=True)
        self.load = load
        self.node = node
        self.connection = None
        self.answered = 0
        self.failure = None

    def run(self):
        try:
            while self.load.goes_on():
                with contextlib.suppress(ServerError, ConnectionError, FileNotFoundError):
                    with Text(self.node.endpoint) as self.connection:
                        while self.load.goes_on():
                            self.step()
        except Exception as failure:
            self.failure = failure

    def step(self):
        key, verb, value = self.load.pick_key(), random.choice(VERBS), next(self.load.values)
        data = self.load.encode(key, value)
        if verb in ("set", "add"):
            self.record(key, verb, value, lambda: self.connection.store(verb, key, data))
        elif verb == "incr" and key not in self.load.large_keys:
            self.record(key, verb, 1, lambda: self.connection.call("incr", key, 1))
        elif verb == "delete":
            self.record(key, verb, None, lambda: self.connection.call("delete", key))
        elif (item := self.get(key)) and verb == "cas":
            self.record(key, verb, (self.load.decode(key, item.value), value),
                        lambda: self.connection.store("cas", key, data, cas=item.cas))

    def get(self, key):
        called = time.monotonic_ns()
        with self.noting_errors():
            item = self.connection.gets(key)
        self.remember(key, called, time.monotonic_ns(), "get", None,
                      item and self.load.decode(key, item.value))
        return item

    def record(self, key, verb, argument, request):
        called, returned, reply = time.monotonic_ns(), None, None
        try:
            with self.noting_errors():
                if (line := request()).startswith(b"SERVER_ERROR"):
                    raise ServerError(line)
            returned, reply = time.monotonic_ns(), line.decode()
        finally:
            self.remember(key, called, returned, verb, argument, reply)

    def remember(self, key, called, returned, *what):
        self.load.histories[key].append(Operation(called, returned, *what, self.name))
        self.answered += returned is not None

    @contextlib.contextmanager
    def noting_errors(self):
        try:
            yield
        except (ServerError, ConnectionError) as error:
            self.load.errors[self.node].append(error)
            raise


class Load:
    """Runs for the length of a `with` block, which must leave the given nodes able to answer.

    Then it reads every key through each of them, and checks each key's history.
    With `large_bytes`, a few more keys have values of up to that size.
    """

    def __init__(self, *nodes, clients_each=3, evicts=False, large_bytes=0):
        prefix = uuid.uuid4().hex[:8]
        self.hot_keys = [f"{prefix}:hot:{number}" for number in range(HOT_KEYS)]
        self.cold_keys = [f"{prefix}:cold:{number}" for number in range(COLD_KEYS)]
        self.large_keys = [f"{prefix}:large:{number}" for number in range(LARGE_KEYS)
                           if large_bytes]
        self.large_bytes = large_bytes
        self.histories = {key: [] for key in self.hot_keys + self.cold_keys + self.large_keys}
        self.values = itertools.count(VALUE_STRIDE, VALUE_STRIDE)
        self.errors = collections.defaultdict(list)  # by node
        self.stopping = threading.Event()
        self.deadline = time.monotonic() + LIFETIME_SECONDS
        self.nodes = nodes
        self.evicts = evicts
        self.clients = [Client(self, node, f"{node}/{number}")
                        for node in nodes for number in range(clients_each)]

    def __enter__(self):
        self.fill(self.nodes[0])
        for client in self.clients:
            client.start()
        return self

    def __exit__(self, failure, *_):
        self.stopping.set()
        if failure is None:
            self.check()

    def pick_key(self):
        if self.large_keys and random.random() < LARGE_SHARE:
            return random.choice(self.large_keys)
        return random.choice(random.choice([self.hot_keys, self.cold_keys]))

    def encode(self, key, number):
        """A large value is its number, and then bytes that follow from the number."""
        if key not in self.large_keys:
            return b"%d" % number
        draw = random.Random(number)
        return b"%d " % number + draw.randbytes(draw.randrange(self.large_bytes))

    def decode(self, key, data):
        number = int(data.partition(b" ")[0])
        is_whole = key not in self.large_keys or data == self.encode(key, number)
        assert is_whole, f"the {len(data)} bytes of {key} are not those that were written"
        return number

    def fill(self, node):
        values = {key: next(self.values) for key in self.cold_keys}
        with Text(node.endpoint) as connection:
            connection.send("".join(f"set {key} 0 0 {len(str(value))}\r\n{value}\r\n"
                                    for key, value in values.items()))
            for key, value in values.items():
                returned = 1
                if (line := connection.read_line()).startswith(b"SERVER_ERROR"):
                    self.errors[node].append(ServerError(line))
                    returned = None
                self.histories[key].append(
                    Operation(0, returned, "set", value, line.decode(), "start"))

    def goes_on(self):
        """Paces a client, so that the load leaves the servers and other tests some CPU."""
        return not self.stopping.wait(PACE_SECONDS) and time.monotonic() < self.deadline

    def raise_failure(self):
        for client in self.clients:
            if client.failure:
                raise client.failure

    def wait_progress(self, *nodes):
        """Until each client (of those nodes) has had many more answers."""
        goals = {client: client.answered + PROGRESS_OPERATIONS
                 for client in self.clients if client.node in (nodes or self.nodes)}
        wait_for(lambda: self.raise_failure()
                 or all(client.answered >= goal for client, goal in goals.items()),
                 lambda: f"answers; errors so far: {self.errors_by_name()}")

    def errors_by_name(self):
        return {str(node): errors[:5] for node, errors in self.errors.items() if errors}

    def read_everything(self, node):
        """False after an error, which a short --request-timeout can give on a busy machine."""
        called = time.monotonic_ns()
        try:
            with Text(node.endpoint) as connection:
                found = connection.get_many(self.histories)
        except ServerError as error:
            self.errors[node].append(error)
            return False
        for key, history in self.histories.items():
            value = self.decode(key, found[key]) if key in found else None
            history.append(Operation(called, time.monotonic_ns(), "get", None, value,
                                     f"{node}/end"))
        return True

    def check(self):
        for client in self.clients:
            client.join()
        self.raise_failure()
        for node in self.nodes:
            wait_for(lambda: self.read_everything(node),
                     lambda: f"{node} to read every key; errors: {self.errors_by_name()}")
        for key, history in self.histories.items():
            assert_linearizable(key, history, self.evicts)
