"""`Encoder`, the public face of the serving half of a model."""

from collections.abc import Mapping
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from a2lh._base import container
from a2lh._base.atomic import atomic_write
from a2lh._base.checks import check_choice, listing
from a2lh._base.machine import resolve_threads
from a2lh._base.pickles import public
from a2lh._base.types import Array, Codes, Matrix, PathLike
from a2lh._data.codes import words_for
from a2lh._data.matrices import is_sparse
from a2lh._encoder import storage
from a2lh._encoder.hash_functions import BlockFunction, HashFunctions

_FEW_ROWS = 8  # These are never worth a second thread.


@public()
class Encoder:
    """Turns features into codes. It is the part of a fitted model that a service needs.

    Get one from `Encoder.load` or from `A2LH.encoder_`. It never changes, so any number of
    threads may share it.

    Examples
    --------
    >>> from sklearn.datasets import load_digits
    >>> from a2lh import A2LH, Encoder
    >>> pixels, digit = load_digits(return_X_y=True)
    >>> A2LH(n_anchors=100, refine=False).fit(pixels, digit).encoder_.save("digits.a2lh")
    >>> encoder = Encoder.load("digits.a2lh")
    >>> encoder.n_bits, encoder.encode(pixels[:3]).shape
    (64, (3, 1))
    """

    def __init__(self, functions: HashFunctions) -> None:
        self._functions = functions

    @classmethod
    def load(cls, path: PathLike) -> Self:
        """Open a saved encoder, or the serving half of any saved model.

        Parameters
        ----------
        path : path
            A file from `Encoder.save` or `A2LH.save`. A model's training data is not read.
        """
        return cls(storage.load(path))

    def save(self, path: PathLike) -> None:
        """Write a file that holds only what encoding needs.

        Parameters
        ----------
        path : path
            A file that is already there is replaced in one step.
        """
        container.save(path, storage.to_contents(self._functions))

    def to_onnx(self, path: PathLike, modality: str | None = None) -> None:
        """Write an ONNX graph that encodes one modality without Python. It needs ``a2lh[onnx]``.

        Its input ``features`` takes dense float32 rows. Its output ``values`` is what `project`
        gives, and is NaN for a row that is not finite. Its output ``code`` has the bits as uint8,
        as ``to_bytes(codes, n_bits, bit_order="big")`` gives them. A bit may differ from ours if
        its value is very near 0, and a warning says if the features need more digits than float32
        has. The metadata has the modality, n_bits, space_id and revision, and the columns if they
        had names.

        Parameters
        ----------
        path : path
            A file that is already there is replaced in one step.
        modality : str, optional
            Its name, which is needed if the model has several. One whose dense graph would pass
            ONNX's limit of 2 GiB is refused.
        """
        from a2lh._encoder.onnx_graph import to_onnx

        functions = self._functions.modalities
        if modality is None and len(functions) > 1:
            raise ValueError(f"say which of {listing(functions)} to export, with `modality=`")
        name = check_choice("modality", modality or next(iter(functions)), functions)
        facts = {"space_id": self.space_id, "revision": self.revision}
        with atomic_write(path) as file:
            file.write(to_onnx(functions[name], name, facts))

    @property
    def n_bits(self) -> int:
        """The length of the codes."""
        return self._functions.n_bits

    @property
    def space_id(self) -> str:
        """Names the space of the codes. Only codes from the same space can be compared."""
        return self._functions.space_id

    @property
    def revision(self) -> str:
        """Names the space, and then each `A2LH.partial_fit` that gave new classes their codes.

        This encoder has the class codes of any earlier one whose revision its own starts with.
        With ``content=1`` no class has a code, so the revision stays as it is.
        """
        return "+".join([self.space_id, *self._functions.history])

    @property
    def modalities(self) -> dict[str, int]:
        """The name of each modality, with its number of features."""
        return self._functions.widths

    def __repr__(self) -> str:
        return f"<Encoder from {self.modalities} to {self.n_bits} bits>"

    def encode(
        self,
        X: Any = None,
        labels: Any = None,
        *,
        present: Mapping[str, ArrayLike] | None = None,
        out: Codes | None = None,
        n_threads: int | None = None,
    ) -> Codes:
        """Compute packed codes. A row's code does not depend on the rest of its batch.

        Parameters
        ----------
        X : mapping of modality names to matrices of shape (n_items, n_features), or one matrix
            Several modalities are fused into one code. Dask arrays give a lazy Dask array.
        labels : labels, optional
            An item with labels is encoded as a training item with those labels would be. The
            others are encoded from X, which can be left out if every item has labels.
        present : mapping of modality names to boolean arrays of shape (n_items,), optional
            Which items have each modality. The rows of the others are ignored, and may hold NaN.
        out : uint64 array of shape (n_items, ceil(n_bits / 64)), optional
            Where to write the codes, such as a memory-mapped file.
        n_threads : int, optional
            The most threads to use. The default is one per core.

        Returns
        -------
        codes : uint64 array of shape (n_items, ceil(n_bits / 64))
        """
        columns = words_for(self.n_bits), np.uint64
        return self._apply(self._functions.encode, X, labels, present, columns, out, n_threads)

    def project(
        self,
        X: Any = None,
        labels: Any = None,
        *,
        present: Mapping[str, ArrayLike] | None = None,
        n_threads: int | None = None,
    ) -> NDArray[np.float32]:
        """Compute the real values whose signs are the bits of the codes.

        Parameters
        ----------
        X, labels, present, n_threads
            These are as in `encode`.

        Returns
        -------
        values : float32 array of shape (n_items, n_bits)
        """
        columns = self.n_bits, np.float32
        return self._apply(self._functions.project, X, labels, present, columns, None, n_threads)

    def __getstate__(self) -> dict[str, bytes]:
        return {"file": container.dumps(storage.to_contents(self._functions))}

    def __setstate__(self, state: dict[str, bytes]) -> None:
        self._functions = container.loads(state["file"], "encoder", storage.from_contents)

    def _apply(
        self,
        function: BlockFunction,
        X: Any,
        y: Any,
        present: Any,
        columns: tuple[int, type],
        out: Array | None,
        n_threads: int | None,
    ) -> Array:
        if y is None and present is None and out is None and (block := self._ready_block(X)):
            threads = 1 if n_threads is None else resolve_threads(n_threads)
            # Whatever the kernel refuses is refused again below, with a better message.
            try:
                return function(block, None, threads)
            except ValueError:
                pass
        # A service that only sends small calls should not wait for these imports.
        from a2lh._encoder.batches import apply_to_batch

        return apply_to_batch(self._functions, function, X, y, present, columns, out, n_threads)

    def _ready_block(self, X: Any) -> Mapping[str, Matrix] | None:
        """A few rows that the kernel can check by itself. Most of a query's time would go here."""
        modalities = self._functions.modalities
        if type(X) is not dict:
            X = dict.fromkeys(modalities, X) if len(modalities) == 1 else {}
        for name, rows in X.items():
            is_plain = type(rows) is np.ndarray or (is_sparse(rows) and rows.format == "csr")
            if not (is_plain and name in modalities and rows.dtype.kind in "biuf"):
                return None
            shape = rows.shape
            if len(shape) != 2 or shape[0] > _FEW_ROWS:
                return None
        return X if len(X) == 1 or len({rows.shape[0] for rows in X.values()}) == 1 else None


def classes_of(encoder: Encoder) -> Array:
    """This is for the package's other layers, which must not reach into the encoder."""
    return encoder._functions.classes


def anchor_counts(encoder: Encoder) -> list[int]:
    return [function.feature_map.size for function in encoder._functions.modalities.values()]
