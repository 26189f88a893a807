"""The outputs Y that every modality's ridge predicts: labels, their codes, and content."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from a2lh._base.container import Contents
from a2lh._base.types import Array, Matrix, Sparse
from a2lh._data.blocks import Items
from a2lh._encoder.hash_functions import HashFunctions
from a2lh._training.codes.code_rule import sign
from a2lh._training.content.vectors import ContentMap
from a2lh._training.targets import Targets


@dataclass(frozen=True)
class Outputs:
    """The definition of Y. It stays as the first fit left it, and so the codes stay valid."""

    targets: Targets
    embedding: Array  # R, for the codes sgn(RL) of step one. It has no rows if there is content.
    label_weight: float = 1.0
    contents: Mapping[str, ContentMap] = field(default_factory=dict)
    content_weight: float = 0.0

    @property
    def n_label_outputs(self) -> int:
        """These come first, and each modality's content follows."""
        return self.targets.size + len(self.embedding)

    @property
    def size(self) -> int:
        return self.n_label_outputs + sum(content.size for content in self.contents.values())

    def of(self, block: Mapping[str, Matrix], items: Items) -> Array:
        """What an item lacks, labels or a modality, is zero."""
        parts = [self.of_labels(items.labels)]
        for name, content in self.contents.items():
            if name in block:
                parts.append(self.content_weight * items.spread(name, content.of(block[name])))
            else:
                parts.append(np.zeros((len(items), content.size)))
        return np.hstack(parts, dtype=np.float32)

    def of_labels(self, labels: Sparse) -> Array:
        codes = sign(labels @ self.embedding.T)
        return np.hstack([self.label_weight * self.targets.of(labels), codes], dtype=np.float32)

    def known(self, block: Mapping[str, Matrix], items: Items) -> Array:
        """Which of each item's outputs it really has."""
        columns = [np.diff(items.labels.indptr) > 0]
        for name in self.contents:
            columns.append(np.zeros(len(items), bool))
            if name in block:
                columns[-1][items.having(name)] = True
        sizes = [self.n_label_outputs, *(content.size for content in self.contents.values())]
        return np.repeat(np.stack(columns, axis=1), sizes, axis=1)

    def foreign_to(self, name: str) -> Array:
        """A mask of the outputs that are not a modality's own content; of all, if none is left."""
        sizes = [self.n_label_outputs, *(content.size for content in self.contents.values())]
        mask = np.repeat([True, *(other != name for other in self.contents)], sizes)
        return mask if mask.any() else ~mask

    def to_contents(self) -> Contents:
        arrays: dict[str, Any] = {"embedding": self.embedding}
        if self.targets.sketch is not None:
            arrays["sketch"] = self.targets.sketch
        maps = {name: content.to_contents() for name, content in self.contents.items()}
        for number, contents in enumerate(maps.values()):
            arrays |= contents.nest(str(number))
        meta = {
            "label_weight": self.label_weight,
            "content_weight": self.content_weight,
            "contents": {name: contents.meta for name, contents in maps.items()},
        }
        return Contents("outputs", meta, arrays)

    @classmethod
    def from_contents(cls, contents: Contents, functions: HashFunctions) -> "Outputs":
        meta, embedding = contents.meta, contents.finite("embedding", np.float64, None, None)
        n_classes, sketch = embedding.shape[1], None
        if "sketch" in contents.arrays:
            sketch = contents.finite("sketch", np.float32, n_classes, None)
        maps = {
            name: ContentMap.from_contents(
                contents.nested(str(number), own), functions.modalities[name].feature_map.scaling
            )
            for number, (name, own) in enumerate(meta["contents"].items())
        }
        label_weight, content_weight = float(meta["label_weight"]), float(meta["content_weight"])
        return cls(Targets(n_classes, sketch), embedding, label_weight, maps, content_weight)
