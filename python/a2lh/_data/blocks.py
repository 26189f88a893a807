"""Running a task over blocks of items, and adding up what it returns.

Memory, disk and a cluster differ only in their `Source`.
"""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Protocol, Self, TypeVar

import numpy as np

from a2lh._base.spans import spans
from a2lh._base.types import Array, Matrix, Sparse
from a2lh._data.matrices import Csr
from a2lh._data.modalities import Presence, read_rows

_BLOCK_VALUES = 1 << 23  # Caps a block of very wide dense rows.
_T = TypeVar("_T")


@dataclass(frozen=True)
class Items:
    """Some rows, in ascending order, with their labels and codes where those are known."""

    rows: Array
    labels: Sparse = None
    codes: Array | None = None
    present: Presence | None = None  # None if every item has every modality.

    def __len__(self) -> int:
        return len(self.rows)

    def having(self, name: str) -> slice | Array:
        """The places of the items that have a modality."""
        return slice(None) if self.present is None else np.flatnonzero(self.present.masks[name])

    def spread(self, name: str, values: Array) -> Array:
        """Values of the items that have a modality, with rows of zeros for the others."""
        if self.present is None:
            return values
        whole = np.zeros((len(self), values.shape[1]), values.dtype)
        whole[self.having(name)] = values
        return whole

    def __getitem__(self, which: slice | Array) -> Self:
        columns = {name: v[which] for name, v in vars(self).items() if v is not None}
        return replace(self, **columns)


class Additive:
    """A dataclass of sums over items. Those of different items add up, field by field."""

    def __add__(self, other: Self) -> Self:
        return _accumulate(_accumulate(None, self), other)


@dataclass(frozen=True)
class Scattered:
    """One block's terms for a few rows of a tall sum. Adding it up gives the whole array."""

    rows: Array
    values: Array
    n_rows: int

    @classmethod
    def product(cls, matrix: Sparse, values: Array) -> "Scattered":
        """matrixᵀ · values, in time that does not depend on the matrix's width."""
        used, places = np.unique(matrix.indices, return_inverse=True)
        narrow = Csr(matrix.data, places, matrix.indptr, (matrix.shape[0], len(used)))
        return cls(used, narrow.to_scipy().T @ values, matrix.shape[1])


@dataclass
class Partial:
    """What some blocks gave: sums, which add up in float64, and parts, which line up."""

    sums: Any = None  # An Additive, or a dict of them.
    parts: list[Any] = field(default_factory=list)


Task = Callable[[dict[str, Matrix], Items], Partial]


def add_up(partials: Iterable[Partial]) -> Partial:
    total = Partial()
    for partial in partials:
        total.parts += partial.parts
        total.sums = _accumulate(total.sums, partial.sums)
    return total


def summed(part: _T) -> _T:
    """One block's sums in the form that `add_up` gives them."""
    return _accumulate(None, part)


def _accumulate(total: Any, part: Any) -> Any:
    """Add ``part`` into ``total``, whose arrays are reused. None stands for zero."""
    if part is None:
        return total
    if isinstance(part, Additive):
        return type(part)(**_accumulate(total and vars(total), vars(part)))
    if isinstance(part, dict):
        total = total or {}
        return total | {key: _accumulate(total.get(key), value) for key, value in part.items()}
    if isinstance(part, Scattered):
        total = np.zeros((part.n_rows, part.values.shape[1])) if total is None else total
        total[part.rows] += part.values
        return total
    if total is None:
        return np.array(part, np.float64) if isinstance(part, np.ndarray) else part
    total += part
    return total


class Sample(Protocol):
    def run(self, function: Callable[..., _T], *arguments: Any) -> _T:
        """Call ``function(local_source, rows, *arguments)`` wherever the sample's rows are."""


class Source(Protocol):
    def reduce(self, task: Task, items: Items, advance: Callable[[int], None]) -> Partial:
        """Apply the task to every block of the items, telling ``advance`` how many are done."""

    def sample(self, items: Items) -> Sample:
        """Hold on to some rows, for the stages that need only a sample."""


@dataclass(frozen=True)
class LocalSource:
    """Matrices in memory or mapped from disk, run by threads."""

    matrices: Mapping[str, Matrix]
    block_size: int
    n_threads: int
    first_row: int = 0  # Where these rows begin in the user's matrix, for messages.

    def read(self, name: str, rows: Array) -> Matrix:
        return read_rows(name, self.matrices[name], rows, self.first_row)

    def read_in_order(self, name: str, rows: Array) -> Matrix:
        """Like `read`, for distinct rows in any order."""
        ascending = np.sort(rows)
        return self.read(name, ascending)[np.searchsorted(ascending, rows)]

    def read_block(self, items: Items) -> dict[str, Matrix]:
        """Each modality's rows, for those of the items that have it. The others are not read."""
        return {name: self.read(name, items.rows[items.having(name)]) for name in self.matrices}

    def blocks(self, n_rows: int) -> list[slice]:
        widths = (m.shape[1] for m in self.matrices.values() if isinstance(m, np.ndarray))
        return spans(n_rows, min(self.block_size, max(_BLOCK_VALUES // max(widths, default=1), 1)))

    def map(
        self, task: Callable[[dict[str, Matrix], Items], _T], items: Items
    ) -> Iterable[tuple[slice, _T]]:
        def run(span: slice) -> tuple[slice, _T]:
            block = items[span]
            return span, task(self.read_block(block), block)

        from a2lh._base.threads import parallel_map  # Serving would pay for importing it.

        blocks = self.blocks(len(items))
        return map(run, blocks) if len(blocks) == 1 else parallel_map(run, blocks, self.n_threads)

    def reduce(self, task: Task, items: Items, advance: Callable[[int], None]) -> Partial:
        def partials() -> Iterable[Partial]:
            for span, partial in self.map(task, items):
                yield partial
                advance(span.stop - span.start)

        return add_up(partials())

    def sample(self, items: Items) -> Sample:
        return _LocalSample(self, items.rows)


@dataclass(frozen=True)
class _LocalSample:
    source: LocalSource
    rows: Array

    def run(self, function: Callable[..., _T], *arguments: Any) -> _T:
        return function(self.source, self.rows, *arguments)
