"""What a modality's trial fits are asked to predict: the labels, and the other modalities."""

from dataclasses import dataclass, replace

import numpy as np

from a2lh._base.types import Array
from a2lh._data.blocks import Items, LocalSource
from a2lh._training.content.vectors import ContentMap
from a2lh._training.linalg import root_mean_square
from a2lh._training.targets import Targets
from a2lh._training.tuning.scalings import candidate_scalings

_CONTENT_SIZE = 32
_CONTENT_ROWS = 2000


@dataclass(frozen=True)
class Goals:
    """The outputs of the trial fits, for any of the sample's items."""

    source: LocalSource
    items: Items  # With the rows at which the source holds them.
    targets: Targets
    content: float
    maps: dict[str, ContentMap]

    @classmethod
    def prepare(
        cls, source: LocalSource, items: Items, order: Array, targets: Targets, content: float
    ) -> "Goals":
        goals = cls(source, items, targets, content, {})
        if content == 0 or (len(source.matrices) == 1 and content < 1):
            return goals
        maps = {}
        for name in source.matrices:
            shuffled = items[order]
            sample = source.read_in_order(
                name, shuffled.rows[shuffled.having(name)][:_CONTENT_ROWS]
            )
            [scaling] = candidate_scalings(sample, ("unit",))
            maps[name] = ContentMap.learn(sample, scaling, _CONTENT_SIZE)
        return replace(goals, maps=maps)

    def of(self, name: str, places: Array) -> Array:
        """A lone modality without labels can only be asked for its own content."""
        items = self.items[places]
        labels = self.targets.of(items.labels)
        if self.content == 0:
            return labels
        parts = []
        if (is_labelled := np.diff(items.labels.indptr) > 0).any():
            labels = (labels - labels[is_labelled].mean(axis=0)) * is_labelled[:, None]
            parts.append(labels * ((1 - self.content) ** 0.5 / root_mean_square(labels)))
        others = [other for other in self.maps if other != name] or [*self.maps]
        for other in others:
            rows = self.source.read_in_order(other, items.rows[items.having(other)])
            weight = (self.content / len(others)) ** 0.5
            parts.append(weight * items.spread(other, self.maps[other].of(rows)))
        return np.hstack(parts or [labels], dtype=np.float32)
