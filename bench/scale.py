"""The figures of the scale page:  python -m bench.scale [N_ITEMS | paper ...] [--plot FILE]

Each fit runs in a process of its own, on generated data that is mapped from disk. Memory is the
peak of the process's own pages above what it held before the fit, so Linux only.
"""

import argparse
import pickle
import re
import signal
import sys
import tempfile
import threading
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure
from scipy import sparse
from scipy.linalg.blas import sgemm, ssyrk

from a2lh import A2LH
from a2lh._data.blocks import add_up
from a2lh._tools.evaluation.report import draw
from a2lh._training import features
from bench.common import print_table, seconds

NUS_WIDE = 186_577
CASES = ("20000", "60000", str(NUS_WIDE), "600000", str(10 * NUS_WIDE), "paper")


class Run(NamedTuple):
    n_items: int
    seconds: float
    blas_seconds: float
    gigabytes: float
    longest_wait: float  # For a signal, such as Ctrl-C, to reach its Python handler.

    @property
    def times_blas(self):
        return self.seconds / self.blas_seconds


def generate(n, path):
    """500 dense and 1,000 sparse features that follow 10 labels."""
    rng = np.random.default_rng(0)
    y = rng.random((n, 10)) < 0.1
    main = rng.integers(10, size=n)
    y[np.arange(n), main] = True
    centres = 0.12 * rng.standard_normal((10, 500), np.float32)
    image = np.lib.format.open_memmap(path, "w+", np.float32, (n, 500))
    for first in range(0, n, 20_000):
        block = y[first : first + 20_000].astype(np.float32) @ centres
        image[first : first + 20_000] = block + rng.standard_normal(block.shape, np.float32)
    tags = rng.integers(1000, size=(n, 8), dtype=np.int32)
    tags[:, :2] = 100 * main[:, None] + tags[:, :2] % 100
    text = sparse.csr_array(
        (np.ones(8 * n, np.float32), tags.ravel(), np.arange(0, 8 * n + 1, 8)), (n, 1000)
    )
    return {"image": image, "text": text}, y


def blas_seconds_per_item(rows=10_000):
    """One float32 SYRK for each of two modalities, and the dense kernel's GEMM."""
    x, anchors = (np.ones((500, n), np.float32, order="F") for n in (rows, 2500))
    phi = sgemm(1, anchors, x, trans_a=1)
    return (
        seconds(lambda: (sgemm(1, anchors, x, trans_a=1), ssyrk(1, phi), ssyrk(1, phi)), 3) / rows
    )


def private_gigabytes():
    return (
        int(re.search(r"RssAnon:\s+(\d+)", Path("/proc/self/status").read_text())[1]) * 1024 / 1e9
    )


def measure(n, paper):
    with tempfile.TemporaryDirectory() as folder:
        X, y = generate(n, Path(folder, "image.npy"))
        baseline = blas_seconds_per_item()
        samples, done = [private_gigabytes()], threading.Event()

        def watch():
            while not done.wait(0.02):
                samples.append(private_gigabytes())

        threading.Thread(target=watch).start()
        beats = [time.perf_counter()]
        signal.signal(signal.SIGALRM, lambda *_: beats.append(time.perf_counter()))
        signal.setitimer(signal.ITIMER_REAL, 0.05, 0.05)
        try:
            (A2LH.paper(64, random_state=0) if paper else A2LH(random_state=0)).fit(X, y)
        finally:
            signal.setitimer(signal.ITIMER_REAL, 0)
            done.set()
        beats.append(time.perf_counter())
    memory = max(samples) - samples[0]
    return Run(n, beats[-1] - beats[0], n * baseline, memory, np.diff(beats).max())


def print_traffic():
    """What travels for one chunk of a Dask array, whose sums are float64."""

    def weighed(kernels, summand, block, items):
        result = sum_block(kernels, summand, block, items)
        parts = (kernels, summand), add_up([result]).sums, items, result.parts
        task, sums, given, codes = (len(pickle.dumps(part)) for part in parts)
        print(f"{task / 1e6:.1f} MB go to each worker, and {sums / 1e6:.1f} MB from each chunk.")
        print(f"For each item, {given / len(items):.0f} B go in and {codes / len(items):.0f} out.")
        return result

    sum_block = features._sum_block
    features._sum_block = weighed
    with tempfile.TemporaryDirectory() as folder:
        A2LH(refine=False, random_state=0).fit(*generate(5000, Path(folder, "image.npy")))


def misses(runs):
    """Each limit that a run has passed. Times are compared as multiples of their own BLAS work."""
    nus, tenfold = str(NUS_WIDE), str(10 * NUS_WIDE)
    most_time = {nus: 2.1, tenfold: 1.1 * (runs[nus].times_blas if nus in runs else 2.1)}
    most_memory = {nus: 0.7, tenfold: 4}
    for case, run in runs.items():
        if run.times_blas > most_time.get(case, np.inf):
            yield f"{case}: over {most_time[case]:.2f} times the BLAS work"
        if run.gigabytes > most_memory.get(case, 24):
            yield f"{case}: too much memory"
        if run.longest_wait > 2:
            yield f"{case}: Ctrl-C can wait for over two seconds"


def plot(runs, path):
    figure = Figure(figsize=(8, 3), layout="constrained")
    left, right = figure.subplots(1, 2)
    n, fit, blas, memory, _ = zip(*sorted(runs), strict=True)
    draw(left, {"the fit": (n, fit), "BLAS work": (n, blas)}, "Time", "items", "seconds", True)
    draw(right, {"the fit": (n, memory)}, "Memory above the input", "items", "GB", True)
    left.set_yscale("log")
    right.set_ylim(0, 1.3 * max(memory))
    figure.savefig(path, dpi=110)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=CASES)
    parser.add_argument("--plot", type=Path, metavar="FILE")
    arguments, runs, rows = parser.parse_args(), {}, []
    for case in arguments.cases:
        paper = case == "paper"
        with ProcessPoolExecutor(1, get_context("spawn")) as pool:
            run = runs[case] = pool.submit(
                measure, NUS_WIDE if paper else int(case), paper
            ).result()
        rows.append([
            "`A2LH.paper(64)`" if paper else "`A2LH()`",
            f"{run.n_items:,}",
            f"{run.seconds:.0f} s",
            f"{run.times_blas:.2f}",
            f"{run.gigabytes:.2f} GB",
            f"{run.longest_wait:.1f} s",
        ])  # fmt: skip
        print(*rows[-1], file=sys.stderr)
    print_table(["model", "items", "time", "times the BLAS work", "memory", "Ctrl-C"], rows)
    print_traffic()
    if arguments.plot:
        plot([run for case, run in runs.items() if case != "paper"], arguments.plot)
    sys.exit("\n".join(misses(runs)) or 0)


if __name__ == "__main__":
    main()
