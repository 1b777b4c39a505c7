"""What the source declares, for tests that hold a manual to it."""
import re

from .lab import ROOT


def options_in_the_table():
    """As -x, --long-name or extended_name."""
    table = (ROOT / "src" / "cli" / "options" / "option_table.c").read_text()
    return {"-o", "--extended",
            *("-" + letter for letter in re.findall(r"FLAG\('(\w)'", table)),
            *("--" + name for name in re.findall(r'(?:FLAG\([^,]+, |OURS\()"([\w-]+)"', table)),
            *re.findall(r'(?:EXTENDED|TUNING|TUNING_SHOWN)\("(\w+)"', table)}
