"""What a collection learns from its labels, on made-up features and without a network."""

from pathlib import Path

import numpy as np
import pytest

from a2lh import HammingIndex
from a2lh._photos.learning import encode_photos, learn
from a2lh._photos.listing import Photo


@pytest.mark.parametrize("seed", range(3))
def test_a_rare_label_that_never_comes_alone_is_found_by_its_name(seed, tmp_path):
    rng = np.random.default_rng(seed)
    names = np.array([*(f"common{i}" for i in range(16)), "rare"])
    has = rng.random((600, len(names))) < 0.25
    has[:, -1] = np.arange(600) < 5
    has[:100, :3] = True
    has[~has.any(axis=1), 0] = True
    photos = [Photo(Path(f"{i}.jpg"), "", tuple(names[row].tolist())) for i, row in enumerate(has)]
    features = (has + rng.normal(0, 0.3, has.shape)).astype(np.float32)

    model, encoder = learn(photos, features, "tfidf", tmp_path, 64, seed)
    index = HammingIndex(64)
    index.add(encode_photos(model, encoder, photos, features))
    _, ids = index.search(model.encode({"text": encoder.features(["rare"])}), 5)
    assert has[ids[0], -1].sum() >= 4
