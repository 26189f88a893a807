"""Fails if the working tree is slower than a git revision:  python -m bench.regression REVISION

Both are built, and run bench/test_kernels.py in turns. Noise only ever adds time, so each side's
best time counts. A case that looks slower is run for more turns before it is believed.
"""

import argparse
import json
import sys
import tempfile
from pathlib import Path

from bench.revisions import installed, run_under

SUITE = "bench/test_kernels.py"
FEWEST_TURNS, MOST_TURNS = 3, 12
SUSPECT, SLOWER = 1.07, 1.15


def best_times(folder, names):
    """Without names, of every case."""
    with tempfile.TemporaryDirectory() as work:
        report, cases = Path(work, "times.json"), [f"{SUITE}::{name}" for name in names] or [SUITE]
        run_under(folder, "-m", "pytest", "-q", f"--benchmark-json={report}", *cases)
        return {b["name"]: b["stats"]["min"] for b in json.loads(report.read_text())["benchmarks"]}


def compare(measure_old, measure_new):
    """The best times of the old and of the new side, by case."""
    old, new, suspects = {}, {}, []
    for turn in range(MOST_TURNS):
        for best, measure in [(old, measure_old), (new, measure_new)][:: -1 if turn % 2 else 1]:
            for name, time in measure(suspects).items():
                best[name] = min(time, best.get(name, time))
        if turn + 1 >= FEWEST_TURNS:
            suspects = [name for name in old if name in new and new[name] > SUSPECT * old[name]]
            if not suspects:
                break
    return old, new


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("revision", help="the commit to compare with, such as main or HEAD~3")
    parser.add_argument("new", nargs="?", help="a commit to take the place of the working tree")
    arguments = parser.parse_args()
    before, after = installed(arguments.revision), installed(arguments.new)
    old, new = compare(lambda n: best_times(before, n), lambda n: best_times(after, n))
    print(f"{'case':28}{'old, ms':>10}{'new, ms':>10}{'ratio':>8}")
    for name, time in new.items():
        if name in old:
            print(f"{name:28}{1e3 * old[name]:10.3f}{1e3 * time:10.3f}{time / old[name]:8.2f}")
        else:
            print(f"{name:28}{'absent':>10}{1e3 * time:10.3f}")
    if slower := [name for name in old if new.get(name, float("inf")) > SLOWER * old[name]]:
        sys.exit(f"slower than {arguments.revision}: {', '.join(slower)}")


if __name__ == "__main__":
    main()
