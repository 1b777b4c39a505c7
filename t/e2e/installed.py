"""What `make install` left: $FAWND and $FAWND_MANUAL. `make installcheck` runs this."""
import os
import re

import pytest

from harness import fawnd_path
from harness.source import options_in_the_table


@pytest.fixture
def manual(lab):
    result = lab.run("man", "--warnings=w", "--local-file", os.environ["FAWND_MANUAL"],
                     env={"LC_ALL": "C.UTF-8", "MANWIDTH": "80"})
    assert result.stderr == ""
    return result.stdout


def test_it_serves_and_keeps_its_data(deploy):
    server = deploy()
    server.text().set("key", "value")
    assert server.crash().text().get("key") == b"value"


@pytest.mark.parametrize("part, sign", [
    ("--dynamic", r"FLAGS_1.*\bPIE\b"),
    ("--dynamic", r"\bBIND_NOW\b"),
    ("--program-headers", r"GNU_RELRO"),
    ("--program-headers", r"GNU_STACK.* RW "),
    ("--dyn-syms", r" __stack_chk_fail@"),
    ("--dyn-syms", r" __\w*printf_chk@"),
], ids=["PIE", "bind-now", "RELRO", "no executable stack", "stack protector", "fortify"])
def test_it_is_hardened(lab, part, sign):
    assert re.search(sign, lab.run("readelf", "--wide", part, fawnd_path()).stdout)


def test_the_manual_page_has_every_option_and_subcommand(lab, manual):
    assert options_in_the_table() <= set(re.findall(r"[\w-]+", manual))
    subcommands = re.findall(r"^  ([a-z]+)  ", lab.fawnd("--help").stdout, re.M)
    assert subcommands and set(subcommands) <= set(re.findall(r"^ +fawnd (\w+)$", manual, re.M))


def test_the_manual_page_has_this_version_and_no_markup(lab, manual):
    assert " ".join(lab.fawnd("-V").stdout.split()[:2]) in manual
    assert not re.search(r"`|\|---|\]\(|@\w+@", manual)
