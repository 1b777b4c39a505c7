"""File names that no shell has read, and the owners of the files that root makes for -u."""
import os
import pathlib
import pwd
import signal
import tempfile

import pytest

from harness import wait_for

NOBODY = pwd.getpwnam("nobody")
OTHER_GROUP = 4242
# LeakSanitizer traces the process, which one that has changed its user may not do.
AS_OTHER_USER = {"LSAN_OPTIONS": "detect_leaks=0"}


@pytest.fixture
def start(lab):
    """Starts a node in the empty directory lab.work, with lab.home for its home."""
    lab.home, lab.work = lab.directory / "home", lab.directory / "work"
    lab.home.mkdir()
    lab.work.mkdir()
    return lambda *flags: lab.node(*flags, durable=False, wrapper=["env", "-C", lab.work],
                                   env={"HOME": str(lab.home), "VOLUME": str(lab.home)})


@pytest.mark.parametrize("in_file", [True, False], ids=["file", "arguments"])
@pytest.mark.parametrize("name", [
    "~/d", "$HOME/d", "${HOME}/d", "$VOLUME/d", '"$HOME"/d', "'~/d'",
    "\u201c~/a d\u201d", "\u2018HOME/a d\u2019", "\u201eHOME/d\u201c"])
def test_a_name_means_what_its_author_meant(lab, start, name, in_file):
    flag = "--data-dir=" + (name if "$" in name else name.replace("HOME", str(lab.home)))
    (lab.home / "conf").write_text(f"{flag}  # a comment\n", encoding="utf-8")
    node = start("--config=~/conf" if in_file else flag)
    assert (lab.home / ("a d" if "a d" in name else "d")).is_dir()
    assert not list(lab.work.iterdir()) and "warning" not in node.log()


@pytest.mark.parametrize("flag, made", [
    ("-e~/f", "f.fawnd"), ("-oext_path=$HOME/f:64m", "f.fawnd"), ("-odata_dir=~/d", "d"),
    ("--pidfile=~/pid", "pid"), ("--log-file=~/log", "log")])
def test_every_kind_of_name_is_expanded(lab, start, flag, made):
    start(flag)
    wait_for((lab.home / made).exists, made)
    assert not list(lab.work.iterdir())


@pytest.mark.parametrize("name", ["~/d", "$HOME/d", "\u201cd\u201d"])
def test_data_under_the_literal_name_is_still_found(lab, start, name):
    node = start(f"--data-dir=./{name}")
    node.text().set("k", "v")
    node.stop()
    node = start(f"--data-dir={name}")
    assert node.text().get("k") == b"v" and not list(lab.home.iterdir())
    assert f"warning: --data-dir: using ./{name}, which exists under that very name" in node.log()


@pytest.mark.parametrize("name, cause", [("$NOT_SET/d", "$NOT_SET is not set"),
                                         ("~no-such-user/d", "~no-such-user has no home")])
def test_a_name_that_cannot_be_expanded_is_refused(lab, name, cause):
    assert cause in lab.refusal("--data-dir", name)


@pytest.fixture
def shared_directory():
    """Anyone may write to it, and it has a group of which the user of -u is no member."""
    with tempfile.TemporaryDirectory() as name:
        os.chown(name, 0, OTHER_GROUP)
        yield pathlib.Path(name)


@pytest.mark.needs_root
@pytest.mark.parametrize("mode, group", [(0o2777, OTHER_GROUP), (0o777, NOBODY.pw_gid)],
                         ids=["set-group-id", "plain"])
def test_files_are_made_as_if_by_the_user(lab, shared_directory, mode, group):
    shared_directory.chmod(mode)
    socket, pid, log, data = (shared_directory / name for name in ("sock", "pid", "log", "a/data"))
    node = lab.node("-u", "nobody", "-s", socket, "-a", 770, "-P", pid, "--log-file", log,
                    "--data-dir", data, durable=False, env=AS_OTHER_USER, start=False,
                    wrapper=["sh", "-c", 'umask 077; exec "$@"', "-"])
    node.endpoint = socket
    node.start().text().set("k", "v")
    wait_for(pid.exists, "the pid file")
    found = {path.name: path.stat() for path in (socket, pid, log, data)}
    node.stop()
    found |= {path.name: path.stat() for path in data.iterdir()}
    owners = {name: (status.st_uid, status.st_gid) for name, status in found.items()}
    assert owners == dict.fromkeys(owners, (NOBODY.pw_uid, group))


@pytest.mark.needs_root
def test_a_new_log_that_only_root_may_write_is_reported_and_then_followed(lab, shared_directory):
    shared_directory.chmod(0o755)
    log, old = shared_directory / "log", shared_directory / "log.1"
    node = lab.node("-u", "nobody", "--log-file", log, durable=False, env=AS_OTHER_USER)
    log.rename(old)
    log.touch(0o600)
    node.send_signal(signal.SIGHUP)
    wait_for(lambda: "SIGHUP" in old.read_text(), "a line in the old log")
    assert old.read_text().count("cannot open the new log file: Permission denied") == 1
    os.chown(log, NOBODY.pw_uid, -1)
    node.send_signal(signal.SIGHUP)
    wait_for(lambda: "SIGHUP" in log.read_text(), "a line in the new log")
    node.stop()
