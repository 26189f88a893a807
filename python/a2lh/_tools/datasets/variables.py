"""The named values that a file holds, and the limits on them."""

from dataclasses import dataclass
from typing import Any

from scipy import sparse

from a2lh._base.for_tools import Array

MAX_NESTING = 16
MAX_VALUE_NESTING = 100  # Of the lists and objects within one cell.
MAX_VARIABLES = 10_000


@dataclass(eq=False)
class Variable:
    name: str
    value: Any = None  # A matrix or a vector; the vector's items may be lists of names.
    unusable: str | None = None  # Why there is no value.
    joins_tables: bool = False  # It is the column of ids on which its table is joined.
    cell: str | None = None  # The cell array that this is one view of.
    from_matlab: bool = False
    from_table: bool = False  # Then its items are certainly its rows.
    alone: bool = False  # It is all that its file holds, so the user surely means it to be used.
    columns: list[str] | None = None
    ids: Array | None = None
    ids_are_index: bool = False  # From an unnamed column, which may only count the rows.
    stated_labels: bool = False  # The user or the file said that these are the labels.
    keys: dict[str, frozenset[str]] | None = None  # Its table's columns that could be ids.
    present: Array | None = None  # Which items its table has, if a join found that it lacks some.
    ids_were_asked: bool = False  # From the column that the user named.

    @property
    def shape(self) -> tuple[int, ...]:
        return () if self.value is None else tuple(self.value.shape)

    @property
    def is_vector(self) -> bool:
        return len(self.shape) == 1 or (1 in self.shape and not self.from_table)

    @property
    def is_numeric(self) -> bool:
        return self.value is not None and self.value.dtype.kind in "biuf"

    def vector(self) -> Array:
        return (self.value.toarray() if sparse.issparse(self.value) else self.value).ravel()

    def __str__(self) -> str:
        return f"{self.name} ({' x '.join(map(str, self.shape))})" if self.shape else self.name


def wrap(name: str, value: Any, **facts: Any) -> Variable:
    """A variable, marked unusable unless it is a vector or matrix of numbers or text."""
    reason = None
    if value.dtype.kind not in "biufUSO" or value.dtype.names:
        reason = f"it holds {value.dtype}"
    elif value.ndim not in (1, 2) or 0 in value.shape:
        reason = f"it has the shape {value.shape}"
    return Variable(name, unusable=reason) if reason else Variable(name, value, **facts)
