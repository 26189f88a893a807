"""Fails if the working tree is slower than a git revision:  python -m bench.regression REVISION

Both are built, and time the cases of bench/cases.py in close turns: old, new, new, old. A turn
counts only if each side's two times agree. A round of such turns gives one ratio, and each round
has fresh processes, since a process may be lucky with its memory. Rounds are added until the
ratio is certain.
"""

import argparse
import contextlib
import json
import math
import statistics
import sys
import tempfile
import time
from dataclasses import dataclass, field
from pathlib import Path

from scipy import stats

from bench.revisions import installed, start_under

SLOWER = 1.12  # A case fails from this ratio on. It is halfway to a slowdown of 25%.
# To fail, the ratio must surely be above the first of these. To pass, surely below the second.
SURELY = (1.05, 1.2)
CONFIDENCE = 0.99
FEWEST_ROUNDS = 3
STEADY = 1.1  # Within a turn, each side's longer time may be this many times its shorter one.
# The steady turns that a round would like, and the seconds after which it makes do with fewer.
TURNS = 9
ROUND_SECONDS = 1.5


class CaseError(Exception):
    pass


class Side:
    """A worker process of one build."""

    def __init__(self, build, files):
        self._build = build
        self._process = start_under(build, "-m", "bench.worker", build, files)

    def seconds(self, name):
        with contextlib.suppress(BrokenPipeError):
            print(name, file=self._process.stdin, flush=True)
        line = self._process.stdout.readline()
        if not line:
            self._process.wait()  # It says why only after it has closed its answers.
            sys.exit(f"the process of {self._build} ended during {name}")
        answer = json.loads(line)
        if "error" in answer:
            raise CaseError(answer["error"])
        return answer["seconds"]

    def close(self):
        self._process.kill()
        self._process.communicate()


@dataclass
class Evidence:
    """What is known of one case. Each round adds the old time, and the new time's ratio to it."""

    times: list[float] = field(default_factory=list)
    ratios: list[float] = field(default_factory=list)
    old_error: str = ""
    new_error: str = ""

    @property
    def ratio(self):
        return statistics.geometric_mean(self.ratios)

    @property
    def verdict(self):
        if self.new_error or self.old_error:
            return "broken" if self.new_error else "absent"
        n_rounds = len(self.ratios)
        if n_rounds < FEWEST_ROUNDS:
            return "unsettled"
        error = statistics.stdev(map(math.log, self.ratios)) / n_rounds**0.5
        doubt = math.exp(stats.t.ppf(CONFIDENCE, n_rounds - 1) * error)
        if self.ratio >= SLOWER:
            return "slower" if self.ratio / doubt > SURELY[0] else "unsettled"
        return "ok" if self.ratio * doubt < SURELY[1] else "unsettled"


def run_round(old, new, name, evidence, clock):
    """Add the median of some steady turns to the evidence, if there are any."""
    for side, attribute in ((new, "new_error"), (old, "old_error")):
        try:
            side.seconds(name)
        except CaseError as error:
            setattr(evidence, attribute, str(error))
            return
    steady = []
    end = clock() + ROUND_SECONDS
    while len(steady) < TURNS and clock() < end + (0 if steady else ROUND_SECONDS):
        times = [side.seconds(name) for side in (old, new, new, old)]
        pairs = times[::3], times[1:3]
        if all(max(pair) <= STEADY * min(pair) for pair in pairs):
            steady.append([statistics.mean(pair) for pair in pairs])
    if steady:
        evidence.times.append(statistics.median(before for before, _ in steady))
        evidence.ratios.append(statistics.median(after / before for before, after in steady))


def compare(start_old, start_new, names, seconds, clock=time.monotonic):
    """The evidence on each case, once all have settled or the time is up."""
    results = {name: Evidence() for name in names}
    end = clock() + seconds
    while clock() < end:
        unsettled = [name for name in names if results[name].verdict == "unsettled"]
        if not unsettled:
            break
        print(f"timing {len(unsettled)} case(s)", file=sys.stderr)
        with contextlib.closing(start_old()) as old, contextlib.closing(start_new()) as new:
            for name in unsettled:
                if clock() < end:
                    run_round(old, new, name, results[name], clock)
    return results


def complaints(results):
    """Why the check does not pass."""
    meanings = {
        "slower": "slower",
        "broken": "failing in the new build",
        "unsettled": "not settled, so try a quieter machine or more --seconds",
    }
    for verdict, meaning in meanings.items():
        names = [name for name, evidence in results.items() if evidence.verdict == verdict]
        if names:
            yield f"{meaning}: {', '.join(names)}"
    if all(evidence.verdict == "absent" for evidence in results.values()):
        yield "the old build can run none of the cases"


def print_results(results):
    print(f"{'case':26}{'old, ms':>10}{'ratio':>7}{'rounds':>8}  verdict")
    for name, own in results.items():
        figures = " " * 25
        if own.ratios:
            milliseconds = 1e3 * statistics.median(own.times)
            figures = f"{milliseconds:10.3f}{own.ratio:7.2f}{len(own.ratios):8}"
        print(f"{name:26}{figures}  {own.verdict} {own.new_error or own.old_error}".rstrip())


def main():
    from bench.cases import CASES

    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("revision", help="the commit to compare with, such as main or HEAD~3")
    add("new", nargs="?", help="a commit to take the place of the working tree")
    add("--cases", nargs="+", choices=CASES, default=[*CASES], metavar="NAME", help="only these")
    add("--seconds", type=float, default=280, help="the time limit after the builds (default: 280)")
    arguments = parser.parse_args()
    before = installed(arguments.revision)
    after = installed(arguments.new)
    print(f"old: {before}\nnew: {after}")
    with tempfile.TemporaryDirectory() as files:
        results = compare(
            lambda: Side(before, Path(files, "old")),
            lambda: Side(after, Path(files, "new")),
            arguments.cases,
            arguments.seconds,
        )
    print_results(results)
    sys.exit("\n".join(complaints(results)) or 0)


if __name__ == "__main__":
    main()
