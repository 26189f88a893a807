"""Generated data, and plain NumPy oracles for the codes."""

import contextlib
import sqlite3
import subprocess
import sys

import numpy as np
from scipy import sparse

from a2lh import HammingIndex, pack_bits

# Dask opens its status servers on every interface unless each is given an address.
LOOPBACK = {
    "protocol": "tcp://",
    "host": "127.0.0.1",
    "dashboard_address": "127.0.0.1:0",
    "worker_dashboard_address": "127.0.0.1:0",
}


def make_items(n, n_classes=6, seed=0):
    """Multi-label items, with dense features and sparse tags that both follow the labels."""
    rng = np.random.default_rng(seed)
    y = rng.random((n, n_classes)) < 0.12
    y[np.arange(n), rng.integers(n_classes, size=n)] = True
    image = y @ rng.standard_normal((n_classes, 20)) + 1.5 * rng.standard_normal((n, 20))
    topics = rng.random((n_classes, 90)) < 0.12
    text = rng.random((n, 90)) < 0.02 + 0.3 * (y @ topics)
    return {"image": image, "text": text.astype(np.float64)}, y.astype(np.uint8)


def make_products(n, n_classes=12, seed=0):
    """Items whose photo and title show their class, and also ten traits of their own."""
    rng = np.random.default_rng(seed)
    y, traits = rng.integers(n_classes, size=n), rng.standard_normal((n, 10))
    meaning = np.hstack([3 * np.eye(n_classes)[y], traits])
    photo, title = (
        meaning @ rng.standard_normal((n_classes + 10, width)) + 2 * rng.standard_normal((n, width))
        for width in (40, 300)
    )
    return {"photo": photo, "title": sparse.csr_array(1.0 * (title > 7))}, y


def rows(X, which):
    return {name: matrix[which] for name, matrix in X.items()}


def random_codes(n, n_bits, seed=0, density=0.5):
    return pack_bits(np.random.default_rng(seed).random((n, n_bits)) < density)


def distances(left, right):
    differing = (left[:, None] ^ right[None]).view(np.uint8)
    return np.unpackbits(differing, axis=2).sum(axis=2, dtype=np.int32)


def nearest(queries, codes, k):
    matrix = distances(queries, codes)
    order = np.argsort(matrix, axis=1, kind="stable")[:, :k]
    return np.take_along_axis(matrix, order, 1), order


def within(queries, codes, radius):
    gaps, order = nearest(queries, codes, len(codes))
    near = gaps <= radius
    return np.r_[0, near.sum(axis=1).cumsum()], gaps[near], order[near]


def index_of(codes, n_bits, ids=None):
    index = HammingIndex(n_bits)
    index.add(codes, ids)
    return index


def assert_same(left, right):
    for a, b in zip(left, right, strict=True):
        np.testing.assert_array_equal(a, b, strict=True)


def run_python(code, **options):
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stderr
    return done.stdout.strip()


def make_offers(n_classes, per_class=3, seed=0, width=None):
    """Small classes. An item has three of its class's four rare words, and three common ones.

    Each class comes once in every run of ``n_classes`` rows. The vectors show the class too.
    """
    rng = np.random.default_rng(seed)
    y = np.tile(np.arange(n_classes), per_class)
    rare = rng.permuted(50 + 4 * y[:, None] + np.arange(4), axis=1)[:, :3]
    columns = np.hstack([rare, rng.integers(50, size=(len(y), 3))]).ravel()
    n_words = 50 + 4 * n_classes
    columns *= (width or n_words) // n_words
    shape = len(y), width or n_words
    words = sparse.csr_array((np.ones(len(columns)), columns, np.arange(len(y) + 1) * 6), shape)
    vectors = rng.standard_normal((n_classes, 48))[y] + 0.4 * rng.standard_normal((len(y), 48))
    return {"words": words, "vectors": vectors}, y


def first_hits_right(queries, codes, wanted, held):
    return np.mean(held[distances(queries, codes).argmin(axis=1)] == wanted)


@contextlib.contextmanager
def file_of(folder):
    """A plain connection to a collection's file, which commits at the end."""
    with contextlib.closing(sqlite3.connect(folder / "collection.a2lh")) as connection, connection:
        yield connection
