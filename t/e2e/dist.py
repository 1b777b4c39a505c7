"""What a new user starts from: a clone, or the tarball in .build/dist.

`contrib/test dist` runs this.
"""
import shutil
import tarfile

import pytest

from harness import PATIENCE_SECONDS, wait_for
from harness.clients import run_client_libraries
from harness.isolated import IsolatedMachine
from harness.lab import ROOT

ADDRESS = "127.0.0.1:11211"
BUILD_SECONDS = 15 * PATIENCE_SECONDS  # if ccache has none of it


def tracked_files(lab):
    assert (ROOT / ".git").exists(), "this needs a git clone"
    return set(lab.run("git", "-C", ROOT, "ls-files", "-z").stdout.split("\0")[:-1])


def clone(lab, directory):
    """What a clone would have if the changes to tracked files were committed."""
    for name in tracked_files(lab):
        (directory / name).parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(ROOT / name, directory / name)
    return directory


def open_tarball():
    path, = (ROOT / ".build" / "dist").glob("fawnd-*.tar.gz")
    return tarfile.open(path)


def unpack(_, directory):
    with open_tarball() as tarball:
        tarball.extractall(directory)
    top, = directory.iterdir()
    return top


@pytest.mark.needs_git
def test_the_tarball_has_every_tracked_file_but_those_for_git_and_ci(lab):
    with open_tarball() as tarball:
        packed = {name.partition("/")[2] for name in tarball.getnames()}
    assert tracked_files(lab) - packed == {".ci/run", ".gitignore"}


@pytest.mark.parametrize("fetch", [pytest.param(clone, marks=pytest.mark.needs_git), unpack])
def test_the_first_command_of_the_readme_serves_client_libraries(lab, tmp_path, fetch):
    top, machine = fetch(lab, tmp_path / "my source"), IsolatedMachine(lab)
    server = machine.spawn("env", "--unset=FAWND", "--chdir", top, "contrib/run")

    def wait_listening():
        wait_for(lambda: server.assert_alive()
                 or f"listening on {ADDRESS}" in server.log_of_this_run(),
                 lambda: server.describe("to listen"), BUILD_SECONDS)

    def netcat(request):
        return machine.run("nc", *ADDRESS.split(":"), input=request + "quit\r\n").stdout.split()

    wait_listening()
    assert netcat("set greeting 0 0 5\r\nhello\r\n") == ["STORED"]
    run_client_libraries(machine.run, ADDRESS, "store")
    server.kill()
    server.spawn()
    wait_listening()
    assert netcat("get greeting\r\n") == "VALUE greeting 0 5 hello END".split()
    run_client_libraries(machine.run, ADDRESS, "check")
    server.stop()
