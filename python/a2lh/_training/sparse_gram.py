"""The Gram matrix φφᵀ of wide sparse features. It is never formed: their rows stand for it."""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from a2lh import _core
from a2lh._base.container import Contents
from a2lh._base.threads import checkpoint, parallel_map
from a2lh._base.types import Array, Sparse
from a2lh._data.matrices import Csr, join
from a2lh._encoder.storage import read_sparse, sparse_arrays
from a2lh._training.linalg import conjugate_gradients, sign, squared_lengths

# A model keeps its latest rows, up to this many entries. That bounds its size, and the time of each
# `partial_fit`. Of earlier rows it keeps only the diagonal, which guards their weights less well.
MOST_ENTRIES = 4_000_000
_MOST_STEPS = 100
_ROUGH_STEPS = 15
_TOLERANCE = 1e-5  # Of the squared residual, as a share of the first.
_PROBES = 128  # These give each leverage to about 0.04.


@dataclass(frozen=True)
class SparseGram:
    """rowsᵀ · rows, and a diagonal for the items whose rows are no longer kept."""

    parts: tuple[Sparse, ...]  # The rows, in the order of their items.
    diagonal: Array | float = 0.0

    def __add__(self, other: "SparseGram") -> "SparseGram":
        return SparseGram(self.parts + other.parts, self.diagonal + other.diagonal)

    @property
    def rows(self) -> Sparse:
        return join([*self.parts])

    def widened(self, size: int) -> "SparseGram":
        """The same with further columns, which no item has had."""
        rows = self.rows
        wider = Csr(rows.data, rows.indices, rows.indptr, (rows.shape[0], size)).to_scipy()
        diagonal = np.zeros(size)
        diagonal[: rows.shape[1]] = self.diagonal
        return SparseGram((wider,), diagonal)

    def is_too_large(self) -> bool:
        return sum(part.nnz for part in self.parts) > MOST_ENTRIES

    def shortened(self, weights: Array) -> "SparseGram":
        """The same with its earliest rows moved to the diagonal.

        Columns that come together, as a word's pieces do, hold the weights more firmly than their
        diagonal says. So it is scaled to be as firm as the rows were along these weights.
        """
        rows = self.rows
        first_kept = np.searchsorted(rows.indptr, rows.nnz - MOST_ENTRIES)
        moved = rows[:first_kept]
        squares = _column_squares(moved)
        some = weights[:, : _core.GRAM_COLUMNS]
        by_rows = np.square(moved @ some).sum()
        by_diagonal = squares @ squared_lengths(some)
        firmness = max(by_rows / max(by_diagonal, 1e-300), 1.0)
        return SparseGram((rows[first_kept:],), self.diagonal + firmness * squares)

    def arrays(self) -> dict[str, Array]:
        rows = self.rows
        diagonal = self.diagonal + np.zeros(rows.shape[1])
        return sparse_arrays("row", rows) | {"diagonal": diagonal}

    @classmethod
    def from_contents(cls, contents: Contents, size: int) -> "SparseGram":
        rows = read_sparse(contents, "row", size)
        diagonal = contents.finite("diagonal", np.float64, size)
        if (diagonal < 0).any():
            raise ValueError("a sum of squares is negative")
        return cls((rows.to_scipy(),), diagonal)


def _column_squares(rows: Sparse) -> Array:
    return np.bincount(rows.indices, np.square(rows.data, dtype=np.float64), rows.shape[1])


class SparseGramSolver:
    """Solves with the centred Gram matrix plus ω, by conjugate gradients, as `Cholesky` does."""

    def __init__(
        self, gram: SparseGram, total: Array, n_items: int, omega: float, n_threads: int
    ) -> None:
        rows = gram.rows
        self._rows = Csr(
            rows.data, rows.indices.astype(np.int64), rows.indptr.astype(np.int64), rows.shape
        )
        self._omega = omega
        self._n_threads = n_threads
        shift = omega + gram.diagonal + np.zeros(len(total))
        self._shift = shift.astype(np.float32)[:, None]
        variances = np.maximum(_column_squares(rows) - total**2 / n_items, 0)
        self._diagonal = (variances + shift).astype(np.float32)[:, None]

        # The mean of the rows that are not kept is added, and the mean of all is taken out.
        n_moved = n_items - rows.shape[0]
        moved_total = total - np.bincount(rows.indices, rows.data, len(total))
        means = [moved_total / n_moved if n_moved else 0 * total, -total / n_items]
        self._means = np.stack(means, axis=1).astype(np.float32)
        self._totals = np.stack([moved_total, total]).astype(np.float32)

    def times(self, right: Array) -> Array:
        """matrix · right"""
        return self._by_panels(self._times_panel, right)

    def solve(self, right: Array, *, roughly: bool = False) -> Array:
        """matrix⁻¹ · right"""
        n_steps = _ROUGH_STEPS if roughly else _MOST_STEPS
        solve_panel = functools.partial(
            conjugate_gradients, self._times_panel, self._diagonal, _TOLERANCE, n_steps
        )
        return self._by_panels(solve_panel, right)

    def leverages(self, rows: Sparse, mean: Array) -> Array:
        """An estimate of φᵢᵀ · matrix⁻¹ · φᵢ for some of the rows, by Hutchinson's method."""
        probes = sign(np.random.default_rng(0).standard_normal((rows.shape[0], _PROBES)))
        right = rows.T @ probes - np.outer(mean, probes.sum(axis=0))
        solution = self.solve(right, roughly=True)
        images = rows @ solution - mean @ solution
        estimates = (images * probes).mean(axis=1)
        # A row that shares nothing with the others has the most.
        lengths = squared_lengths(sparse.csr_array(rows)) + mean @ mean
        return np.clip(estimates, 0, lengths / (lengths + self._omega))

    def _times_panel(self, panel: Array) -> Array:
        checkpoint()
        product = _core.gram_product(self._rows, panel)
        product += self._means @ (self._totals @ panel)
        product += self._shift * panel
        return product

    def _by_panels(self, function: Callable[[Array], Array], right: Array) -> Array:
        result = np.empty(right.shape)

        def fill(first: int) -> None:
            columns = slice(first, first + _core.GRAM_COLUMNS)
            count = right[:, columns].shape[1]
            panel = np.zeros((len(right), _core.GRAM_COLUMNS), np.float32)
            panel[:, :count] = right[:, columns]
            result[:, columns] = function(panel)[:, :count]

        firsts = range(0, right.shape[1], _core.GRAM_COLUMNS)
        for _ in parallel_map(fill, firsts, self._n_threads):
            checkpoint()
        return result
