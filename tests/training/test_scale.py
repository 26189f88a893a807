import io
import queue
import sys
import threading
import tracemalloc
from concurrent.futures import CancelledError

import numpy as np
import pytest
from scipy import sparse
from threadpoolctl import threadpool_info

from a2lh import A2LH
from a2lh._base import progress
from a2lh._training import features
from a2lh.metrics import mean_average_precision
from tests.samples import make_items, rows, run_python

FIXED = {"scaling": "none", "kernel_width": 1.0, "ridge": 1.0, "random_state": 0}


@pytest.mark.parametrize("refine", [False, True])
def test_the_block_size_does_not_matter(refine):
    X, y = make_items(4000)
    scores = [
        A2LH(32, n_anchors=150, refine=refine, block_size=size, random_state=0)
        .fit(rows(X, slice(2000)), y[:2000])
        .score(rows(X, slice(2000, None)), y[2000:])
        for size in (37, 5000)
    ]
    assert scores[0] == pytest.approx(scores[1], abs=0.002)


def test_mapped_input_and_output_are_never_copied_whole(tmp_path):
    n, y = 120_000, np.arange(120_000) % 4
    x = np.lib.format.open_memmap(tmp_path / "x.npy", "w+", np.float32, (n, 400))
    x[:] = np.random.default_rng(0).random(x.shape, np.float32)
    x[np.arange(n), y] += 9
    out = np.lib.format.open_memmap(tmp_path / "codes.npy", "w+", np.uint64, (n, 1))
    model = A2LH(8, n_anchors=50, refine=False, block_size=1000, n_threads=2, **FIXED)
    tracemalloc.start()
    assert model.fit(x, y).encode(x, out=out) is out
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < x.nbytes / 2
    np.testing.assert_array_equal(np.load(tmp_path / "codes.npy"), model.codes_)
    with pytest.raises(ValueError, match=r"out must be.*\(5, 1\)"):
        model.encode(x[:5], out=out)


def test_a_very_wide_sparse_matrix_stays_sparse():
    n, y = 3000, np.arange(3000) % 5
    columns = np.stack([y, np.random.default_rng(0).integers(5, 500_000, n)], axis=1).ravel()
    x = sparse.csr_array((np.ones(2 * n), columns, np.arange(0, 2 * n + 1, 2)), shape=(n, 500_000))
    tracemalloc.start()
    score = A2LH(16, n_anchors=200, refine=False, random_state=0).fit(x, y).score(x, y)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert score == pytest.approx(1)
    assert peak < 150e6


def test_thousands_of_classes():
    rng, y = np.random.default_rng(0), np.arange(8000) % 2000
    centres = rng.standard_normal((2000, 24))
    X = {name: centres[y] + 0.1 * rng.standard_normal((8000, 24)) for name in "ab"}
    model = A2LH(64, n_anchors=600, **FIXED).fit(rows(X, slice(6000)), y[:6000])
    assert len(np.unique(model.codes_)) > 1950
    queries, items = model.encode({"a": X["a"][6000:]}), model.encode({"b": X["b"][:6000]})
    assert mean_average_precision(queries, items, y[6000:], y[:6000]) > 0.9


def test_one_pass_with_a_serial_blas(items, monkeypatch):
    seen, call = [], features._sum_block

    def watched(kernels, summand, block, held):
        seen.append(
            (
                len(held),
                {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"},
            )
        )
        return call(kernels, summand, block, held)

    monkeypatch.setattr(features, "_sum_block", watched)
    before = threadpool_info()
    A2LH(32, n_anchors=50, refine=False, block_size=300, n_threads=2, **FIXED).fit(*items)
    assert 900 <= sum(count for count, _ in seen) < 1000  # A B-step reads a few items again.
    assert all(threads == {1} for _, threads in seen)
    assert threadpool_info() == before


def test_progress_shows_on_a_terminal(items, monkeypatch):
    class Terminal(io.StringIO):
        def isatty(self):
            return True

    monkeypatch.setattr(sys, "stderr", Terminal())
    monkeypatch.setattr(progress, "_QUIET_SECONDS", 0)
    A2LH(8, n_anchors=20, refine=False, **FIXED).fit(*items)
    assert "pass 1 over the items" in sys.stderr.getvalue()


def test_the_threads_of_a_fit_that_has_ended_do_not_work_on(items, monkeypatch):
    """As after Ctrl-C, when Python would wait for them before it exits."""
    ended, outcome, call = threading.Event(), queue.Queue(), features._sum_block
    both_running = threading.Barrier(2, timeout=60)

    def late(kernels, summand, block, held):
        both_running.wait()
        if held.rows[0] == 0:
            raise KeyboardInterrupt
        ended.wait(60)
        try:
            outcome.put(call(kernels, summand, block, held))
        except CancelledError:
            outcome.put("stopped")

    monkeypatch.setattr(features, "_sum_block", late)
    with pytest.raises(KeyboardInterrupt):
        A2LH(8, n_anchors=20, block_size=450, n_threads=2, **FIXED).fit(*items)
    ended.set()
    assert outcome.get(timeout=60) == "stopped"


@pytest.mark.skipif(sys.platform == "win32", reason="needs signals")
def test_ctrl_c_stops_a_fit_that_would_take_minutes():
    code = """
import os, signal, threading
import numpy as np
from a2lh import A2LH
x = np.broadcast_to(np.random.default_rng(0).random((3_000_000, 1)), (3_000_000, 50))
model = A2LH(scaling="none", kernel_width=1, ridge=1)
signal.signal(signal.SIGINT, signal.default_int_handler)
threading.Timer(5, os.kill, (os.getpid(), signal.SIGINT)).start()
try:
    model.fit(x, np.arange(3_000_000) % 3)
except KeyboardInterrupt:
    print("fitted" if hasattr(model, "codes_") else "stopped")
"""
    assert run_python(code, timeout=60) == "stopped"
