"""Refusing a fit that cannot fit in memory, before it starts."""

from collections.abc import Mapping, Sequence

from scipy import sparse

from a2lh._base.machine import require_memory
from a2lh._base.types import Matrix
from a2lh._model.inputs import is_lazy
from a2lh._model.settings import Plan


def require_room(
    plans: Sequence[Plan],
    matrices: Mapping[str, Matrix],
    n_classes: int,
    n_directions: int | None,
    n_sampled: int,
) -> None:
    """The factors count the float64 copies of each matrix that are alive at the peak."""
    shared = plans[0].shared
    n_items, n_threads = next(iter(matrices.values())).shape[0], shared.n_threads
    sizes = [
        min(shared.n_anchors or m.shape[1], n_items if shared.n_anchors else m.shape[1])
        for m in matrices.values()
    ]
    n_seen = sum(min(size, n_directions or size) for size in sizes)
    n_bits = sum(plan.solver.n_bits for plan in plans)
    block = min(shared.block_size, n_items)
    n_running = min(n_threads, -(-n_items // block))
    dense = [m for m in matrices.values() if not sparse.issparse(m._meta if is_lazy(m) else m)]

    features = sum(size * (size * (4 + n_running) + block * n_running / 2) for size in sizes)
    if shared.full_size:
        features += n_seen * (n_seen * (3 + 4 * len(plans)) + block * n_running)
    fewer = "n_anchors" if shared.n_anchors else "the number of features"
    relaxed = sum(plan.solver.n_bits for plan in plans if plan.solver.variant == "B")
    costs = {
        f"lower {fewer}"
        + (", or use A2LH() for A2LH.paper()" if shared.full_size else ""): features,
        "use fewer classes": n_classes * (n_classes * (6 + len(plans)) + 6 * n_seen),
        "lower n_bits": n_bits * (12 * n_bits + 4 * n_sampled * len(sizes) + 6 * sum(sizes)),
        "reduce the width of the dense features, or store them sparse": sum(
            3 * min(n_items, max(5000, shared.n_anchors or 0)) * m.shape[1] for m in dense
        ),
        "fit on a sample of the items, and encode the rest": n_items
        * (12 + n_bits / 16 + 3 * relaxed),
    }
    require_memory(8 * sum(costs.values()), "this fit", max(costs, key=costs.__getitem__))
