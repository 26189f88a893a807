"""The table of docs/scale.md:  python -m bench.scale [N_ITEMS | paper ...]

Each fit runs in a process of its own, on generated data that is mapped from disk. Memory is the
peak of the process's own pages above what it held before the fit, so Linux only.
"""

import pickle
import re
import sys
import tempfile
import threading
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import numpy as np
from scipy import sparse
from scipy.linalg.blas import sgemm, ssyrk

from a2lh import A2LH
from a2lh._model.passes import PassTask
from bench.common import print_table, seconds

NUS_WIDE = 186_577
# Time as a multiple of the unavoidable BLAS work at NUS-WIDE's size, and memory in GB.
LIMITS = {NUS_WIDE: (2.5, 1.5), 10 * NUS_WIDE: (27.5, 4)}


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


def blas_seconds_an_item(rows=10_000):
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
        baseline = blas_seconds_an_item()
        samples, done = [private_gigabytes()], threading.Event()

        def watch():
            while not done.wait(0.02):
                samples.append(private_gigabytes())

        threading.Thread(target=watch).start()
        started = time.perf_counter()
        try:
            (A2LH.paper(64, random_state=0) if paper else A2LH(random_state=0)).fit(X, y)
        finally:
            done.set()
        return time.perf_counter() - started, baseline, max(samples) - samples[0]


def print_traffic():
    """What travels for one chunk of a Dask array, whose sums are float64."""
    sizes, call = [], PassTask.__call__

    def weighed(task, block, items):
        result = call(task, block, items)
        sums = sum(8 * value.size for value in result.sums.values())
        per_item = [len(pickle.dumps(part)) / len(items) for part in (items, result.parts)]
        sizes.append(
            [
                f"{len(pickle.dumps(task)) / 1e6:.1f} MB",
                f"{sums / 1e6:.1f} MB",
                *(f"{b:.0f} B" for b in per_item),
            ]
        )
        return result

    PassTask.__call__ = weighed
    with tempfile.TemporaryDirectory() as folder:
        A2LH(refine=False, random_state=0).fit(*generate(5000, Path(folder, "image.npy")))
    header = ["pass", "to each worker", "sums from each chunk", "in, an item", "out, an item"]
    print_table(header, [[str(i), *row] for i, row in enumerate(sizes, start=1)])


def main():
    rows, missed = [], False
    for case in sys.argv[1:] or ("20000", "60000", str(NUS_WIDE), str(10 * NUS_WIDE), "paper"):
        n = NUS_WIDE if case == "paper" else int(case)
        with ProcessPoolExecutor(1, get_context("spawn")) as pool:
            elapsed, baseline, memory = pool.submit(measure, n, case == "paper").result()
        name = "A2LH.paper(64)" if case == "paper" else "A2LH()"
        rows.append(
            [
                name,
                f"{n:,}",
                f"{elapsed:.0f} s",
                f"{elapsed / baseline / n:.2f}",
                f"{memory:.2f} GB",
            ]
        )
        print(*rows[-1], file=sys.stderr)
        most_time, most_memory = LIMITS.get(None if case == "paper" else n, (np.inf, 24))
        missed |= elapsed > most_time * baseline * NUS_WIDE or memory > most_memory
    print_table(["model", "items", "time", "times the BLAS work", "memory above the input"], rows)
    print_traffic()
    sys.exit("a limit was passed" if missed else 0)


if __name__ == "__main__":
    main()
