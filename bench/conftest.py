"""Every benchmark is a ratio to a peer that runs beside it, and fails below its floor."""

import pytest

from bench.common import seconds

MARGIN = 0.2  # A ratio fails once it is this share below its floor: machines are noisy.
_LINES = []


@pytest.fixture
def race(benchmark, request):
    """race(ours, {name: (peer, floor or None)}).

    A peer is a function, a time already measured, or a list of which the fastest counts.
    ``part`` gives our time, where only a part of the call is to be compared.
    """

    def run(ours, peers, rounds=5, peer_rounds=2, warm=True, part=None):
        benchmark.pedantic(ours, rounds=rounds, warmup_rounds=int(warm))
        best = part() if part else benchmark.stats.stats.min
        cells, failures = [f"{1000 * best:,.2f} ms"], []
        for name, (functions, floor) in peers.items():
            each = functions if isinstance(functions, list) else [functions]
            ratio = (
                min(seconds(peer, peer_rounds) if callable(peer) else peer for peer in each) / best
            )
            benchmark.extra_info[name] = ratio
            cells.append(f"{ratio:.2f}x {name}" + (f" (floor {floor:.3g})" if floor else ""))
            if floor and ratio < floor * (1 - MARGIN):
                failures.append(cells[-1])
        _LINES.append(f"{request.node.name}: " + ", ".join(cells))
        assert not failures, f"too slow: {', '.join(failures)}"

    return run


def pytest_terminal_summary(terminalreporter):
    terminalreporter.section("ratios to the peers")
    for line in _LINES:
        terminalreporter.line(line)
