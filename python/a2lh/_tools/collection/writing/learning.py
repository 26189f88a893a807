"""A collection's model: fitting it, teaching it, and storing it. Only this needs the trainer."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from a2lh import A2LH
from a2lh._base.for_tools import Array, Contents, Matrix, Progress, container, warn
from a2lh._encoder.for_tools import to_contents
from a2lh._tools.collection import COLLECTION_FILE
from a2lh._tools.collection.coding.coder import Coder
from a2lh._tools.collection.coding.features import Batch, Extraction
from a2lh._tools.collection.columns.entries import Entry
from a2lh._tools.collection.searching.view import View
from a2lh._tools.collection.storage.settings import Settings
from a2lh._tools.collection.storage.store import Store
from a2lh._tools.collection.storage.vectors import (
    Layout,
    Omitted,
    Part,
    Whole,
    warn_if_rounding_loses,
)
from a2lh._training.for_tools import (
    fit_with_anchors,
    fitted_model,
    lacks_sums,
    model_from_contents,
    model_to_contents,
    with_sums,
    without_sums,
)

_FEWEST_TO_LEARN = 20  # Photos or vectors. Fewer cause a warning if few of the records have any.


def fit(settings: Settings, batch: Batch, n_records: int) -> tuple[Settings, A2LH | None]:
    """The model of a sample, if it has any features, and the settings that go with it."""
    recipe = settings.recipe
    model = None
    has_labels = False
    if batch.features:
        X, labels, present = _examples(_with_two_of_each(batch), [*batch.features], {})
        has_labels = len({tuple(names) for names in labels if names}) > 1 and recipe.content < 1
        # The labels can guide a modality only through items that have both.
        is_labelled = np.array([*map(bool, labels)])
        has_labels = has_labels and all(is_labelled[has].sum() > 1 for has in present.values())
        content = recipe.content if has_labels else 1.0
        model = A2LH(recipe.n_bits, content=content, random_state=recipe.random_state)
        if not has_labels and _is_one_embedding(X):
            model.fit(X, present=present)
        else:
            # The word index keeps the rare words, and weights for each would swell the file.
            fit_with_anchors(model, X, labels if has_labels else None, present)
    for name, (rows, _) in batch.features.items():
        if name != "text" and len(rows) < min(_FEWEST_TO_LEARN, len(batch.entries) / 10):
            warn(
                f"the model has too few {name}s to learn from, only {len(rows)}, so it will find "
                "later ones badly; once there are more, rebuild the collection"
            )
    if "vector" in batch.features:
        warn_if_rounding_loses(batch.features["vector"][1])
    layout = Layout(recipe.n_bits, _parts(settings, batch), has_labels)
    n_learned = 0 if model is None else n_records
    fitted = replace(settings, layout=layout, n_learned=n_learned)
    return replace(fitted, shortlist=0, has_word_index=False), model


def _is_one_embedding(X: dict[str, Matrix]) -> bool:
    first, *others = X.values()
    return not others and isinstance(first, np.ndarray)


def _parts(settings: Settings, batch: Batch) -> dict[str, Part]:
    """Room for every modality whose width is known, even if no record has it now."""
    parts: dict[str, Part] = {}
    roles = settings.roles
    if settings.image is not None:
        parts["image"] = Whole(len(settings.image["probe"]))
    if settings.text and (roles.text or (roles.image and roles.labels)):
        parts["text"] = Omitted() if settings.has_tfidf else Whole(len(settings.text["probe"]))
    if "vector" in batch.features:
        parts["vector"] = Whole(batch.features["vector"][1].shape[1])
    elif "vector" in settings.layout.whole:
        parts["vector"] = settings.layout.parts["vector"]
    return parts


def _with_two_of_each(batch: Batch) -> Batch:
    """A fit needs two rows of each modality, and a collection that starts empty may have one."""
    n_entries = len(batch.entries)
    if all(len(rows) > 1 for rows, _ in batch.features.values()):
        return batch
    features = {
        name: (np.concatenate([rows, rows + n_entries]), matrix[np.tile(np.arange(len(rows)), 2)])
        for name, (rows, matrix) in batch.features.items()
    }
    return replace(batch, entries=[*batch.entries, *batch.entries], features=features)


class StoredModel(NamedTuple):
    """It is read in a transaction, and put together outside it."""

    view: View
    contents: Contents
    serving: Contents
    sample: list[Entry]  # The sums that a build leaves out are taken again over these records.

    @classmethod
    def read(cls, view: View, store: Store) -> "StoredModel":
        view.coder(store).require_encoder()
        contents, serving = (store.load(name, lambda own: own) for name in ("model", "encoder"))
        slots = store.slots() if lacks_sums(contents) else []
        size = min(len(slots), view.settings.recipe.sample_size)
        chosen = sorted(np.random.default_rng(0).choice(slots, size, replace=False).tolist())
        return cls(view, contents, serving, view.entries(store, chosen, {}))

    def load(self) -> A2LH:
        contents = self.contents
        batch = Extraction(self.view.extractors, Progress(visible=False), None).batch(self.sample)
        rows = {name: matrix for name, (_, matrix) in batch.features.items()}
        with container.blaming(self.view.folder / COLLECTION_FILE):
            if lacks_sums(contents):
                contents = with_sums(contents, self.serving, rows)
            return model_from_contents(contents)


def taught(stored: StoredModel, coder: Coder, batches: Sequence[Batch]) -> A2LH | None:
    """The model after `partial_fit` on some batches, if they have anything to teach."""
    batches = [batch for batch in batches if batch.features.keys() & coder.widths.keys()]
    if not batches:
        return None
    model = stored.load()
    for batch in batches:
        X, labels, present = _examples(batch, [*coder.widths], coder.classes)
        if any(labels) and model.content == 1:
            raise ValueError("this collection's model has no labels: rebuild it to learn some")
        model.partial_fit(X, labels if any(labels) else None, present=present)
        coder = Coder(coder.settings, model.encoder_)
    return model


def save_model(store: Store, model: A2LH, *, has_sums: bool) -> None:
    """The encoder is stored apart, so that a search need not load the rest."""
    contents = model_to_contents(model)
    store.save(contents if has_sums else without_sums(contents, fitted_model(model)))
    store.save(to_contents(fitted_model(model).functions))


def _examples(
    batch: Batch, names: Sequence[str], known: dict[str, str]
) -> tuple[dict[str, Matrix], list[Any], dict[str, Array]]:
    """X, y and ``present`` of the entries that have features. A label keeps its first spelling."""
    X, present = batch.matrices(names)
    rows = np.flatnonzero(np.any([*present.values()], axis=0))
    spelling = dict(known)
    labels = [
        sorted({spelling.setdefault(name.casefold(), name) for name in batch.entries[row].labels})
        for row in rows.tolist()
    ]
    return {n: x[rows] for n, x in X.items()}, labels, {n: has[rows] for n, has in present.items()}
