"""Every accepted form of labels, as one sparse indicator matrix."""

import collections
import numbers
import unicodedata
from dataclasses import dataclass
from typing import Any

import numpy as np

from a2lh._base.checks import listing
from a2lh._base.errors import warn
from a2lh._base.extras import require_usual
from a2lh._base.types import Array, Sparse
from a2lh._data.matrices import Csr, as_csr, is_sparse
from a2lh._data.modalities import is_lazy

_ENOUGH_TO_TELL = 20
_COLLECTIONS = (list, tuple, set, frozenset, np.ndarray)


@dataclass(frozen=True)
class Labels:
    indicator: Csr  # Items by classes, sorted and all ones. A row may be empty.
    classes: Array
    named: bool = True  # False if the classes are only the numbers of an indicator's columns.

    def __len__(self) -> int:
        return self.indicator.shape[0]

    @property
    def matrix(self) -> Sparse:
        """The indicator matrix in SciPy's form."""
        return self.indicator.to_scipy()

    def __getitem__(self, rows: slice | Array) -> "Labels":
        return Labels(self.indicator[rows], self.classes, self.named)

    def aligned_to(self, classes: Array) -> Csr:
        """The indicator matrix with a column for each of ``classes``."""
        if not self.named:
            if len(self.classes) != len(classes):
                raise ValueError(
                    f"the label matrix has {len(self.classes)} columns, "
                    f"but there are {len(classes)} classes"
                )
            return self.indicator
        column_of = {_composed(name): column for column, name in enumerate(classes.tolist())}
        columns = np.array(
            [column_of.get(_composed(name), -1) for name in self.classes.tolist()], np.int64
        )
        rows = self.indicator.entry_rows
        used = self.indicator.indices
        unknown = self.classes[np.unique(used[columns[used] < 0])]
        if len(unknown):
            raise ValueError(
                f"unknown labels {listing(unknown.tolist())}; "
                f"the classes are {listing(classes.tolist())}"
            )
        return indicator(rows, columns[used], (len(self), len(classes)))


def indicator(rows: Array, columns: Array, shape: tuple[int, int]) -> Csr:
    """The matrix with a one at each given place, however often the place is given."""
    places = np.sort(rows.astype(np.int64) * shape[1] + columns)
    rows, columns = np.divmod(places[np.diff(places, prepend=-1) > 0], max(shape[1], 1))
    offsets = np.searchsorted(rows, np.arange(shape[0] + 1))
    return Csr(np.ones(len(rows), np.float32), columns, offsets, shape)


def parse_labels(y: Any, n_classes: int | None = None) -> Labels:
    """Read class ids, class names, lists of either, or an indicator matrix of 0/1 or ±1.

    None, NaN, a mask, an empty name and an empty list mark an item without labels. A known
    ``n_classes`` keeps lists of the ids 0 and 1 from being taken for an indicator of another width.
    """
    if isinstance(y, Labels):
        return y
    if is_lazy(y):
        y = y.compute()
    if is_sparse(y):
        return _from_indicator(y) if y.ndim == 2 else _from_vector(y.toarray())
    if isinstance(y, list | tuple):
        return _from_sequence(y, n_classes)
    if isinstance(y, np.ma.MaskedArray) and np.ma.is_masked(y):
        is_indicator = y.ndim == 2 and y.shape[1] > 1
        y = y.filled(0) if is_indicator else np.where(y.mask, np.array(None), y.data)
    array = np.asarray(y)
    if array.ndim == 0 and np.isscalar(y):
        raise ValueError(f"labels need one entry per item: for one item, write [{y!r}]")
    if array.ndim not in (1, 2):
        raise ValueError(f"y must be a vector or a matrix of labels, not of shape {array.shape}")
    if array.ndim == 2 and array.shape[1] == 1:
        array = array[:, 0]
    if array.dtype.kind == "c":
        raise ValueError("Complex data not supported: y must hold labels")
    if array.dtype.kind not in "biuf":
        labels = _from_sequence(array.tolist())
    else:
        labels = _from_vector(array) if array.ndim == 1 else _from_indicator(array)
    names = list(y.columns) if hasattr(type(y), "columns") else []
    for kind in (str, numbers.Integral):
        distinct = {name for name in names if isinstance(name, kind)}
        if (
            not labels.named
            and len(distinct) == len(labels.classes)
            and names != [*range(len(names))]
        ):
            return Labels(labels.indicator, np.array(names))
    return labels


def warn_of_odd_classes(labels: Labels) -> None:
    """Of classes that are probably one, and of labels that are probably ids."""
    spellings = collections.defaultdict(list)
    for name in labels.classes.tolist() if labels.classes.dtype.kind == "U" else ():
        spellings[" ".join(name.casefold().split())].append(name)
    alike = [tuple(names) for names in spellings.values() if len(names) > 1]
    if alike:
        warn(f"labels that differ only in case or spaces are separate classes: {listing(alike, 4)}")
    used = labels.indicator.indices
    if len(used) >= _ENOUGH_TO_TELL and np.bincount(used).max() == 1:
        warn("no two items share a label, so the labels look like ids and not like classes")


def _composed(name: Any) -> Any:
    """Unicode can spell an accent in two ways, and models of version 1 kept either."""
    # NumPy's strings drop the NUL characters that fixed-width exports leave at the end.
    return unicodedata.normalize("NFC", name).rstrip("\0") if isinstance(name, str) else name


def on_shared_classes(first: Labels, second: Labels) -> tuple[Sparse, Sparse]:
    """Two sets of labels, with the same columns."""
    require_usual("a measure that compares labels", "scipy")
    if first.named and second.named:
        classes = _sorted_classes({*first.classes.tolist(), *second.classes.tolist()})
    else:
        classes = second.classes if first.named else first.classes
    return first.aligned_to(classes).to_scipy(), second.aligned_to(classes).to_scipy()


def _from_vector(values: Array) -> Labels:
    rows = np.flatnonzero(values == values)
    present = values[rows]
    if values.dtype.kind == "f":
        if not (np.abs(present) < 2.0**63).all() or (present != np.round(present)).any():
            raise ValueError(
                "Unknown label type: y holds continuous values or infinity, not class ids"
            )
        present = present.astype(np.int64)
    classes, columns = np.unique(present, return_inverse=True)
    return Labels(indicator(rows, columns, (len(values), len(classes))), classes)


def _from_indicator(matrix: Any) -> Labels:
    if is_sparse(matrix):
        entries = as_csr("the label matrix", matrix).astype(np.float64).tocoo()
        entries.sum_duplicates()
        stored = entries.data != 0
        rows = entries.row[stored]
        columns = entries.col[stored]
        values = entries.data[stored]
    else:
        rows, columns = np.nonzero(matrix)
        values = matrix[rows, columns]
    odd = np.flatnonzero((values != 1) & (values != -1))
    if len(odd):
        raise ValueError(
            f"a label matrix must hold 0/1 or ±1, but row {rows[odd[0]]} has {values[odd[0]]}; "
            "pass class ids as a vector, or as lists"
        )
    present = values > 0
    built = indicator(rows[present], columns[present], matrix.shape)
    return Labels(built, np.arange(matrix.shape[1]), named=False)


def _from_sequence(items: list[Any] | tuple[Any, ...], n_classes: int | None = None) -> Labels:
    if _is_indicator(items) and (
        n_classes in (None, len(items[0])) or len({*items[0]}) < len(items[0])
    ):
        return _from_indicator(np.array(items, np.int8))
    rows = []
    names = []
    for row, item in enumerate(items):
        for name in item if isinstance(item, _COLLECTIONS) else (item,):
            clean = _clean_name(name, row)
            if clean is not None:
                rows.append(row)
                names.append(clean)
    classes = _sorted_classes(set(names))
    column_of = {name: column for column, name in enumerate(classes.tolist())}
    columns = np.array([column_of[name] for name in names], np.int64)
    return Labels(indicator(np.array(rows, np.int64), columns, (len(items), len(classes))), classes)


def _is_indicator(items: list[Any] | tuple[Any, ...]) -> bool:
    """Rows of one length, above one, that hold nothing but 0/1 or ±1."""
    if not items or not all(isinstance(item, list | tuple | np.ndarray) for item in items):
        return False
    return len(items[0]) > 1 and all(
        len(item) == len(items[0])
        and all(
            isinstance(value, numbers.Real | np.bool_) and value in (0, 1, -1) for value in item
        )
        for item in items
    )


def _clean_name(name: Any, row: int) -> str | int | None:
    if isinstance(name, bytes):
        name = name.decode()
    if isinstance(name, str):
        return _composed(name) or None
    if name is None or type(name).__name__ == "NAType" or (np.isscalar(name) and name != name):
        return None
    if isinstance(name, numbers.Real | np.bool_) and (
        isinstance(name, numbers.Integral) or float(name).is_integer()
    ):
        return int(name)  # type: ignore[arg-type]
    raise ValueError(f"Unknown label type: row {row} of y has {name!r}, not a class id or name")


def _sorted_classes(names: set[Any]) -> Array:
    if len({isinstance(name, str) for name in names}) > 1:
        raise ValueError(f"the labels mix names and numbers: {listing(sorted(names, key=str))}")
    if any(not isinstance(name, str) and not -(2**63) <= name < 2**63 for name in names):
        raise ValueError("a class id must fit in int64; pass longer ones as text")
    return np.array(sorted(names))
