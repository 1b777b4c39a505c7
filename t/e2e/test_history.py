"""The history check that the fault tests rest on can tell right from wrong."""
import pytest

from harness.history import Operation, first_violation
from harness.load import Load

SET = (0, 1, "set", 10, "STORED")
HISTORIES = {
    "stale read": (False, [SET, (2, 3, "set", 20, "STORED"), (4, 5, "get", None, 10)]),
    "lost write": (False, [SET, (2, 3, "get", None, None)]),
    "resurrection": (False, [SET, (2, 3, "delete", None, "DELETED"), (4, 5, "get", None, 10)]),
    "applied twice": (False, [SET, (2, None, "incr", 1, None), (4, 5, "get", None, 12)]),
    "two adds win": (False, [(0, 3, "add", 10, "STORED"), (1, 2, "add", 20, "STORED")]),
    "two swaps win": (False, [SET, (2, 5, "cas", (10, 20), "STORED"),
                              (3, 4, "cas", (10, 30), "STORED")]),
    "read goes back": (False, [SET, (2, 9, "set", 20, "STORED"), (3, 4, "get", None, 20),
                               (5, 6, "get", None, 10)]),
    "overlapping": (True, [SET, (2, 9, "set", 20, "STORED"), (3, 6, "get", None, 10),
                           (4, 5, "get", None, 20)]),
    "unknown lands late": (True, [SET, (2, None, "incr", 1, None), (4, 5, "get", None, 10),
                                  (6, 7, "get", None, 11)]),
}


@pytest.mark.parametrize("name", HISTORIES)
def test_history_is_judged(name):
    is_linearizable, rows = HISTORIES[name]
    operations = [Operation(*row, "client") for row in rows]
    assert (first_violation(operations) is None) == is_linearizable


def test_eviction_explains_a_miss_but_no_value_that_comes_back():
    operations = [Operation(*row, "client")
                  for row in [SET, (2, 3, "get", None, None), (4, 5, "get", None, 10)]]
    assert first_violation(operations, evicts=True) == operations[-1]


def test_load_notices_a_server_that_forgets(lab):
    forgetful = lab.memcached()
    with pytest.raises(AssertionError, match="no order of the operations"):
        with Load(forgetful) as load:
            forgetful.restart()
            load.wait_progress()
