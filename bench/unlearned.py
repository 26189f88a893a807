"""The codes that need no labels and no tuning, which every learned code has to beat."""

import numpy as np
from scipy import sparse
from sklearn.decomposition import PCA

from a2lh import pack_bits

_MOST_ROWS = 20_000


def hyperplanes(train, n_bits, seed):
    """Random hyperplanes through the mean. It returns the map from rows to their real values."""
    planes = np.random.default_rng(seed).standard_normal((train.shape[1], n_bits), np.float32)
    offsets = np.asarray(train.mean(axis=0)).ravel() @ planes
    return lambda rows: rows @ planes - offsets


def rotation(train, n_bits, seed):
    """Centring, and a random rotation of the leading principal components."""
    train = train[:: -(-train.shape[0] // _MOST_ROWS)]
    count = min(n_bits, *train.shape) - sparse.issparse(train) * (n_bits >= min(train.shape))
    pca = PCA(count, random_state=0).fit(train)
    turn = np.linalg.qr(np.random.default_rng(seed).standard_normal((n_bits, count)))[0]
    return lambda rows: pca.transform(rows) @ turn.T


def unlearned_codes(matrix, train, n_bits, seed):
    """The codes of every row by each of those two, which see only the rows ``train``."""
    return [pack_bits(fit(matrix[train], n_bits, seed)(matrix)) for fit in (hyperplanes, rotation)]


def unlearned_encoders(X, train, n_bits, seed=0):
    """Each of those two as a function like `A2LH.encode`, for one modality at a time."""

    def encoder(fit):
        maps = {name: fit(x[train], n_bits, seed + m) for m, (name, x) in enumerate(X.items())}
        return lambda given: pack_bits(sum(maps[name](rows) for name, rows in given.items()))

    return [encoder(fit) for fit in (hyperplanes, rotation)]
