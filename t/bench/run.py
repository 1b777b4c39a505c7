"""Runs fawnd and its peers in turn, and prints medians. $FAWND names the binary."""
import argparse
import os
import pathlib
import shlex
import sys

sys.path.append(str(pathlib.Path(__file__).resolve().parents[1] / "e2e"))

import availability  # noqa: E402
import storage  # noqa: E402
import throughput  # noqa: E402
from harness import fawnd_path  # noqa: E402
from report import Report  # noqa: E402
from rig import Rig  # noqa: E402

SCENARIOS = {scenario.__name__.replace("_", "-"): scenario
             for module in (throughput, storage, availability) for scenario in module.SCENARIOS}


def positive(kind):
    def number(text):
        if not kind(text) > 0:
            raise ValueError(text)
        return kind(text)
    return number


def parse_options():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter,
        epilog="scenarios:\n" + "\n".join(f"  {name:<15}{scenario.__doc__}"
                                          for name, scenario in SCENARIOS.items()))
    add = parser.add_argument
    add("scenarios", nargs="*", default=["lone", "cluster"], help="or `all` (lone cluster)")
    add("--seconds", type=positive(float), default=3, help="of one run (3)")
    add("--rounds", type=positive(int), default=3, help="runs that a median is taken of (3)")
    add("--tries", type=positive(int), default=20, help="of each failure or change (20)")
    add("--scale", type=positive(float), default=1, help="multiplies the numbers of keys (1)")
    add("--cases", default="", help="run only the comparisons whose title matches this pattern")
    add("--fawnd-flags", type=shlex.split, default=[], help="added to every node's")
    add("--dir", type=pathlib.Path, default="/var/tmp", help="for data, on a real disk (/var/tmp)")
    add("--chart", type=pathlib.Path, help="where to write an SVG of the comparisons")
    options = parser.parse_args()

    if options.scenarios == ["all"]:
        options.scenarios = list(SCENARIOS)
    for name in options.scenarios:
        if name not in SCENARIOS:
            parser.error(f"there is no scenario {name}; --help lists them")
    cores = sorted(os.sched_getaffinity(0))
    if len(cores) < 2:
        parser.error("servers and load need a core each")
    options.server_core, options.load_core = cores[0], cores[-1]
    options.mcload = fawnd_path().parent / "t/bench/mcload"
    return options


def main():
    options, report = parse_options(), Report()
    os.sched_setaffinity(0, {options.load_core})
    print(f"Servers on core {options.server_core}, load on core {options.load_core}; medians of "
          f"{options.rounds} runs of {options.seconds} s.\n"
          "The lead is the first row's requests for each CPU-second, over that row's.")
    for name in options.scenarios:
        report.heading(name, SCENARIOS[name].__doc__)
        with Rig(options) as rig:
            SCENARIOS[name](rig, report)
    if options.chart and report.races:
        options.chart.write_text(report.chart())
        print(f"\nThe chart is in {options.chart.resolve()}")


if __name__ == "__main__":
    main()
