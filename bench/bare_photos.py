"""Titles find photos that were added bare:  python bench/bare_photos.py FOLDER

FOLDER holds the unpacked fashion catalogue. This uses only what version 0.1 had too, so that
`bench.collection` can run it under that release as the peer.
"""

import contextlib
import csv
import json
import sys
from pathlib import Path

import numpy as np

from a2lh.photos import PhotoCollection

N_BARE = 1000


def split(root):
    """The products to build from, and those whose photos are added without title or type."""
    with (root / "catalogue.csv").open(encoding="utf-8") as file:
        rows = [*csv.DictReader(file)]
    rows = [rows[i] for i in np.random.default_rng(0).permutation(len(rows))]
    return rows[N_BARE:], rows[:N_BARE]


def score(bare, search):
    """``search`` gives the image names of the hits. A refused query scores 0."""
    product = {Path(row["image"]).name: row for row in bare}
    counts = np.zeros(3)
    for query in bare:
        with contextlib.suppress(ValueError):
            for hit in [product[name] for name in search(query["title"]) if name in product][:10]:
                right = hit["type"] == query["type"]
                counts += right, right and hit["colour"] == query["colour"], 10 * (hit is query)
    names = ("right type", "right type and colour", "own photo in the first 10")
    return dict(zip(names, (counts / (10 * len(bare))).tolist(), strict=True))


def with_photo_collection(root):
    known, bare = split(root)
    tables = {
        "known.csv": [(row["image"], row["title"], row["type"]) for row in known],
        "bare.csv": [(row["image"], "", "") for row in bare],
    }
    for name, rows in tables.items():
        with (root / name).open("w", newline="", encoding="utf-8") as file:
            csv.writer(file).writerows([("image", "text", "labels"), *rows])
    photos = PhotoCollection.build(root / "known.csv", root / "photos", overwrite=True)
    photos.add(root / "bare.csv")
    return score(
        bare, lambda title: [hit.image.name for hit in photos.search(title, k=len(photos))]
    )


if __name__ == "__main__":
    print(json.dumps(with_photo_collection(Path(sys.argv[1]))))
