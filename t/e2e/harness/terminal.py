"""Running a subcommand as a person at a terminal does."""
import os
import pty
import subprocess

from .lab import fawnd_path
from .process import popen


def fawnd_at_a_terminal(*arguments, answer):
    """Returns the exit status, and all that it printed."""
    keyboard, terminal = pty.openpty()
    with popen([fawnd_path(), *arguments], stdin=terminal, text=True,
               stdout=subprocess.PIPE, stderr=subprocess.STDOUT) as command:
        os.write(keyboard, answer)
        try:
            said, _ = command.communicate(timeout=60)
        finally:
            command.kill()
    os.close(keyboard)
    os.close(terminal)
    return command.returncode, said
