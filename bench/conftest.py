"""Every benchmark is a ratio to a peer that runs beside it, and fails below its floor."""

import os
import time

import pytest

from a2lh import A2LH
from bench.common import is_quick, mirflickr, rows_of, seconds

_PAUSES = (1, 3, 9, 27)  # Seconds before each further attempt. A noisy spell can be that long.
_LINES = []


def pytest_addoption(parser):
    parser.addoption("--quick", action="store_true", help="use small inputs, and check no floor")
    parser.addoption("--large", action="store_true", help="also run the cases that take minutes")


def pytest_configure(config):
    if config.getoption("quick"):
        os.environ["A2LH_QUICK"] = "1"


def pytest_runtest_setup(item):
    if item.get_closest_marker("slow") and not (item.config.getoption("large") or is_quick()):
        pytest.skip("it takes minutes: run it with --large")


@pytest.fixture(scope="session")
def data():
    if not os.environ.get("A2LH_DATA"):
        pytest.skip("needs the benchmark data: set A2LH_DATA to its folder")


@pytest.fixture(scope="session")
def train(data):
    X, y = rows_of(mirflickr(), "train")
    rows = slice(400 if is_quick() else None)
    return {name: matrix[rows] for name, matrix in X.items()}, y[rows]


@pytest.fixture(scope="session")
def model(train):
    return A2LH(refine=False, random_state=0).fit(*train)


@pytest.fixture
def report(request):
    """report(text) adds a line to the summary."""
    return lambda text: _LINES.append(f"{request.node.name}: {text}")


@pytest.fixture
def race(benchmark, report):
    """race(ours, {name: (peer, floor or None)}).

    A peer is a function, a time already measured, or a list of which the fastest counts.
    ``part`` gives our time, where only a part of the call is to be compared. The machine's speed
    drifts, so while a ratio is below its floor both sides are timed again, and their best counts.
    """

    def run(ours, peers, rounds=5, peer_rounds=2, warm=True, part=None):
        if is_quick():
            rounds, peer_rounds, warm = 1, 1, False
            peers = {name: (functions, None) for name, (functions, _) in peers.items()}

        def time_of(functions):
            each = functions if isinstance(functions, list) else [functions]
            return min(seconds(peer, peer_rounds) if callable(peer) else peer for peer in each)

        benchmark.pedantic(ours, rounds=rounds, warmup_rounds=int(warm))
        best = part() if part else benchmark.stats.stats.min
        theirs = {name: time_of(functions) for name, (functions, _) in peers.items()}

        def too_slow():
            return [
                name for name, (_, floor) in peers.items() if theirs[name] / best < (floor or 0)
            ]

        for pause in () if part else _PAUSES:
            slow = too_slow()
            if slow:
                time.sleep(pause)
                best = min(best, seconds(ours, rounds))
                theirs |= {name: min(theirs[name], time_of(peers[name][0])) for name in slow}
        cells = {
            name: f"{theirs[name] / best:.2f}x {name}" + (f" (floor {floor:.3g})" if floor else "")
            for name, (_, floor) in peers.items()
        }
        benchmark.extra_info |= {name: theirs[name] / best for name in peers}
        report(", ".join([f"{1000 * best:,.3f} ms", *cells.values()]))
        assert not too_slow(), f"too slow: {[cells[name] for name in too_slow()]}"

    return run


@pytest.fixture(autouse=True)
def _quiet_start():
    time.sleep(0 if is_quick() else 0.3)


def pytest_terminal_summary(terminalreporter):
    if _LINES:
        terminalreporter.section("ratios to the peers")
    for line in _LINES:
        terminalreporter.line(line)
