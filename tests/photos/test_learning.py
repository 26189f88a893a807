"""What a collection learns from its labels, on made-up features and without a network."""

from pathlib import Path

import numpy as np
import pytest

from a2lh import HammingIndex
from a2lh._photos.learning import encode_photos, learn
from a2lh._photos.listing import Photo


def nearest(photos, has, queries, seed, folder):
    features = np.random.default_rng(seed).normal(has, 0.3).astype(np.float32)
    model, encoder = learn(photos, features, "tfidf", folder, 64, seed)
    index = HammingIndex(64)
    index.add(encode_photos(model, encoder, photos, features))
    return index.search(model.encode({"text": encoder.features(queries)}), 5)[1]


@pytest.mark.parametrize("seed", range(3))
def test_a_rare_label_that_never_comes_alone_is_found_by_its_name(seed, tmp_path):
    rng = np.random.default_rng(seed)
    names = np.array([*(f"common{i}" for i in range(16)), "rare"])
    has = rng.random((600, len(names))) < 0.25
    has[:, -1] = np.arange(600) < 5
    has[:100, :3] = True
    has[~has.any(axis=1), 0] = True
    photos = [Photo(Path(f"{i}.jpg"), "", tuple(names[row].tolist())) for i, row in enumerate(has)]
    assert has[nearest(photos, has, ["rare"], seed, tmp_path), -1].sum() >= 4


def test_one_word_of_long_captions_finds_its_label(tmp_path):
    rng = np.random.default_rng(0)
    has = rng.random((1000, 12)) < np.r_[[0.6] * 4, [0.1] * 8]
    has[~has.any(axis=1), 0] = True
    photos = []
    for i, labels in enumerate(map(np.flatnonzero, has)):
        words = [f"l{label}w{rng.integers(10)}" for label in labels]
        words += [f"any{word}" for word in rng.choice(500, 8)]
        photos.append(Photo(Path(f"{i}.jpg"), " ".join(words), tuple(f"l{n}" for n in labels)))

    asked = np.repeat(np.arange(4, 12), 10)
    queries = [f"l{label}w{i % 10}" for i, label in enumerate(asked)]
    assert has[nearest(photos, has, queries, 0, tmp_path), asked[:, None]].mean() > 0.9
