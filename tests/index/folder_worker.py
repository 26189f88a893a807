"""A process that works on a folder. It imports little, since a test starts many."""

import numpy as np

from a2lh import HammingIndex
from a2lh._index.folder import home, upkeep

STRIDE = 10**7  # Each writer has this many ids to itself.


def steps_of(writer):
    """What a writer does, one step after another: the ids to remove, or to add with codes."""
    rng, held = np.random.default_rng(writer), set()
    while True:
        count = rng.choice([1, 1, 1, 9, 1500])
        ids = (writer * STRIDE + rng.choice(4000, count, replace=False)).tolist()
        if rng.random() < 0.4 and held & {*ids}:
            yield [*held & {*ids}], None
            held -= {*ids}
        else:
            yield ids, rng.integers(2**64, size=(count, 1), dtype=np.uint64)
            held |= {*ids}


def work(folder, role, number):
    """It runs in a process of its own until it is killed, and prints each step that it finishes."""
    home.LARGE_BYTES, upkeep._FEW_ITEMS = 10_000, 2000
    index = HammingIndex.open(folder, 64)
    allow, query = index.filter(range(0, 40 * STRIDE, 1001)), np.zeros(1, np.uint64)
    for ids, codes in steps_of(number):
        if role == "write":
            index.remove(ids) if codes is None else index.add(codes, ids, replace=True)
        elif role == "optimize":
            index.build_tables() if len(ids) == 9 else index.optimize()
        else:
            gaps, found = index.search(query, 50, allow=allow)
            assert (np.diff(gaps) >= 0).all()
            assert (found % 1001 == 0).all()
            assert len({*found[0]}) == found.size
        print(flush=True)
