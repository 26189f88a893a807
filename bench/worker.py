"""One side of `bench.regression`: it answers each line, which names a case, with its time.

The first request for a case only prepares it.
"""

import json
import os
import sys
import time
import traceback
from pathlib import Path

from bench.cases import CASES
from bench.revisions import require_build

_LEAST_SECONDS = 0.01  # A short case is repeated for this long, so that the clock is exact enough.
_CORES = sorted(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else []


def prepare(name, folder):
    """The case, once it has given a right answer."""
    case = CASES[name](folder)
    if not case.is_right(case.work()):
        raise AssertionError("the answer is wrong")
    return case


def seconds_of(case):
    """The time of one call. Both sides run on the same cores, whose speeds may differ."""
    if _CORES:
        os.sched_setaffinity(0, _CORES[-case.n_threads :])
    started = time.perf_counter()
    case.work()
    first_end = time.perf_counter()
    if first_end - started > _LEAST_SECONDS:
        return first_end - started
    # The first call found the other side's data in the caches, so it does not count.
    n_calls = 0
    while time.perf_counter() - first_end < _LEAST_SECONDS or n_calls == 0:
        case.work()
        n_calls += 1
    return (time.perf_counter() - first_end) / n_calls


def serve(build, files):
    answers = os.fdopen(os.dup(sys.stdout.fileno()), "w")
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())  # What a build prints is no answer.
    cases = {}
    for line in sys.stdin:
        name = line.strip()
        try:
            if name in cases:
                answer = {"seconds": seconds_of(cases[name])}
            else:
                cases[name] = prepare(name, files / name)
                answer = {"seconds": None}
        except Exception as error:
            answer = {"error": traceback.format_exception_only(error)[-1].strip()}
        require_build(build)
        print(json.dumps(answer), file=answers, flush=True)


if __name__ == "__main__":
    serve(*map(Path, sys.argv[1:]))
