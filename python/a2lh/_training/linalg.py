"""Factorisations and products. Nothing here forms an inverse."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import linalg, sparse
from sklearn.utils.extmath import randomized_svd

from a2lh._base.spans import spans
from a2lh._base.threads import checkpoint, parallel_map
from a2lh._base.types import Array, Matrix, Sparse
from a2lh._data.matrices import Csr, is_sparse

# Past this order, work goes in panels: threads can share it, and Ctrl-C gets in between.
_PANEL = 640
_BREAKDOWN = (
    "the solver broke down: alpha, beta, eta, ridge or penalty is too extreme for this data"
)
_MOST_GRADIENT_STEPS = 50
_WIDEST_COVARIANCE = 2048  # Beyond this, a randomised SVD finds the leading axes sooner.


class Cholesky:
    """Factors a symmetric matrix that may be only semi-definite, with ``shift`` on its diagonal.

    Empty classes, twin classes and repeated anchors make the paper's matrices singular. The least
    further shift that lets the factorisation through picks the solution of least norm.
    """

    def __init__(self, matrix: Array | Callable[[], Array], shift: float = 0.0) -> None:
        """A function gives a new matrix each time, which spares a copy of a large one."""
        for jitter in 10.0 ** np.arange(-12, 3, 2):
            checkpoint()
            # It is symmetric, so transposing it is only a change to LAPACK's layout.
            shifted = (matrix() if callable(matrix) else matrix.copy()).T
            scale = float(np.trace(shifted)) / len(shifted) or 1.0
            shifted[np.diag_indices_from(shifted)] += shift + jitter * abs(scale)
            self.lower, failed = linalg.lapack.dpotrf(shifted, lower=1, overwrite_a=1)
            if not failed and np.isfinite(scale):
                return
        raise ValueError(_BREAKDOWN)

    def solve(self, right: Array) -> Array:
        """matrix⁻¹ · right"""
        solution = np.empty(right.shape)
        for columns in spans(right.shape[1], _PANEL):
            solution[:, columns] = linalg.lapack.dpotrs(self.lower, right[:, columns], lower=1)[0]
        return solution

    def divide(self, left: Array) -> Array:
        """left · matrix⁻¹"""
        return self.solve(left.T).T


def whiten_rows(rows: Array, lower: Array) -> Array:
    """rows · lower⁻ᵀ, in place. In panels, most of the work is products, which release the GIL."""
    solve = linalg.get_blas_funcs("trsm", (rows,))
    for panel in spans(len(lower), 256):
        if panel.start:
            rows[:, panel] -= rows[:, : panel.start] @ lower[panel, : panel.start].T
        rows[:, panel] = solve(1, lower[panel, panel], rows[:, panel].T, lower=1, overwrite_b=1).T
    return rows


def product(left: Array, right: Array, n_threads: int) -> Array:
    out = np.empty((len(left), right.shape[1]))
    panels = spans(len(left), _PANEL)
    list(parallel_map(lambda rows: np.matmul(left[rows], right, out=out[rows]), panels, n_threads))
    return out


def nearest_orthonormal(matrix: Array) -> Array:
    """The orthonormal V that maximises tr(matrix · Vᵀ): PQᵀ, where PΣQᵀ is the matrix's SVD."""
    if not np.isfinite(matrix).all():
        raise ValueError(_BREAKDOWN)
    if min(matrix.shape) > _PANEL and matrix.shape[0] >= matrix.shape[1]:
        return _nearest_orthonormal_by_eigenvectors(matrix)
    try:
        left, _, right = linalg.svd(matrix, full_matrices=False)
    except linalg.LinAlgError:
        left, _, right = linalg.svd(matrix, full_matrices=False, lapack_driver="gesvd")
    return left @ right


def _nearest_orthonormal_by_eigenvectors(matrix: Array) -> Array:
    """Faster than the SVD, and through NumPy, whose LAPACK calls release the GIL.

    The result is orthonormal to rounding. Squaring the matrix loses the directions whose singular
    values are below 10⁻⁸ of the largest; they add no more than that to the trace.
    """
    checkpoint()
    right = np.linalg.eigh(matrix.T @ matrix)[1][:, ::-1].copy()
    checkpoint()
    left, triangle = np.linalg.qr(matrix @ right)
    return (left * np.where(np.diag(triangle) < 0, -1.0, 1.0)) @ right.T


def random_orthonormal(shape: tuple[int, int], rng: np.random.Generator) -> Array:
    return nearest_orthonormal(rng.standard_normal(shape))


def sign(values: Array) -> Array:
    return (values > 0) * 2.0 - 1.0


def itq(data: Any, n_bits: int, n_steps: int, rng: np.random.Generator) -> tuple[Array, Array]:
    """Iterative quantisation (Gong and Lazebnik, 2011), from a random start.

    It gives the rotation that takes the rows of a matrix or a linear operator near to the corners
    of the cube, and each step's mean squared error, which holds for values of the typical size 1.
    """
    rotation = random_orthonormal((data.shape[1], n_bits), rng)
    errors = np.empty(n_steps)
    for step in range(n_steps):
        checkpoint()
        pull = data.T @ sign(data @ rotation)
        rotation = nearest_orthonormal(pull)
        errors[step] = 2 - 2 * np.vdot(pull, rotation) / (data.shape[0] * n_bits)
    return rotation, errors


def squared_lengths(rows: Matrix) -> Array:
    if not is_sparse(rows):
        return np.einsum("ij,ij->i", rows, rows)
    return np.bincount(Csr.of(rows).entry_rows, rows.data**2, rows.shape[0]).astype(rows.dtype)


def root_mean_square(rows: Array) -> float:
    """The typical length of the rows; 1 if they are all zero, so that it can be divided by."""
    return float(np.sqrt(squared_lengths(rows).mean(dtype=np.float64))) or 1.0


def with_length(rows: Array, length: float) -> Array:
    """Each row scaled to this length. A row of zeros stays as it is."""
    lengths = np.sqrt(squared_lengths(rows))
    return rows * (length / np.maximum(lengths, 1e-30))[:, None]


def principal_axes(rows: Matrix, mean: Array, count: int) -> tuple[Array, Array]:
    """Up to ``count`` axes as columns, the leading one first, and the variance along each."""
    basis = None
    if is_sparse(rows) or rows.shape[1] > _WIDEST_COVARIANCE:
        # One more direction is found than is kept, since the rows are not centred yet.
        basis = randomized_svd(rows, min(count + 1, *rows.shape), n_iter=4, random_state=0)[2].T
    centred = rows - mean if basis is None else rows @ basis - mean @ basis
    variances, axes = np.linalg.eigh(centred.T @ centred / len(centred))
    leading = np.ascontiguousarray(axes[:, ::-1][:, :count])
    return leading if basis is None else basis @ leading, variances[::-1][:count]


def conjugate_gradients(
    times: Callable[[Array], Array], diagonal: Array, tolerance: float, n_steps: int, right: Array
) -> Array:
    """Solves for each column of ``right``, preconditioned by the matrix's diagonal, as a column.

    ``times`` multiplies by the matrix. It stops once every squared residual has fallen to the
    share ``tolerance``.
    """

    def dots(left: Array, right: Array) -> Array:
        return np.einsum("ij,ij->j", left, right)

    tiny = np.finfo(right.dtype).tiny
    residual = right.copy()
    solution = np.zeros_like(residual)
    direction = residual / diagonal
    error = first_error = dots(residual, direction)
    for _ in range(n_steps):
        if (error <= tolerance * first_error).all():
            break
        image = times(direction)
        curvature = dots(direction, image)
        step = np.divide(error, curvature, out=np.zeros_like(error), where=curvature > tiny)
        solution += step * direction
        image *= step
        residual -= image
        preconditioned = np.divide(residual, diagonal, out=image)
        before = error
        error = dots(residual, preconditioned)
        direction *= error / np.maximum(before, tiny)
        direction += preconditioned
    return solution


class SparseSolver:
    """Solves with a sparse Gram matrix by conjugate gradients, in time linear in its entries.

    They are preconditioned by the diagonal, so the Gram matrix of single labels takes one step.
    """

    def __init__(self, gram: Sparse) -> None:
        self._gram = sparse.csr_array(gram + 1e-6 * sparse.identity(gram.shape[0]))

    def solve(self, right: Array) -> Array:
        """gram⁻¹ · right"""
        diagonal = self._gram.diagonal()[:, None]
        right = np.asarray(right, np.float64)
        return conjugate_gradients(self._gram.dot, diagonal, 1e-10, _MOST_GRADIENT_STEPS, right)

    def divide(self, left: Array) -> Array:
        """left · gram⁻¹"""
        return self.solve(left.T).T
