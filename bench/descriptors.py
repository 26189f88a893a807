"""Real long codes: local descriptors of MIRFlickr's photos, computed with OpenCV.

The queries come from photos that are not stored. The results are kept in build/descriptors.
"""

import itertools
import zipfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import NamedTuple

import cv2
import numpy as np

from a2lh import from_bytes, pack_bits
from bench.common import data_folder

CACHE = Path(__file__).parents[1] / "build" / "descriptors"
_QUERY_PHOTOS = 200
_SIDE = 320  # The photos are enlarged to this many pixels.
_N_QUERIES = 1000


class Descriptors(NamedTuple):
    stored: np.ndarray
    queries: np.ndarray
    sample: np.ndarray  # For `build_partitions`. It shares no photo with the other two.


def photos():
    with zipfile.ZipFile(data_folder() / "mirflickr_photos.zip") as archive:
        for name in sorted(archive.namelist()):
            if name.endswith(".jpg"):
                data = np.frombuffer(archive.read(name), np.uint8)
                grey = cv2.imdecode(data, cv2.IMREAD_GRAYSCALE)
                yield cv2.resize(grey, (_SIDE, _SIDE), interpolation=cv2.INTER_CUBIC)


def orb(photo):
    return cv2.ORB_create(700, fastThreshold=5).detectAndCompute(photo, None)[1]


def sift(photo):
    detector = cv2.SIFT_create(800, contrastThreshold=0.005, edgeThreshold=20)
    return detector.detectAndCompute(photo, None)[1]


def sift_vectors(photo):
    """The same, to be kept as they are and not as bits."""
    return sift(photo)


def grid(photo, side=_SIDE, degrees=0):
    """ORB descriptors at 76 x 76 points, which at the usual size are three pixels apart."""
    steps = 46 + np.arange(76) * (side - 92) // 76
    points = [cv2.KeyPoint(x, y, 31, degrees) for y in steps.tolist() for x in steps.tolist()]
    return cv2.ORB_create().compute(cv2.resize(photo, (side, side)), points)[1]


def _grid_of_every_photo(view):
    stored = itertools.islice(photos(), _QUERY_PHOTOS, None)
    return from_bytes(np.vstack([grid(photo, *view) for photo in stored]), bit_order="little")


def hundred_million():
    """The grid at five sizes and two turns, mapped. The queries of `grid` go with it."""
    path = CACHE / "grid-views.npy"
    if not path.exists():
        CACHE.mkdir(parents=True, exist_ok=True)
        views = [(side, degrees) for degrees in (0, 30) for side in (_SIDE, 250, 400, 200, 500)]
        codes = np.lib.format.open_memmap(path.with_suffix(".tmp"), "w+", np.uint64, (10**8, 4))
        with ProcessPoolExecutor() as pool:
            for number, own in enumerate(pool.map(_grid_of_every_photo, views)):
                codes[number * 10**7 : (number + 1) * 10**7] = own[: 10**7]
        path.with_suffix(".tmp").rename(path)
    return np.load(path, mmap_mode="r")


def _hyperplane_bits(groups):
    """On which side of 256 random planes through the stored vectors' mean each vector lies."""
    planes = np.random.default_rng(0).standard_normal((128, 256), np.float32)
    mean = groups[0].mean(axis=0, dtype=np.float64).astype(np.float32)
    return [pack_bits((vectors - mean) @ planes) for vectors in groups]


def _compute(describe, n_stored):
    n_query_photos = min(_QUERY_PHOTOS, n_stored // 1000)
    found = (rows for rows in map(describe, photos()) if rows is not None)
    rng = np.random.default_rng(0)
    asked = []
    for _ in range(2):
        rows = np.vstack([next(found) for _ in range(n_query_photos // 2)])
        asked.append(rng.choice(rows, _N_QUERIES, replace=False))
    stored = []
    while sum(map(len, stored)) < n_stored:
        stored.append(next(found))
    groups = [np.vstack(stored)[:n_stored], *asked]
    if describe is sift_vectors:
        return [rows.astype(np.uint8) for rows in groups]
    if describe is sift:
        return _hyperplane_bits(groups)
    return [from_bytes(rows, bit_order="little") for rows in groups]


def descriptors(describe, n_stored):
    path = CACHE / f"{describe.__name__}-{n_stored}.npz"
    if not path.exists():
        CACHE.mkdir(parents=True, exist_ok=True)
        np.savez(path, *_compute(describe, n_stored))
    with np.load(path) as arrays:
        return Descriptors(*arrays.values())
