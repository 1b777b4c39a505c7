"""Child processes that are watched, and that cannot outlive the run."""
import contextlib
import functools
import os
import pathlib
import re
import shlex
import shutil
import signal
import subprocess

from .wait import PATIENCE_SECONDS, wait_for

SANITIZER_REPORT = re.compile(r"(ERROR|WARNING|FATAL): \w+Sanitizer|: runtime error: ")
LOG_TAIL_LINES = 60


@functools.cache
def guardian():
    """Leads the process group of every child, and kills it when we are gone, however we went."""
    return subprocess.Popen(["sh", "-c", "trap '' HUP; read -r _; kill -s KILL 0"],
                            stdin=subprocess.PIPE, stdout=subprocess.DEVNULL,
                            stderr=subprocess.DEVNULL, process_group=0)


def system_program(name):
    """Also looks where only root's PATH does."""
    return shutil.which(name, path=f"{os.environ['PATH']}:/usr/sbin:/sbin") or name


def process_status(pid, field):
    """The words of that line in /proc/PID/status."""
    status = pathlib.Path(f"/proc/{pid}/status").read_text()
    return re.search(rf"^{field}:(.*)", status, re.M).group(1).split()


def children_of(pid):
    found = []
    for task in pathlib.Path(f"/proc/{pid}/task").iterdir():
        with contextlib.suppress(FileNotFoundError, ProcessLookupError):
            found += map(int, (task / "children").read_text().split())
    return found


def has_ended(pid):
    try:
        return pathlib.Path(f"/proc/{pid}/stat").read_text().rpartition(") ")[2][0] in "ZX"
    except (FileNotFoundError, ProcessLookupError):
        return True


def popen(command, env=None, **options):
    """`env` adds to the environment."""
    return subprocess.Popen([str(word) for word in command], env={**os.environ, **(env or {})},
                            process_group=guardian().pid, **options)


class Process:
    """One command line, which may be started many times. Its output goes to `log_path`."""

    clean_exits = (0,)

    def __init__(self, command, log_path, env=None):
        self.command = [str(word) for word in command]
        self.log_path = log_path
        self.env = env
        self.child = None
        self.earlier_log_length = 0
        log_path.touch()

    def __str__(self):
        return self.log_path.stem

    @property
    def pid(self):
        return self.child.pid

    @property
    def running(self):
        """Whether it was started and has not been stopped, killed or waited for."""
        return self.child is not None

    def spawn(self):
        assert not self.running, f"{self} is already running"
        self.earlier_log_length = len(self.log())
        with self.log_path.open("a") as log:
            self.child = popen(self.command, self.env, stdin=subprocess.DEVNULL, stdout=log,
                               stderr=log)
        return self

    def send_signal(self, number):
        self.child.send_signal(number)

    def pause(self):
        self.send_signal(signal.SIGSTOP)
        os.waitid(os.P_PID, self.pid, os.WSTOPPED | os.WEXITED | os.WNOWAIT)

    def resume(self):
        self.send_signal(signal.SIGCONT)

    def wait_exit(self, seconds=PATIENCE_SECONDS):
        """For an exit that the test expects. Returns the status, or minus the signal."""
        child, self.child = self.child, None
        try:
            return child.wait(seconds)
        except subprocess.TimeoutExpired:
            child.kill()
            child.wait()
            raise AssertionError(self.describe(f"did not exit in {seconds} s")) from None

    def kill(self):
        """kill -9."""
        self.child.kill()
        status = self.wait_exit()
        assert status == -signal.SIGKILL, self.describe(f"had already exited with {status}")

    def ask_to_stop(self, number=signal.SIGTERM):
        self.resume()
        self.send_signal(number)

    def wait_clean_exit(self):
        status = self.wait_exit()
        assert status in self.clean_exits, self.describe(f"exited with {status}")

    def stop(self, number=signal.SIGTERM):
        self.ask_to_stop(number)
        self.wait_clean_exit()

    def log(self):
        """Everything that it has printed, in all its runs."""
        return self.log_path.read_text(errors="replace")

    def log_of_this_run(self):
        return self.log()[self.earlier_log_length:]

    def log_tail(self):
        log = self.log()
        report = SANITIZER_REPORT.search(log)
        lines = log[report.start():].splitlines() if report else log.splitlines()[-LOG_TAIL_LINES:]
        return "\n".join([f"$ {shlex.join(self.command)}", *lines[:3 * LOG_TAIL_LINES]])

    def wait_for_log(self, text):
        wait_for(lambda: text in self.log(), f"{self} to log {text!r}")

    def describe(self, what):
        return f"{self} {what}\n{self.log_tail()}"

    def assert_alive(self):
        assert self.child.poll() is None, self.describe(f"exited with {self.child.returncode}")

    def problem(self):
        """What has gone wrong that the test did not ask for, or None."""
        if SANITIZER_REPORT.search(self.log()):
            return self.describe("printed a sanitizer report")
        if self.running and self.child.poll() is not None:
            return self.describe(f"exited by itself with {self.child.returncode}")
        return None
