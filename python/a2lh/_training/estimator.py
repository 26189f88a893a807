"""The public face of the model."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.exceptions import NotFittedError

from a2lh._base import container
from a2lh._base.checks import check_integer, listing
from a2lh._base.container import Contents
from a2lh._base.machine import resolve_threads
from a2lh._base.pickles import public
from a2lh._base.types import Array, Codes, PathLike
from a2lh._data.codes import unpack_bits
from a2lh._encoder.batches import check_query
from a2lh._encoder.encoder import Encoder
from a2lh._metrics import mean_average_precision
from a2lh._training.config import check_parameters, warn_of_unused
from a2lh._training.incremental import add_modality, learn_more
from a2lh._training.inputs import TrainingData, labels_for
from a2lh._training.model import FittedModel
from a2lh._training.pipeline import fit_model

Present = Mapping[str, ArrayLike] | None


@public()
class A2LH(TransformerMixin, BaseEstimator):
    """Learns binary codes under which related items are near each other, across modalities.

    With more classes than bits, more than 256, or at least 16 of under five items each on average,
    each class's code follows its items' features, so that classes that are alike get near codes.
    That takes the place of the paper's step one, and its settings then do nothing. Up to 128
    classes, items with several labels are left to step one.

    Parameters
    ----------
    n_bits : int, default=64
        The length of the codes. Longer codes rank better, and take more memory and time.
    content : float from 0 to 1, default=0
        How much of a code's meaning comes from the item's features, and not from its labels.
        At 0, items with the same labels get the same code, as in the paper. Use 0.5 for search:
        the first hits then resemble the query, and have its class too. At 1, no labels are needed,
        and a lone modality gets codes that keep each row's nearest neighbours by cosine; or by
        distance, if it has fewer than four columns or ``scaling="none"``.
        Above 0, the paper's step one is not run. So ``alpha``, ``beta``, ``eta``, ``zeta``,
        ``penalty`` and ``tol`` then do nothing, and a warning says so if one is set.
    n_anchors : int, default=2500
        The number of RBF features of each modality. With fewer items, each item is an anchor.
        The time to encode grows in proportion, and the time to fit with the square. A modality
        gets no anchors where held-out rows favour a linear map of its features.
    refine : bool, default=True
        Improve the hash functions by gradient ascent on a ranking objective. The result is kept
        only if it ranks better on training items that were set aside.
    random_state : int or numpy.random.Generator, optional
        Seeds the choice of anchors and the rotations. The same seed gives the same codes; with
        content, only for the same ``block_size`` and Dask chunks.
    n_threads : int, optional
        The most threads to use, the BLAS's included. The default is one per core.
    scaling : {"auto", "none", "unit", "standard", "root", "root-unit"} or dict, default="auto"
        What is done to a row before the kernel: nothing, unit length, unit variance per column,
        a square root, or a square root and then unit length.
    kernel_width : "auto", float or dict, default="auto"
        The width ρ of the RBF kernel, as a multiple of the typical distance between two items.
        A modality with a given width always has anchors.
    ridge : "auto", float or dict, default="auto"
        The penalty ω on the hash functions' weights. This and the two parameters above take one
        value, or a dict by modality. "auto" chooses by held-out training items.
    alpha : float, default=0.01
        The paper's α, which ties the codes to the common space of the modalities.
    beta : float, default=10
        The paper's β, which ties the codes to the embedding of the labels.
    eta : float, default=0.001
        The paper's η, a penalty on the size of the common space and of the label embedding.
    zeta : float, default=2
        The paper's ζ. Larger values weigh the modalities more evenly, and 0 weighs them equally.
    penalty : float, default=0.0001
        The paper's λ, the penalty of the augmented Lagrangian. It matters only with ``full_size``.
    full_size : bool, default=False
        Use the published common space, which has one row per anchor. It scores the same as the
        default, which has one row per bit, and takes much longer.
    variant : {None, "K", "M", "B"}, default=None
        One of the paper's ablations: no kernel, no label embedding, or relaxed codes.
    max_iter : int, default=10
        The most iterations of the paper's step one. With content, the rounds of the rotation.
    tol : float, default=0.0001
        Step one stops when its objective changes by less than this share.
    block_size : int, default=5000
        The number of rows that a thread reads at a time while learning. It bounds the memory.

    Attributes
    ----------
    codes_ : uint64 array of shape (n_items, ceil(n_bits / 64))
        The codes of the items in the latest call to `fit` or `partial_fit`.
    encoder_ : Encoder
        The part of the model that encodes, for a service that needs no more.
    space_id_ : str
        Names the space of the codes. `fit` starts a new one; `partial_fit` and `add_modality`
        stay in it. Only codes from the same space can be compared.
    classes_ : array of shape (n_classes,)
        The ids or names of the classes. Those that `partial_fit` met are at the end.
    modalities_ : tuple of str
        The names of the modalities.
    modality_weights_ : dict of str to float
        The paper's weight μ of each modality, or its say in codes that follow the features. With
        content, they are equal.
    objective_ : array of shape (n_iter_,)
        The objective of step one after each iteration. With content, the rotation's error; for a
        lone modality without labels, the share of neighbours that is missed after each choice.
    n_iter_ : int
        The number of those iterations.
    scaling_, kernel_width_, ridge_ : dict
        Each modality's settings, given or chosen. The width is None for a linear map, and the
        ridge is 0 for a lone modality without labels, which needs no regression.
    refined_ : bool
        Whether the refinement was kept.
    n_features_in_ : int
        The number of features of all modalities together.

    References
    ----------
    Yitian Long, "Adaptive Asymmetric Label-guided Hashing for Multimedia Search".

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
        content: float = 0.0,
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
        self.content = content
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

        The paper gives no scaling, width or ridge, so those are chosen as usual. Nor does it give a
        start, so this uses ours: a rotation of the labels. It departs from the paper where classes
        outnumber bits. It then holds R and B fixed, at that start or at a random code for each
        class, if the paper's updates would rank the training items worse.

        Parameters
        ----------
        n_bits, variant
            These are as in `A2LH`.
        **overrides
            Any other parameters of `A2LH`.
        """
        return cls(n_bits, **{"refine": False, "full_size": True, "variant": variant, **overrides})

    def fit(self, X: Any, y: Any = None, *, present: Present = None) -> Self:
        """Learn the codes and the hash functions.

        Parameters
        ----------
        X : mapping of modality names to matrices of shape (n_items, n_features), or one matrix
            Dense, SciPy sparse, memory-mapped, data frames or Dask arrays.
        y : labels of n_items items
            Class ids, class names, lists of either, or an indicator matrix of 0/1 or ±1.
            Items without labels are encoded, but learned from only if there is content.
            With ``content=1``, y is not needed.
        present : mapping of modality names to boolean arrays of shape (n_items,), optional
            Which items have each modality. The rows of the others are ignored, and may hold NaN.
        """
        data = TrainingData.check(X, y, present)
        config = check_parameters(self.get_params(), data.matrices)
        if y is None and config.features.content < 1:
            raise ValueError(
                "A2LH requires y to be passed, but the target y is None: "
                "give labels, or learn without them with `content=1`"
            )
        warn_of_unused(self.get_params(), A2LH().get_params())
        return self._adopt(fit_model(config, data))

    def partial_fit(self, X: Any, y: Any = None, *, present: Present = None) -> Self:
        """Learn from further items, which may have new classes. Earlier codes stay valid.

        On a model that is not fitted, this is `fit`. That first call fixes the anchors and the
        settings, so give it a few thousand varied items. If it has many classes, or small ones,
        later ones' codes follow their features too. A linear map of sparse rows learns new columns.

        A later call costs the same however many came before, except with such a map: it solves for
        all its columns, on its latest rows, up to four million entries. A call changes nothing if
        it is refused. `codes_` then holds this call's items.

        Parameters
        ----------
        X, y, present
            These are as in `fit`. X may leave out some of the modalities.

        Examples
        --------
        >>> from sklearn.datasets import load_digits
        >>> pixels, digit = load_digits(return_X_y=True)
        >>> model = A2LH(n_anchors=200).fit(pixels[digit < 9], digit[digit < 9])
        >>> model.partial_fit(pixels[digit == 9], digit[digit == 9]).classes_.tolist()
        [0, 1, 2, 3, 4, 5, 6, 7, 8, 9]
        """
        if not self.__sklearn_is_fitted__():
            return self.fit(X, y, present=present)
        self._require_fitted_structure()
        block_size = check_integer("block_size", self.block_size, 1)
        n_threads = resolve_threads(self.n_threads)
        return self._adopt(learn_more(self._fitted, X, y, present, block_size, n_threads))

    def add_modality(self, name: str, X: Any, codes: ArrayLike) -> Self:
        """Learn to encode a new kind of input into the same space of codes.

        The other modalities do not change, so nothing has to be encoded again.

        Parameters
        ----------
        name : str
            The name of the new modality.
        X : matrix of shape (n_items, n_features)
            The new features of some items. A few thousand varied items are enough.
        codes : uint64 array of shape (n_items, ceil(n_bits / 64))
            The codes that the same items have now, such as ``index[ids]``.

        Examples
        --------
        >>> from sklearn.datasets import load_digits
        >>> pixels, digit = load_digits(return_X_y=True)
        >>> model = A2LH(n_anchors=200).fit({"upper": pixels[:, :32]}, digit)
        >>> model.add_modality("lower", pixels[:, 32:], model.codes_).modalities_
        ('upper', 'lower')
        """
        fitted = self._require_fitted()
        if name in self.modalities_:
            raise ValueError(
                f"the model already has the modalities {listing(self.modalities_)}: "
                "give the new one another name"
            )
        data = TrainingData.check({name: X}, None)
        parameters = self.get_params() | {"n_bits": fitted.functions.n_bits, "full_size": False}
        for setting in ("scaling", "kernel_width", "ridge"):
            if isinstance(parameters[setting], Mapping):
                parameters[setting] = parameters[setting].get(name, "auto")
        config = check_parameters(parameters, data.matrices)
        if self.full_size:
            config = config.with_anchors()
        return self._adopt(add_modality(fitted, config, data, codes))

    def encode(
        self,
        X: Any = None,
        labels: Any = None,
        *,
        present: Present = None,
        out: Codes | None = None,
    ) -> Codes:
        """Compute packed codes. A row's code does not depend on the rest of its batch.

        Parameters
        ----------
        X : mapping of some modality names to matrices, or one matrix
            Several modalities are fused into one code. Dask arrays give a lazy Dask array.
        labels : labels, optional
            An item with labels is encoded as a training item with those labels would be. The
            others are encoded from X, which can be left out if every item has labels.
        present : mapping of modality names to boolean arrays of shape (n_items,), optional
            Which items have each modality. The rows of the others are ignored, and may hold NaN.
        out : uint64 array of shape (n_items, ceil(n_bits / 64)), optional
            Where to write the codes, such as a memory-mapped file.

        Returns
        -------
        codes : uint64 array of shape (n_items, ceil(n_bits / 64))
        """
        self._require_fitted()
        return self.encoder_.encode(X, labels, present=present, out=out, n_threads=self.n_threads)

    def project(
        self, X: Any = None, labels: Any = None, *, present: Present = None
    ) -> NDArray[np.float32]:
        """Compute the real values whose signs are the codes, of shape (n_items, n_bits).

        Parameters
        ----------
        X, labels, present
            These are as in `encode`.
        """
        self._require_fitted()
        return self.encoder_.project(X, labels, present=present, n_threads=self.n_threads)

    def transform(self, X: Any) -> NDArray[np.float32]:
        """Compute the codes as ±1, of shape (n_items, n_bits), for the next step of a pipeline.

        Parameters
        ----------
        X
            This is as in `encode`.
        """
        n_bits = self._require_fitted().functions.n_bits
        return unpack_bits(self.encode(X), n_bits, signed=True).astype(np.float32)

    def get_feature_names_out(self, input_features: Any = None) -> Array:
        """Name the columns of `transform`.

        Parameters
        ----------
        input_features : optional
            This is ignored. Pipelines pass it.
        """
        return np.array([f"bit{j}" for j in range(self._require_fitted().functions.n_bits)], object)

    def score(self, X: Any, y: Any) -> float:
        """Compute the mAP among items that the model has not seen, from their features alone.

        A fixed half of the rows search the other half. The result is the mean over every ordered
        pair of different modalities, or within the modality if there is only one. A query whose
        class is not in the other half counts as 0, so give several items of each class.

        Parameters
        ----------
        X, y
            The new items and their labels, as in `fit`.
        """
        matrices, _ = check_query(self._require_fitted().functions, X, None)
        labels = labels_for(matrices, y)
        order = np.random.default_rng(0).permutation(len(labels))
        queries, items = np.array_split(order, 2)
        codes = [np.asarray(self.encode({name: matrix})) for name, matrix in matrices.items()]
        pairs = [(a, b) for a in codes for b in codes if a is not b or len(codes) == 1]
        relevance = labels[queries], labels[items]
        scores = [
            mean_average_precision(a[queries], b[items], *relevance, n_threads=self.n_threads)
            for a, b in pairs
        ]
        return float(np.mean(scores))

    def save(self, path: PathLike) -> None:
        """Write the model to one file, without pickle. It can go on learning after `load`.

        Parameters
        ----------
        path : path
            A file that is already there is replaced in one step.
        """
        container.save(path, model_to_contents(self))

    @classmethod
    def load(cls, path: PathLike) -> Self:
        """Open a saved model.

        Parameters
        ----------
        path : path
            A file from `save`.
        """
        return container.load(
            path,
            "model",
            lambda c: cls(**c.meta["parameters"])._adopt(FittedModel.from_contents(c)),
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
        data = self.__dict__.pop("_file", None)
        if data:
            self._adopt(container.loads(data, "model", FittedModel.from_contents))

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_fitted")

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.target_tags.required = self.content != 1
        tags.transformer_tags.preserves_dtype = ["float32"]
        return tags

    def _adopt(self, fitted: FittedModel) -> Self:
        functions = fitted.functions
        reports = fitted.reports
        self._fitted = fitted
        self.encoder_ = Encoder(functions)
        self.space_id_ = functions.space_id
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

    def _require_fitted_structure(self) -> None:
        functions = self._fitted.functions
        if (self.n_bits, bool(self.content)) != (functions.n_bits, functions.has_content):
            raise ValueError("n_bits or content has changed since the fit: call fit to start anew")

    def _require_fitted(self) -> FittedModel:
        if not self.__sklearn_is_fitted__():
            raise NotFittedError("this A2LH model is not fitted yet: call fit(X, y) first")
        return self._fitted


# What follows is for the package's other layers, which must not reach into the estimator.


def fitted_model(model: A2LH) -> FittedModel:
    return model._require_fitted()


def fit_with_anchors(model: A2LH, X: Any, y: Any, present: Present) -> None:
    data = TrainingData.check(X, y, present)
    config = check_parameters(model.get_params(), data.matrices)
    model._adopt(fit_model(config.with_anchors(), data))


def record_ids(model: A2LH, ids: Array | None, names: Array | None) -> None:
    """Keep the training items' ids with the model, so that an index of `codes_` can use them."""
    model._adopt(replace(model._require_fitted(), ids=ids, names=names))


def model_to_contents(model: A2LH) -> Contents:
    return model._require_fitted().to_contents(model.get_params())


def model_from_contents(contents: Contents) -> A2LH:
    return A2LH(**contents.meta["parameters"])._adopt(FittedModel.from_contents(contents))
