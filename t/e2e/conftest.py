"""Fixtures for the end-to-end tests. $FAWND names the binary under test.

    server   a lone node, then a cluster, shared with other tests: use keys of your own
    deploy   deploy(*flags) starts a lone node, then a cluster, for this test alone
    lab      starts any other arrangement, and other programs; lab_on_disk is never in memory
    oracle   a shared memcached
    key      a key that no other test uses, and a prefix for more
"""
import tempfile
import uuid

import pytest

pytest.register_assert_rewrite("harness")

from harness import Lab  # noqa: E402 (its asserts are rewritten only if it is imported later)

SHAPES = ["lone", "cluster"]
LABS = pytest.StashKey()


def show_logs_on_failure(request, lab):
    request.node.stash.setdefault(LABS, []).append(lab)


@pytest.hookimpl(hookwrapper=True)
def pytest_runtest_makereport(item):
    report = (yield).get_result()
    if report.failed:
        for lab in item.stash.get(LABS, []):
            report.sections += [(f"log of {each}", each.log_tail()) for each in lab.processes]


@pytest.fixture
def lab(request, tmp_path):
    with Lab(tmp_path) as lab:
        show_logs_on_failure(request, lab)
        yield lab


@pytest.fixture
def lab_on_disk(request):
    """/tmp is often memory, where no read is cold."""
    with tempfile.TemporaryDirectory(dir="/var/tmp") as directory, Lab(directory) as lab:
        show_logs_on_failure(request, lab)
        yield lab


@pytest.fixture(params=SHAPES)
def deploy(request, lab):
    return getattr(lab, request.param)


@pytest.fixture(scope="session")
def shared():
    """(lab, what it runs) by shape."""
    running = {}
    yield running
    problems = [problem for lab, _ in running.values() for problem in lab.close()]
    assert not problems, "\n".join(problems)


def borrow(request, shape):
    """Lends a shared server to one test. One that breaks fails that test, and is replaced."""
    running = request.getfixturevalue("shared")
    if shape not in running:
        lab = Lab(request.getfixturevalue("tmp_path_factory").mktemp(shape))
        try:
            running[shape] = lab, getattr(lab, shape)()
        except BaseException:
            lab.close()
            raise
    lab, server = running[shape]
    show_logs_on_failure(request, lab)
    yield server.wait_at_rest() if shape in SHAPES else server
    lab.close_clients()
    if lab.problems():
        del running[shape]
        pytest.fail("\n".join(lab.close()), pytrace=False)


@pytest.fixture(params=SHAPES)
def server(request):
    yield from borrow(request, request.param)


@pytest.fixture
def oracle(request):
    yield from borrow(request, "memcached")


@pytest.fixture
def key():
    return uuid.uuid4().hex[:16]
