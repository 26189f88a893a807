"""A collection's model: fitting it, teaching it, and storing it. Only this needs the trainer."""

from typing import Any

import numpy as np

from a2lh._base.errors import warn
from a2lh._base.types import Array, Matrix
from a2lh._collection.coding import Coder
from a2lh._collection.features import Batch
from a2lh._collection.store import Store
from a2lh._encoder.storage import to_contents
from a2lh._training.estimator import A2LH, fitted_model, model_from_contents, model_to_contents


def fit(batch: Batch, model: A2LH, expects_labels: bool) -> A2LH:
    X, labels, present = _examples(batch, {})
    if len({tuple(names) for names in labels if names}) < 2:
        if expects_labels:
            warn("the records have fewer than two different labels, so the labels are not used")
        model.set_params(content=1.0)
    return model.fit(X, labels if model.content < 1 else None, present=present)


def learn(store: Store, coder: Coder, batch: Batch) -> Coder:
    """Teach the model a batch with `partial_fit`, in the same transaction as its records."""
    if coder.settings.from_version_1:
        raise ValueError("a collection from format version 1 cannot learn: build it again")
    if not batch.features:
        return coder
    model = load_model(store)
    X, labels, present = _examples(batch, coder.classes)
    if any(labels) and model.content == 1:
        raise ValueError("this collection was built without labels: build it again to learn some")
    model.partial_fit(X, labels if any(labels) else None, present=present)
    save_model(store, model)
    store.state.model += 1
    return Coder(coder.settings, model.encoder_)


def load_model(store: Store) -> A2LH:
    return store.load("model", model_from_contents)


def save_model(store: Store, model: A2LH) -> None:
    """The encoder is stored apart, so that a search need not load the statistics."""
    store.save(model_to_contents(model))
    store.save(to_contents(fitted_model(model).functions))


def _examples(
    batch: Batch, known: dict[str, str]
) -> tuple[dict[str, Matrix], list[Any], dict[str, Array]]:
    """X, y and ``present`` of the entries that have features. A label keeps its first spelling."""
    X, present = batch.matrices()
    rows, spelling = np.flatnonzero(np.any([*present.values()], axis=0)), dict(known)
    labels = [
        sorted({spelling.setdefault(name.casefold(), name) for name in batch.entries[row].labels})
        for row in rows.tolist()
    ]
    return {n: x[rows] for n, x in X.items()}, labels, {n: has[rows] for n, has in present.items()}
