"""From labelled photos to a model, and from any photos to their entries in a collection."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from sklearn.utils.extmath import randomized_svd

from a2lh._base.types import Array, Codes
from a2lh._extractors.text import TextEncoder, new_text_encoder, words_of
from a2lh._photos.listing import Photo
from a2lh._training.estimator import A2LH

_LOOK_SIZE = 64
_ANCHORS = 5000  # With TF-IDF, a word has no effect unless some anchor holds it.


class _Example(NamedTuple):
    photo: int
    text: str
    labels: list[str]


def learn(
    photos: Sequence[Photo],
    features: Array,
    text_model: str,
    folder: Path,
    n_bits: int,
    random_state: int | None,
) -> tuple[A2LH, TextEncoder]:
    """Learn from each photo with its labels' names as its text, and again with its caption.

    So the names are good queries, and captions are optional. The refinement is left out: it ranks
    by sharing any label, and would answer "dog" with any animal.
    """
    spelling = {label.casefold(): label for photo in photos[::-1] for label in photo.labels}
    labels = [[spelling[label.casefold()] for label in photo.labels] for photo in photos]
    named = [_Example(i, " ".join(photo.labels), labels[i]) for i, photo in enumerate(photos)]
    captioned = [_Example(i, p.text, labels[i]) for i, p in enumerate(photos) if words_of(p.text)]
    encoder = new_text_encoder(text_model, [e.text for e in named + captioned], folder)
    model = A2LH(n_bits, n_anchors=_ANCHORS, refine=False, random_state=random_state)

    def fit(examples: Iterable[_Example]) -> A2LH:
        rows, texts, y = map(list, zip(*examples, strict=True))
        return model.fit({"image": features[rows], "text": encoder.features(texts)}, y)

    # A repeated photo would be no test of a setting, so they are chosen on one example of each.
    fit({example.photo: example for example in named + captioned}.values())
    model.set_params(scaling=model.scaling_, kernel_width=model.kernel_width_, ridge=model.ridge_)
    return fit(named + captioned + _labels_alone(labels) + _words_alone(captioned)), encoder


def _words_alone(captioned: Sequence[_Example]) -> list[_Example]:
    """About one word for each caption, spread evenly: queries are much shorter than captions."""
    uses = sorted((word, i) for i, e in enumerate(captioned) for word in words_of(e.text))
    step = max(len(uses) // max(len(captioned), 1), 1)
    return [captioned[i]._replace(text=word) for word, i in uses[::step]]


def _labels_alone(labels: Sequence[list[str]]) -> list[_Example]:
    """Equally many examples of each label by itself, about as many in all as there are photos.

    A label gets bits as it is frequent, so without these a rare one may change no bit of a code.
    """
    photos_of = defaultdict(list)
    for number, names in enumerate(labels):
        for name in names:
            photos_of[name].append(number)
    each = max(len(labels) // len(photos_of), 1)
    return [
        _Example(numbers[turn * len(numbers) // each], name, [name])
        for name, numbers in photos_of.items()
        for turn in range(each)
    ]


def look_directions(features: Array) -> tuple[Array, Array]:
    """The mean of the image features, and their leading directions, for ordering ties."""
    mean = features.mean(axis=0)
    sample = features[:: max(len(features) // 20_000, 1)] - mean
    directions = randomized_svd(sample, min(_LOOK_SIZE, *sample.shape), random_state=0)[2]
    return mean, np.ascontiguousarray(directions, np.float32)


def encode_photos(
    model: A2LH, encoder: TextEncoder, photos: Sequence[Photo], features: Array
) -> Codes:
    """From the labels that the model knows; else from the image, with its text if that helps."""
    known = {name.casefold(): name for name in model.classes_.tolist()}
    labels = [
        [known[name] for label in p.labels if (name := label.casefold()) in known] for p in photos
    ]
    codes = model.encode({"image": features}, labels)
    if rows := [i for i, p in enumerate(photos) if not labels[i] and encoder.knows(p.text)]:
        texts = encoder.features([photos[row].text for row in rows])
        codes[rows] = model.encode({"image": features[rows], "text": texts})
    return codes
