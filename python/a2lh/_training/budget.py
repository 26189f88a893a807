"""Refusing a fit that cannot fit in memory, before it starts."""

from a2lh._base.machine import memory_limit, require_memory
from a2lh._data.modalities import has_sparse_blocks
from a2lh._training.config import Config
from a2lh._training.features import sample_size
from a2lh._training.inputs import TrainingData

_CACHE_SHARE = 0.25  # Of the memory, for the features that several fits share.


def can_cache(config: Config, data: TrainingData) -> bool:
    n_bytes = 4 * len(data.labels) * sum(_feature_counts(config, data))
    return n_bytes < _CACHE_SHARE * (memory_limit() or 2**32)


def _feature_counts(config: Config, data: TrainingData) -> list[int]:
    n_anchors = config.features.n_anchors
    return [min(n_anchors, m.shape[0]) if n_anchors else m.shape[1] for m in data.matrices.values()]


def require_room(config: Config, data: TrainingData) -> None:
    """The factors count the float64 copies of each matrix that are alive at the peak."""
    matrices, n_items, n_classes = data.matrices, len(data.labels), len(data.labels.classes)
    n_anchors, n_directions = config.features.n_anchors, config.features.n_directions
    n_sampled, sizes = sample_size(config.features, n_items), _feature_counts(config, data)
    n_seen = sum(min(size, n_directions or size) for size in sizes)
    n_bits = config.solver.n_bits
    block = min(config.features.block_size, n_items)
    n_running = min(config.n_threads, -(-n_items // block))
    dense = [m for m in matrices.values() if not has_sparse_blocks(m)]

    features = sum(size * (size * (4 + n_running) + block * n_running / 2) for size in sizes)
    if config.solver.full_size:
        features += n_seen * (n_seen * 7 + block * n_running)
    fewer = "n_anchors" if n_anchors else "the number of features"
    relaxed = n_bits if config.solver.variant == "B" else 0
    costs = {
        f"lower {fewer}"
        + (", or use A2LH() for A2LH.paper()" if config.solver.full_size else ""): features,
        "use fewer classes": n_classes * (12 * n_bits + (6 + 2 * n_running) * n_seen),
        "lower n_bits": n_bits * (12 * n_bits + 4 * n_sampled * len(sizes) + 6 * sum(sizes)),
        "reduce the width of the dense features, or store them sparse": sum(
            3 * min(n_items, max(5000, n_anchors or 0)) * m.shape[1] for m in dense
        ),
        "fit on a sample of the items, and encode the rest": n_items
        * (12 + n_bits / 16 + 3 * relaxed),
    }
    require_memory(8 * sum(costs.values()), "this fit", max(costs, key=costs.__getitem__))
