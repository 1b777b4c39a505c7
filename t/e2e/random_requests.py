"""Seeded random requests in all three protocols, for comparing fawnd with memcached.

A request is a function of a side (0 or 1) that returns its bytes: the two servers get the same
requests, but each with its own CAS values.

Nothing here depends on timing: TTLs are far apart, and far from running out. These deliberate
differences (doc/moving.md) are avoided:
  - memcached pads a shrinking counter, so counters have keys of their own and are never appended
    to, measured or marked stale;
  - memcached echoes a key in base64 if it was stored so, so those keys are always given so;
  - memcached sometimes loses the T of an `ma`;
  - flags, and TTLs in text, stay within what memcached does not truncate;
  - a too-large `ms`, or binary set with a CAS, is only ever a plain set;
  - what is newer than Debian's memcached is left to test_meta.py.
"""
import base64
import random
import time

from harness import Op, packet, to_bytes
from harness.binary import counter_extras, store_extras

PLAIN_KEYS = [b"a", b"b", b"caf\xc3\xa9\x01", b"k" * 250]
COUNTER_KEYS = [b"n", b"m"]
KEYS = PLAIN_KEYS + COUNTER_KEYS
UNPRINTABLE_KEY = b"a b\r\n\x00"
TOO_LARGE = b"x" * (1024 * 1024 + 1)
NEVER_ISSUED = (2**63 + 1,) * 2
TTL_STEP_SECONDS = 10000
NUMBERS = [0, 1, 9, 10, 12345, 2**32, 2**63, 2**64 - 1]
JUNK_WORDS = ["x", "-", "1x", "noreply", "9" * 25]
BAD_FLAGS = ["z", "!", "Rx", "Cx", "Fx", "Dx", "Jx", "MXX", "u u"]
ODD_LINES = ["", " ", "GET a", "bogus", "get", "gat 0", "mg", "ms a", "ms a x", "md", "me", "mn x",
             "delete a 1", "delete a 0 0", "verbosity", "verbosity x", "verbosity 0", "stats x",
             "flush_all x", "set a 0 0 -1", "set a -1 0 1", "ma n MX", "mg YQ b", "version",
             "cache_memlimit x", "mg absent O" + "o" * 31, "mg absent O" + "o" * 32]
ODD_BLOCKS = [("set a 0 0 1", b"long"), ("ms a 1", b"long"), ("ms a 1 MX", b"x")]


class Cas:
    """A word that holds one CAS value for each side."""

    def __init__(self, pair, prefix=""):
        self.pair = pair
        self.prefix = prefix

    def on(self, side):
        return f"{self.prefix}{self.pair[side]}"


class Requests:
    def __init__(self, seed):
        self.random = random.Random(seed)
        self.pick = self.random.choice
        self.seen_cas = {key: [NEVER_ISSUED] for key in KEYS}
        self.far_future = int(time.time()) + 9 * TTL_STEP_SECONDS

    def saw_cas(self, key, pair):
        if self.seen_cas[key][-1] != pair:
            self.seen_cas[key].append(pair)

    def chance(self, probability):
        return self.random.random() < probability

    def some(self, *words, probability=0.3):
        return [word for word in words if self.chance(probability)]

    def cas(self, key):
        """Mostly the latest that was seen."""
        seen = self.seen_cas.get(key, [NEVER_ISSUED])
        return seen[-1] if self.chance(0.7) else self.pick([*seen[-3:], NEVER_ISSUED, (0, 0)])

    def ttl(self, signed=True):
        if self.chance(0.08):
            return self.pick([-1, 2**32 - 1, 2678400] if signed else [2678400])
        return self.pick([0, TTL_STEP_SECONDS, 3 * TTL_STEP_SECONDS, self.far_future])

    def flags(self):
        return self.pick([0, 1, 2**16, 2**32 - 1])

    def value(self, key):
        if key in COUNTER_KEYS:
            return to_bytes(self.pick([*NUMBERS, 2**64, -1, "", "7  ", "007", "+1"]))
        return self.pick([b"", b"v", b"\x00\xff", b"one\r\nEND\r\n", b"w" * 3000])

    def noreply(self):
        return self.some("noreply", probability=0.2)

    # Each text command is (words, data block or None).

    def retrieve(self):
        verb = self.pick([["get"], ["gets"], ["gat", self.ttl()], ["gats", self.ttl()]])
        return verb + self.random.choices([*KEYS, b"absent"], k=self.pick([1, 1, 2, 7])), None

    def store(self):
        verb = self.pick(["set", "set", "add", "replace", "append", "prepend", "cas", "cas"])
        key = self.pick(PLAIN_KEYS if verb.endswith("pend") else KEYS)
        value = TOO_LARGE if self.chance(0.003) else self.value(key)
        cas = [Cas(self.cas(key))] if verb == "cas" else []
        return [verb, key, self.flags(), self.ttl(), len(value), *cas, *self.noreply()], value

    def change(self):
        key = self.pick(KEYS)
        words = self.pick([["delete", key], ["delete", key, 0], ["touch", key, self.ttl()],
                           ["incr", key, self.pick(NUMBERS)], ["decr", key, self.pick(NUMBERS)]])
        return (["flush_all"] if self.chance(0.02) else words) + self.noreply(), None

    def mangled(self):
        words, value = self.pick([self.store, self.change])()
        if len(value or b"") > 1000 or words[0] == "flush_all":  # a value may be read as a line
            return self.odd()
        at = self.random.randrange(1, len(words))
        junk = [self.pick([*JUNK_WORDS, "k" * 251] if at == 1 else JUNK_WORDS)]
        words = self.pick([words[:at], words + junk, words + junk * 2,
                           words[:at] + junk + words[at + 1:]])
        return words, value

    def odd(self):
        line, value = self.pick([(line, None) for line in ODD_LINES] + ODD_BLOCKS)
        return [line], value

    def meta(self, verb, key, flags, value=None):
        flags = flags + self.some("k", "q", "Oid", "Lhint", probability=0.25)
        if verb == "ma" and "q" in flags:  # Debian's is not quiet about a counter that it creates
            flags = [flag for flag in flags if not str(flag).startswith("N")]
        self.random.shuffle(flags)
        if self.chance(0.04):
            flags = [self.pick(BAD_FLAGS)]
        if key == UNPRINTABLE_KEY:
            key, flags = base64.b64encode(key), [flag for flag in flags if flag != "k"] + ["b"]
        return [verb, key, *([] if value is None else [len(value)]), *flags], value

    def meta_key(self):
        return self.pick([*KEYS, UNPRINTABLE_KEY])

    def meta_get(self):
        key = self.meta_key()
        flags = self.some(*"vcftuhl", probability=0.4)
        writes = [f"T{self.ttl()}"]
        if key not in COUNTER_KEYS:
            flags += self.some("s", f"R{2 * TTL_STEP_SECONDS}")
            writes.append(f"N{self.ttl()}")
        writes = self.some(*writes)
        if len(writes) == 2 and "t" in flags:  # between N and T it shows a TTL that never holds
            flags.remove("t")
        return self.meta("mg", key, flags + writes)

    def meta_set(self):
        key = self.meta_key()
        flags = self.some("c", f"F{self.flags()}", f"T{self.ttl()}", Cas(self.cas(key), "C"))
        if key in COUNTER_KEYS:
            flags += self.some("M" + self.pick("SER"))
        else:
            flags += self.some("M" + self.pick("SERAP"), "I", probability=0.5)
        return self.meta("ms", key, flags, self.value(key))

    def meta_delete(self):
        key = self.meta_key()
        flags = self.some(Cas(self.cas(key), "C"), f"T{self.ttl()}")
        if key not in COUNTER_KEYS:
            flags += self.some("I", probability=0.7)
        return self.meta("md", key, flags)

    def meta_arithmetic(self):
        key = self.pick(KEYS + 3 * COUNTER_KEYS)
        flags = self.some("v", "c", "t", Cas(self.cas(key), "C"), "M" + self.pick("I+D-"),
                          f"D{self.pick(NUMBERS)}", f"J{self.pick(NUMBERS)}")
        if key in COUNTER_KEYS:
            flags += self.some(f"N{self.ttl()}", probability=0.6)
        return self.meta("ma", key, flags)

    def meta_other(self):
        return self.pick([["mn"], ["me", self.pick(KEYS)]]), None

    def line(self, *makers):
        words, value = self.pick(makers)()
        start, space = self.pick(["", "", "", " "]).encode(), self.pick([b" ", b" ", b"  "])
        end = self.pick([b"\r\n", b"\r\n", b" \r\n", b"\n"])
        block = b"" if value is None else value + b"\r\n"
        return lambda side: start + space.join(
            to_bytes(word.on(side) if isinstance(word, Cas) else word) for word in words
        ) + end + block

    def text_request(self):
        return self.line(self.retrieve, self.store, self.store, self.change, self.mangled, self.odd)

    def meta_request(self):
        return self.line(self.meta_get, self.meta_get, self.meta_get, self.meta_set, self.meta_set,
                         self.meta_delete, self.meta_arithmetic, self.meta_other, self.store)

    # Each binary command is (opcode, the fields of packet()).

    def binary_read(self):
        key = self.pick([*KEYS, UNPRINTABLE_KEY])
        if self.chance(0.6):
            return self.pick([Op.GET, Op.GETQ, Op.GETK, Op.GETKQ]), dict(key=key)
        return (self.pick([Op.TOUCH, Op.GAT, Op.GATQ, Op.GATK, Op.GATKQ]),
                dict(key=key, extras=self.ttl(signed=False).to_bytes(4, "big")))

    def binary_store(self):
        key = self.pick([*KEYS, UNPRINTABLE_KEY])
        value = TOO_LARGE if self.chance(0.003) else self.value(key)
        if key not in COUNTER_KEYS and self.chance(0.3):
            return (self.pick([Op.APPEND, Op.APPENDQ, Op.PREPEND, Op.PREPENDQ]),
                    dict(key=key, value=value))
        return (self.pick([Op.SET, Op.SETQ, Op.ADD, Op.ADDQ, Op.REPLACE, Op.REPLACEQ]),
                dict(key=key, value=value, extras=store_extras(self.flags(), self.ttl(False))))

    def binary_change(self):
        key = self.pick(KEYS + COUNTER_KEYS)
        if self.chance(0.3):
            return self.pick([Op.DELETE, Op.DELETEQ]), dict(key=key)
        ttl = self.ttl(False) if key in COUNTER_KEYS and self.chance(0.7) else 0xffffffff
        return (self.pick([Op.INCR, Op.INCRQ, Op.DECR, Op.DECRQ]),
                dict(key=key, extras=counter_extras(self.pick(NUMBERS), self.pick(NUMBERS), ttl)))

    def binary_other(self):
        if self.chance(0.1):
            return self.pick([Op.FLUSH, Op.FLUSHQ]), dict(extras=self.pick([b"", bytes(4)]))
        return self.pick([(Op.NOOP, {}), (Op.VERSION, {}), (Op.SASL_LIST_MECHS, {}),
                          (Op.STAT, dict(key="x")), (0x50, dict(value="body"))])

    def binary_request(self):
        op, fields = self.pick([self.binary_read, self.binary_read, self.binary_store,
                                self.binary_store, self.binary_change, self.binary_other])()
        guarded = self.chance(0.3) and fields.get("value") is not TOO_LARGE
        cas = self.cas(fields.get("key")) if guarded else (0, 0)
        opaque = self.random.getrandbits(32)
        return lambda side: packet(op, **fields, cas=cas[side], opaque=opaque)
