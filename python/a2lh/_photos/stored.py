"""A collection as the contents of its one file. docs/formats.md lists the names."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from a2lh._base.container import Contents
from a2lh._base.types import Array
from a2lh._extractors.images import Preprocessing
from a2lh._extractors.text import check_text_spec
from a2lh._index.index import HammingIndex, index_over, snapshot_of
from a2lh._index.snapshot import Snapshot
from a2lh._photos.catalogue import Catalogue
from a2lh._training.estimator import A2LH, model_from_contents, model_to_contents


@dataclass(frozen=True)
class Stored:
    image_spec: dict[str, Any]
    text_spec: dict[str, Any]
    model: A2LH
    look_mean: Array
    look_directions: Array
    index: HammingIndex
    catalogue: Catalogue

    def looks(self, features: Array) -> Array:
        return (features - self.look_mean) @ self.look_directions.T

    def to_contents(self) -> Contents:
        model, index = model_to_contents(self.model), snapshot_of(self.index).to_contents()
        meta = {
            "image": self.image_spec,
            "text": self.text_spec,
            "model": model.meta,
            "index": index.meta,
        }
        looks = {"look_mean": self.look_mean, "look_directions": self.look_directions}
        arrays = model.nest("model") | index.nest("index") | looks | self.catalogue.arrays()
        return Contents("collection", meta, arrays)

    @classmethod
    def from_contents(cls, contents: Contents) -> "Stored":
        meta = contents.meta
        model = model_from_contents(contents.nested("model", meta["model"]))
        snapshot = Snapshot.from_contents(contents.nested("index", meta["index"]))
        encoder = model.encoder_
        index = index_over(snapshot)
        if index.n_bits != encoder.n_bits or snapshot.ids.stored is not None or snapshot.n_removed:
            raise ValueError("its index does not go with its model and its photos")
        if not isinstance(meta["image"].get("processor"), dict):
            Preprocessing(**meta["image"]["preprocessing"])
        mean = contents.array("look_mean", np.float32, encoder.modalities["image"])
        directions = contents.array("look_directions", np.float32, None, len(mean))
        catalogue = Catalogue.from_contents(contents, len(index), len(directions), index.n_bits)
        image = meta["image"] | {"name": str(meta["image"]["name"])}
        return cls(image, check_text_spec(meta["text"]), model, mean, directions, index, catalogue)
