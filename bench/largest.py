"""One query in a very large index:  python -m bench.largest N_SCANNED N_WITH_TABLES"""

import sys

import numpy as np

from a2lh import HammingIndex
from bench.common import print_table, seconds

CHUNK = 10**7


def measure(n_items, with_tables):
    rng, index = np.random.default_rng(0), HammingIndex(64)
    for first in range(0, n_items, CHUNK):
        index.add(rng.integers(2**64, size=(min(CHUNK, n_items - first), 1), dtype=np.uint64))
    build = f"{seconds(index.build_tables, 1):.0f} s" if with_tables else "no tables"
    queries = index[rng.integers(n_items, size=9)] ^ np.uint64(0x0100_0010_0000_0001)
    times = [
        np.median([seconds(lambda q=q, f=search, r=reach: f(q, r), 1) for q in queries])
        for search, reach in ((index.search, 10), (index.range_search, 4))
    ]
    return [
        f"{n_items:,}",
        build,
        f"{index.nbytes / 1e9:.1f} GB",
        *(f"{1e3 * t:.2f} ms" for t in times),
    ]


if __name__ == "__main__":
    rows = [
        measure(int(float(n)), tables)
        for n, tables in zip(sys.argv[1:], (False, True), strict=True)
    ]
    print_table(["64-bit codes", "building tables", "memory", "k = 10", "radius 4"], rows)
