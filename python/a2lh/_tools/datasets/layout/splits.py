"""Splits that are given as masks, as row numbers or as a column of words."""

from collections.abc import Sequence

import numpy as np

from a2lh._base.for_tools import Array, listing
from a2lh._tools.datasets import names
from a2lh._tools.datasets.dataset import Finding, Role
from a2lh._tools.datasets.layout.roles import PARTS, Family, marks_split
from a2lh._tools.datasets.variables import Variable

Marker = tuple[str, Variable]  # With the split that its name says.


def find_markers(families: Sequence[Family]) -> list[Marker]:
    return [marker for f in families if marks_split(f) for marker in f.members.items()]


def has_row_for_each_item(variable: Variable) -> bool:
    """A mask or a column of words, as opposed to a list of rows."""
    return not variable.is_numeric or bool(
        ((variable.vector() == 0) | (variable.vector() == 1)).all()
    )


def marked_splits(
    markers: Sequence[Marker], n_items: int
) -> tuple[dict[str, Array], dict[Variable, Finding]]:
    """The rows of each split, and a note on each variable that was used."""
    splits: dict[str, Array] = {}
    notes = {}
    # MATLAB counts from 1. A file that lists a row 0 was written by something else.
    listed = [v.vector() for _, v in markers if v.is_numeric and v.vector().max() > 1]
    for part, variable in markers:
        values = variable.vector()
        note = Finding(Role.SPLIT, "the split")
        if len(values) == n_items and not variable.is_numeric:
            words = [
                str(np.ravel(v)[0]).casefold() if v is not None and np.size(v) else ""
                for v in values
            ]
            meanings = np.array([names.SPLIT_OF.get(word, "") for word in words])
            found = {name: np.flatnonzero(meanings == name) for name in PARTS}
            others = sorted({w for w in words if names.SPLIT_OF.get(w) not in PARTS})
            if others:
                text = f"the split, which leaves out the items marked {listing(others)}"
                note = Finding(Role.SPLIT, text, notable=True)
        elif part == "all" or not variable.is_numeric:
            continue
        elif len(values) == n_items and has_row_for_each_item(variable):
            found = {part: np.flatnonzero(values)}
        else:
            from_one = variable.from_matlab or any(other.max() == n_items for other in listed)
            rows = values.astype(np.int64) - (from_one and all(other.min() > 0 for other in listed))
            if (values % 1).any() or rows.min() < 0 or rows.max() >= n_items:
                if part not in PARTS:
                    continue
                raise ValueError(
                    f"{variable.name} lists rows that are not among the {n_items} items"
                )
            found = {part: rows}
        found = {name: rows for name, rows in found.items() if len(rows)}
        if found:
            splits |= found
            notes[variable] = note
    set_aside = splits.pop("validation", np.empty(0, np.int64))
    # One mask or list leaves the rest to the other part.
    if len(splits) == 1 and all(variable.is_numeric for variable in notes):
        [(name, rows)] = splits.items()
        rest = np.setdiff1d(np.arange(n_items), np.concatenate([rows, set_aside]))
        if len(rest):
            splits["train" if name == "query" else "query"] = rest
    return splits, notes if splits else {}
