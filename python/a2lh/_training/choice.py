"""Choosing each modality's features: RBF features of anchors, or the scaled rows themselves."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np

from a2lh._base.spans import spans
from a2lh._base.threads import checkpoint, parallel_map
from a2lh._base.types import Array, Matrix
from a2lh._data.blocks import Items, LocalSource
from a2lh._data.matrices import columns_of, is_sparse, join
from a2lh._encoder.feature_map import SCALINGS, FeatureMap
from a2lh._training.config import Config, ModalityConfig
from a2lh._training.linalg import principal_axes, root_mean_square, with_length
from a2lh._training.outputs import ContentMap, Targets, are_labelled, signs_of
from a2lh._training.scalings import candidate_scalings, warn_if_constant
from a2lh._training.trials import ClassTrial, OutputTrial, Verdict, first_ridge
from a2lh._training.tuning import FIRST_OMEGA, TUNING_ROWS, Kernel, tune_kernel

_CONTENT = (2000, 32)  # The rows and the components of the content that the trials predict.
_ROWS_AT_ONCE = 4000
_WIDEST_DENSE = 4096  # A linear map of wider dense rows costs more to fit than the anchors do.
# Dividing a rare word by its spread would let it drown the others, so "standard" is left out.
_SPARSE_SCALINGS = ("unit", "root-unit", "none")
# With many classes, anchors must rank this much better than a linear map, which encodes faster and
# can learn new columns. With few, a linear map must have this share less error than the anchors.
_LEAD_OF_ANCHORS = 0.01
_LEAD_OF_LINEAR = 0.01
_NARROW = 32  # Where no row can be held out, wider rows get a linear map.
_BY_HEART = ("none", 0.354, 0.01)  # The scaling, width and ridge that the narrower ones get.
_LEAST_UNSEEN = 0.02  # With few classes, anchors that see all but this share of the entries stay.
_MOST_CLASS_SUMS = 2**28  # Anchors are not tried if their sums over each class would be larger.


def choose_kernels(
    source: LocalSource,
    rows: Array,
    items: Items,
    order: Array,
    targets: Targets,
    config: Config,
    follows_features: bool,
) -> dict[str, Kernel]:
    """Tune every modality. ``order`` shuffles the items, and its first ones become the anchors."""
    settings = config.features
    names = [*settings.modalities]
    shuffled = replace(items, rows=rows)[order]
    is_lone = len(names) == 1 and items.codes is None
    content_maps = {}
    if settings.content and (len(names) > 1 or (is_lone and settings.content == 1)):
        content_maps = {name: _rough_content_map(source, shuffled, name) for name in names}

    def choose(name: str) -> Kernel:
        own = shuffled[shuffled.having(name)]
        if (np.count_nonzero(are_labelled(own)) if follows_features else len(own)) < 2:
            raise ValueError(f"modality {name!r} is present in too few items to be learned")
        given = settings.modalities[name]
        if is_lone and settings.content == 1:
            given = replace(given, scaling=given.scaling or "unit")
        # A lone modality without labels can only be asked for its own content.
        others = {n: m for n, m in content_maps.items() if n != name} or content_maps
        head = source.read_in_order(name, own.rows[: max(TUNING_ROWS, settings.n_anchors or 0)])
        warn_if_constant(name, head)
        modality = _Modality(source, name, own, head, given, config, targets, others, is_lone)
        return modality.for_many_classes() if follows_features else modality.for_given_outputs()

    return dict(zip(names, parallel_map(choose, names, source.n_threads), strict=True))


@dataclass(frozen=True)
class _Modality:
    """One modality of the sample's items, in random order."""

    source: LocalSource
    name: str
    items: Items
    head: Matrix  # The first rows, on which the kernel is tuned.
    given: ModalityConfig
    config: Config
    targets: Targets
    content_maps: Mapping[str, ContentMap]  # Those that it is to predict.
    is_lone: bool

    def for_given_outputs(self) -> Kernel:
        """Anchors can do all that a linear map can, unless they lack many of the columns."""
        if self.config.features.has_many_classes and self._may_be_linear:
            [scaling] = candidate_scalings(self.head, ("none",))
            if scaling.is_sparse:
                return self._for_rare_words()
        kernel = self._tuned(self._outputs(self.head.shape[0]))
        scaling = kernel.feature_map.scaling
        n_anchors = kernel.feature_map.size
        is_wide = scaling.is_sparse and min(scaling.width, len(self.items)) > n_anchors
        if not (is_wide and self._may_be_linear):
            return kernel
        if self._share_unseen_by(kernel) < _LEAST_UNSEEN:
            return kernel
        [linear] = self._linear_maps((scaling.kind,))
        settings = self.config.features
        trial = OutputTrial(self._outputs(len(self.items)), self.given.ridge, not settings.content)
        if linear.size <= n_anchors or not trial.can_tell:
            return kernel
        features = self._features(linear)
        verdict = trial.judge(features, first_ridge(features))
        rival = trial.judge(self._anchor_features(kernel, trial.is_tested), kernel.omega)
        if verdict.score < (1 - _LEAD_OF_LINEAR) * rival.score:
            return kernel
        directions = None
        if settings.n_directions is not None:
            few = features[:TUNING_ROWS]
            directions = principal_axes(few, few.mean(axis=0), settings.n_directions)[0]
        return Kernel(linear, None, verdict.omega, directions, verdict)

    def _for_rare_words(self) -> Kernel:
        """No held-out row can show the worth of a word that only its own class has."""
        [linear] = self._linear_maps(self._kinds()[:1])
        omega = self.given.ridge or first_ridge(self._features(linear))
        return Kernel(linear, None, omega, verdict=Verdict(0.0, omega))

    def for_many_classes(self) -> Kernel:
        config = self.config
        trial = ClassTrial(
            self.items.labels, config.solver.n_bits, self.given.ridge, config.threads_per_modality
        )
        outputs = self._outputs(self.head.shape[0])
        if not self._may_be_linear or not (maps := self._linear_maps(self._kinds())):
            return self._judged(self._tuned(outputs), trial)

        glances = [trial.glance(own, first_ridge(own)) for own in map(self._features, maps)]
        best = max(range(len(maps)), key=lambda number: glances[number][0])
        features = self._features(maps[best])
        verdict = trial.judge(features, first_ridge(features))
        linear = Kernel(maps[best], None, verdict.omega, verdict=verdict)
        if verdict.score > 1 - _LEAD_OF_ANCHORS or not self._could_anchors_beat(maps[best]):
            return linear
        if not trial.can_tell:
            is_each_an_anchor = len(self.items) <= (config.features.n_anchors or 0)
            is_narrow = not maps[best].has_sparse_features and maps[best].size <= _NARROW
            return self._by_heart(outputs, trial) if is_narrow and is_each_an_anchor else linear

        # Small classes give the trials too few pairs, so they also predict the linear map's codes.
        vectors = with_length(glances[best][1][: len(outputs)], 1)
        kernel = self._judged(self._tuned(np.hstack([outputs, vectors])), trial)
        assert kernel.verdict is not None
        return kernel if kernel.verdict.score > verdict.score + _LEAD_OF_ANCHORS else linear

    def _by_heart(self, outputs: Array, trial: ClassTrial) -> Kernel:
        """Where no two items share a class, tuning would favour a kernel that predicts nothing."""
        scaling, width, ridge = _BY_HEART
        given = ModalityConfig(self.given.scaling or scaling, width, self.given.ridge or ridge)
        return self._judged(replace(self, given=given)._tuned(outputs), trial)

    def _share_unseen_by(self, kernel: Kernel) -> float:
        """The share of some other rows' entries that lie in a column which no anchor has."""
        feature_map = kernel.feature_map
        others = self.items.rows[feature_map.size :][:_ROWS_AT_ONCE]
        rows = self.source.read_in_order(self.name, others)
        columns = rows.indices if is_sparse(rows) else np.nonzero(rows)[1]
        seen = columns_of(self.head[: feature_map.size])
        return np.count_nonzero(~np.isin(columns, seen)) / max(len(columns), 1)

    def _could_anchors_beat(self, linear: FeatureMap) -> bool:
        """Not where they would lose most of the rare words, and most classes would have none."""
        n_anchors = self.config.features.n_anchors or 0
        n_classes = self.targets.n_classes
        is_hopeless = linear.has_sparse_features and min(linear.size, n_classes) > n_anchors
        return not is_hopeless and n_classes * n_anchors <= _MOST_CLASS_SUMS

    @property
    def _may_be_linear(self) -> bool:
        return self.config.features.may_be_linear and self.given.width is None

    def _tuned(self, outputs: Array) -> Kernel:
        return tune_kernel(self.head, outputs, self.given, self.config, self.is_lone)

    def _judged(self, kernel: Kernel, trial: ClassTrial) -> Kernel:
        # A trial that cannot tell keeps this ω, and a heavy one would give all rows the same code.
        start = kernel.omega if trial.can_tell else min(kernel.omega, FIRST_OMEGA)
        verdict = trial.judge(self._anchor_features(kernel, trial.is_tested), start)
        return replace(kernel, omega=verdict.omega, verdict=verdict)

    def _kinds(self) -> tuple[str, ...]:
        if self.given.scaling:
            return (self.given.scaling,)
        [scaling] = candidate_scalings(self.head, ("none",))
        return _SPARSE_SCALINGS if scaling.is_sparse else ("unit", *SCALINGS[:1], *SCALINGS[2:])

    def _linear_maps(self, kinds: tuple[str, ...]) -> list[FeatureMap]:
        """A map for each kind of scaling; none if the rows are dense and too wide."""
        scalings = candidate_scalings(self.head, kinds, linear=True)
        if scalings[0].known:
            columns = np.concatenate([columns_of(block) for block in self._blocks()])
            return [FeatureMap.linear(scaling.knowing(columns)) for scaling in scalings]
        if scalings[0].size > _WIDEST_DENSE:
            return []
        return [FeatureMap.linear(s, s.apply(self.head).mean(axis=0)) for s in scalings]

    def _blocks(self) -> Iterator[Matrix]:
        for span in spans(len(self.items), _ROWS_AT_ONCE):
            checkpoint()
            yield self.source.read_in_order(self.name, self.items.rows[span])

    def _features(self, feature_map: FeatureMap) -> Matrix:
        return join([feature_map.features(block) for block in self._blocks()])

    def _anchor_features(self, kernel: Kernel, is_tested: Array) -> Array:
        """No new item is an anchor, so no tested row may be one."""
        features = self._features(kernel.feature_map)
        is_left_out = is_tested[: features.shape[1]]
        return features[:, ~is_left_out] if is_left_out.any() else features

    def _outputs(self, n_items: int) -> Array:
        """What the first items' features should predict."""
        items = self.items[:n_items]
        if items.codes is not None:
            return signs_of(items, self.config.solver.n_bits)
        content = self.config.features.content
        return _trial_outputs(self.source, items, self.targets, self.content_maps, content)


def _rough_content_map(source: LocalSource, shuffled: Items, name: str) -> ContentMap:
    n_rows, size = _CONTENT
    sample = source.read_in_order(name, shuffled.rows[shuffled.having(name)][:n_rows])
    [scaling] = candidate_scalings(sample, ("unit",))
    return ContentMap.learn(sample, scaling, size)


def _trial_outputs(
    source: LocalSource,
    items: Items,
    targets: Targets,
    content_maps: Mapping[str, ContentMap],
    content: float,
) -> Array:
    """The labels have the share 1 − content of the variance, and the given content the rest."""
    labels = targets.of(items.labels)
    is_labelled = are_labelled(items)
    parts = []
    if content and is_labelled.any():
        centred = (labels - labels[is_labelled].mean(axis=0)) * is_labelled[:, None]
        parts.append(centred * ((1 - content) ** 0.5 / root_mean_square(centred)))
    for name, content_map in content_maps.items():
        rows = source.read_in_order(name, items.rows[items.having(name)])
        weight = (content / len(content_maps)) ** 0.5
        parts.append(weight * items.spread(name, content_map.of(rows)))
    return np.hstack(parts or [labels], dtype=np.float32)
