"""Debian's client libraries, each driven by a program in its own language."""
import pathlib
import sys

PROGRAMS = pathlib.Path(__file__).parents[1] / "programs"
TYPED_CLIENTS = {
    "pymemcache": [sys.executable, PROGRAMS / "typed_values.py"],
    "pylibmc-text": [sys.executable, PROGRAMS / "typed_values.py"],
    "pylibmc-binary": [sys.executable, PROGRAMS / "typed_values.py"],
    "php-text": ["php", PROGRAMS / "typed_values.php"],
    "php-binary": ["php", PROGRAMS / "typed_values.php"],
    "dalli": ["ruby", PROGRAMS / "typed_values.rb"],
}


def run_client_libraries(run, address, action):
    """Each library stores values of many types, or checks them. `run` is like Lab.run()."""
    for name, command in TYPED_CLIENTS.items():
        assert run(*command, name, address, action).stdout == "ok\n", name
