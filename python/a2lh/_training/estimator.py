"""The public face of the model."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.exceptions import NotFittedError

from a2lh._base import container
from a2lh._base.container import Contents
from a2lh._base.public import public
from a2lh._base.types import Array, Codes, PathLike
from a2lh._data.codes import unpack_bits
from a2lh._encoder.encoder import Encoder
from a2lh._encoder.inputs import check_query
from a2lh._metrics.ranking import mean_average_precision
from a2lh._training import storage
from a2lh._training.config import check_parameters
from a2lh._training.inputs import TrainingData, labels_for
from a2lh._training.model import FittedModel
from a2lh._training.pipeline import fit_model, fit_sharing_features


@public()
class A2LH(TransformerMixin, BaseEstimator):
    """Learns binary codes under which items that share a label are near, across modalities.

    Parameters
    ----------
    n_bits : int
        The length of the codes.
    n_anchors : int
        The size of the RBF features. With fewer labelled items, all of them are used.
    refine : bool
        Follow the paper's two steps with the ranking refinement, which is kept only if it does
        better on training rows that were set aside.
    random_state : int or numpy.random.Generator, optional
    n_threads : int, optional
        A bound on our threads and the BLAS's together. By default, every core.
    scaling : {"auto", "none", "unit", "standard", "root", "root-unit"} or dict
    kernel_width : "auto", float or dict
        ρ, as a multiple of the root-mean-square distance from items to anchors.
    ridge : "auto", float or dict
        ω. This and the two above take one value, or a dict by modality. "auto" chooses by
        leave-one-out error on the training rows.
    alpha, beta, eta, zeta, penalty : float
        The paper's α, β, η, ζ and λ. λ matters only with ``full_size``.
    full_size : bool
        Use the published q × n common space and augmented Lagrangian, not the thin common space
        and the exact V-step.
    variant : {None, "K", "M", "B"}
        The paper's ablations: no kernel, no label embedding, or relaxed codes.
    max_iter : int
    tol : float
        Step one stops when its objective changes by less than this share.
    block_size : int
        The rows that a thread reads at a time in `fit`.

    Attributes
    ----------
    codes_ : uint64 array of shape (n_items, ceil(n_bits / 64))
        The codes of the training items. Those without labels are encoded from their features.
    encoder_ : Encoder
        The part of the model that encodes, for a service that needs no more.
    classes_ : array of shape (n_classes,)
    modalities_ : tuple of str
    modality_weights_ : dict of str to float
        μ.
    objective_ : array of shape (n_iter_,)
        The objective of step one after each iteration.
    n_iter_ : int
    scaling_, kernel_width_, ridge_ : dict
        Each modality's settings, given or chosen.
    refined_ : bool
        Whether the refinement was kept.
    n_features_in_ : int
        The widths of all modalities together.

    Examples
    --------
    >>> from sklearn.datasets import load_digits
    >>> from a2lh import A2LH, HammingIndex
    >>> pixels, digit = load_digits(return_X_y=True)
    >>> halves = {"upper": pixels[1:, :32], "lower": pixels[1:, 32:]}
    >>> model = A2LH(n_bits=32, n_anchors=200, random_state=0).fit(halves, digit[1:])
    >>> index = HammingIndex(model.n_bits)
    >>> index.add(model.codes_)
    >>> distances, ids = index.search(model.encode({"upper": pixels[:1, :32]}), k=3)
    >>> int(digit[0]), digit[1:][ids].tolist()
    (0, [[0, 0, 0]])
    """

    def __init__(
        self,
        n_bits: int = 64,
        *,
        n_anchors: int = 2500,
        refine: bool = True,
        random_state: int | np.random.Generator | None = None,
        n_threads: int | None = None,
        scaling: str | Mapping[str, str] = "auto",
        kernel_width: str | float | Mapping[str, str | float] = "auto",
        ridge: str | float | Mapping[str, str | float] = "auto",
        alpha: float = 1e-2,
        beta: float = 10.0,
        eta: float = 1e-3,
        zeta: float = 2.0,
        penalty: float = 1e-4,
        full_size: bool = False,
        variant: str | None = None,
        max_iter: int = 10,
        tol: float = 1e-4,
        block_size: int = 5000,
    ) -> None:
        self.n_bits = n_bits
        self.n_anchors = n_anchors
        self.refine = refine
        self.random_state = random_state
        self.n_threads = n_threads
        self.scaling = scaling
        self.kernel_width = kernel_width
        self.ridge = ridge
        self.alpha = alpha
        self.beta = beta
        self.eta = eta
        self.zeta = zeta
        self.penalty = penalty
        self.full_size = full_size
        self.variant = variant
        self.max_iter = max_iter
        self.tol = tol
        self.block_size = block_size

    @classmethod
    def paper(cls, n_bits: int, variant: str | None = None, **overrides: Any) -> Self:
        """The published method and settings, at full size and without the refinement.

        The paper gives no scaling, width or ridge, so those are chosen as usual.
        """
        return cls(n_bits, **{"refine": False, "full_size": True, "variant": variant, **overrides})

    def fit(self, X: Any, y: Any) -> Self:
        """Learn the codes and the hash functions.

        Parameters
        ----------
        X : mapping of modality names to matrices of shape (n_items, n_features), or one matrix
            Dense, SciPy sparse, memory-mapped, data frames or Dask arrays.
        y : labels of n_items items
            Class ids, class names, lists of either, or an indicator matrix of 0/1 or ±1.
            Items without labels are encoded, but not learned from.
        """
        data = TrainingData.check(X, y)
        return self._adopt(fit_model(check_parameters(self.get_params(), data.matrices), data))

    def encode(self, X: Any = None, labels: Any = None, *, out: Codes | None = None) -> Codes:
        """Packed codes. A row's code does not depend on its batch.

        Parameters
        ----------
        X : mapping of some modality names to matrices
            Several modalities are fused into one code. Dask arrays give a lazy Dask array.
        labels : labels, optional
            An item with labels gets the code that training items with those labels have; the
            others are encoded from X, which can be left out if there are none.
        out : uint64 array of shape (n_items, ceil(n_bits / 64)), optional
            Where to write, such as a memory-mapped file.

        Returns
        -------
        uint64 array of shape (n_items, ceil(n_bits / 64))
        """
        self._require_fitted()
        return self.encoder_.encode(X, labels, out=out, n_threads=self.n_threads)

    def project(self, X: Any = None, labels: Any = None) -> NDArray[np.float32]:
        """The real values whose signs are the code, of shape (n_items, n_bits). See `encode`."""
        self._require_fitted()
        return self.encoder_.project(X, labels, n_threads=self.n_threads)

    def transform(self, X: Any) -> NDArray[np.float32]:
        """The codes as ±1, of shape (n_items, n_bits), for the next step of a pipeline."""
        n_bits = self._require_fitted().functions.n_bits
        return unpack_bits(self.encode(X), n_bits, signed=True).astype(np.float32)

    def get_feature_names_out(self, input_features: Any = None) -> Array:
        """The names of the columns of `transform`."""
        return np.array([f"bit{j}" for j in range(self._require_fitted().functions.n_bits)], object)

    def score(self, X: Any, y: Any) -> float:
        """The mAP among new items, all encoded from their features: the unseen protocol.

        A fixed half of the rows search the other half. The result is the mean over every ordered
        pair of different modalities, or within the modality if there is only one.
        """
        matrices, _ = check_query(self._require_fitted().functions, X, None)
        labels = labels_for(matrices, y)
        order = np.random.default_rng(0).permutation(len(labels))
        queries, items = np.array_split(order, 2)
        codes = [np.asarray(self.encode({name: matrix})) for name, matrix in matrices.items()]
        pairs = [(a, b) for a in codes for b in codes if a is not b or len(codes) == 1]
        query_labels, item_labels = labels[queries], labels[items]
        return float(
            np.mean(
                [
                    mean_average_precision(
                        a[queries], b[items], query_labels, item_labels, n_threads=self.n_threads
                    )
                    for a, b in pairs
                ]
            )
        )

    def save(self, path: PathLike) -> None:
        """Write one file, atomically and without pickle."""
        container.save(path, model_to_contents(self))

    @classmethod
    def load(cls, path: PathLike) -> Self:
        """Open a saved model."""
        return container.load(
            path, "model", lambda c: cls(**c.meta["parameters"])._adopt(storage.from_contents(c))
        )

    def __getstate__(self) -> dict[str, Any]:
        """A pickle holds the versioned file, so it outlives changes to the private classes."""
        state = {name: value for name, value in vars(self).items() if name != "_fitted"}
        if self.__sklearn_is_fitted__():
            del state["codes_"], state["encoder_"]
            state["_file"] = container.dumps(model_to_contents(self))
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        A2LH.__init__(self)
        self.__dict__.update(state)
        if data := self.__dict__.pop("_file", None):
            self._adopt(container.loads(data, "model", storage.from_contents))

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_fitted")

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.target_tags.required = True
        tags.transformer_tags.preserves_dtype = ["float32"]
        return tags

    def _adopt(self, fitted: FittedModel) -> Self:
        functions, reports = fitted.functions, fitted.reports
        self._fitted = fitted
        self.encoder_ = Encoder(functions)
        self.codes_ = fitted.codes
        self.classes_ = functions.classes
        self.modalities_ = tuple(functions.modalities)
        self.modality_weights_ = {name: r.weight for name, r in reports.items()}
        self.objective_ = fitted.objective
        self.n_iter_ = len(fitted.objective)
        self.scaling_ = {n: f.feature_map.scaling.kind for n, f in functions.modalities.items()}
        self.kernel_width_ = {name: r.kernel_width for name, r in reports.items()}
        self.ridge_ = {name: r.ridge for name, r in reports.items()}
        self.refined_ = fitted.refined
        self.n_features_in_ = sum(functions.widths.values())
        return self

    def _require_fitted(self) -> FittedModel:
        if not self.__sklearn_is_fitted__():
            raise NotFittedError("this A2LH model is not fitted yet: call fit(X, y) first")
        return self._fitted


# What follows is for the package's other layers, which must not reach into the estimator.


def fitted_model(model: A2LH) -> FittedModel:
    return model._require_fitted()


def record_ids(model: A2LH, ids: Array | None) -> None:
    """Keep the training items' ids with the model, so that an index of `codes_` can use them."""
    model._adopt(replace(model._require_fitted(), ids=ids))


def model_to_contents(model: A2LH) -> Contents:
    return storage.to_contents(model.get_params(), model._require_fitted())


def model_from_contents(contents: Contents) -> A2LH:
    return A2LH(**contents.meta["parameters"])._adopt(storage.from_contents(contents))


def fit_side_by_side(models: Sequence[A2LH], X: Any, y: Any) -> None:
    """Fit several models on the same data. Those with the same features prepare them once."""
    data = TrainingData.check(X, y)
    waiting = [(model, check_parameters(model.get_params(), data.matrices)) for model in models]
    while waiting:
        first = waiting[0][1]
        group = [pair for pair in waiting if pair[1].features == first.features]
        waiting = [pair for pair in waiting if pair[1].features != first.features]
        configs = [config for _, config in group]
        for (model, _), fitted in zip(group, fit_sharing_features(configs, data), strict=True):
            model._adopt(fitted)
