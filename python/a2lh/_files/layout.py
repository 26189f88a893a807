"""How variables line up as items: rows or columns, joined on ids, and in which split."""

from collections import Counter
from collections.abc import Mapping, Sequence

import numpy as np
from scipy import sparse

from a2lh._base.checks import listing
from a2lh._base.types import Array, Matrix
from a2lh._files import names
from a2lh._files.roles import PARTS, Family, marks_split, unclear
from a2lh._files.variables import Variable

_SETTLE = "say items='rows' or 'columns' (--items)"


def possible_counts(family: Family, part: str, items: str | None) -> list[int]:
    """The numbers of items that a variable could hold, its rows first."""
    variable = family.members[part]
    shape = variable.shape
    if variable.from_table or len(shape) == 1:
        return [shape[0]]
    if items:
        return [shape[items == "columns"]]
    # What the splits of one modality have in common is its width.
    shapes = [member.shape for member in family.members.values() if len(member.shape) == 2]
    fixed = [len({other[axis] for other in shapes}) == 1 for axis in (0, 1)]
    return [shape[fixed[0]]] if fixed[0] != fixed[1] else list(dict.fromkeys(shape))


def count_items(
    labels: Family | None,
    features: Sequence[Family],
    part: str,
    items: str | None,
    variables: Sequence[Variable],
) -> int:
    """The size that the labels and the most features share."""
    present = [family for family in features if part in family.members]
    votes = Counter(n for family in present for n in possible_counts(family, part, items))
    if labels is None:
        options = list(votes)
    elif labels.members[part].is_vector:
        return max(labels.members[part].shape)
    else:
        options = possible_counts(labels, part, items)
    best = [n for n in options if votes[n] == max(votes[option] for option in options)]
    leader = (labels or present[0]).members[part]
    if len(best) == 1 or (
        set(best) == set(leader.shape) and (not leader.from_matlab or best[0] > best[1])
    ):
        return best[0]
    if labels is not None and votes[best[0]] == 0:
        return max(best)
    hint = (
        _SETTLE
        if set(best) == set(leader.shape)
        else "choose variables with features= (--features)"
    )
    raise unclear(f"there could be {' or '.join(map(str, best))} items: {hint}", variables)


def find_transposed(
    families: Sequence[Family],
    counts: Mapping[str, int],
    items: str | None,
    variables: Sequence[Variable],
) -> set[Variable]:
    """The variables whose items are columns. A square one goes the way of its fellows."""
    matrices = {
        family: [
            (v, counts[part])
            for part, v in family.members.items()
            if part in counts and len(v.shape) == 2 and not v.from_table
        ]
        for family in families
    }
    ways = {
        f: {v.shape[0] != n for v, n in members if v.shape[0] != v.shape[1]}
        for f, members in matrices.items()
    }
    usual = {way for family in families if not family.first.is_vector for way in ways[family]}
    transposed = set()
    for family, members in matrices.items():
        for variable, count in members:
            choices = {variable.shape[0] != count}
            if variable.shape[0] == variable.shape[1]:
                choices = {items == "columns"} if items else ways[family] or usual
                if (
                    len(choices) != 1
                    and variable.from_matlab
                    and (variable.value != variable.value.T).sum()
                ):
                    raise unclear(
                        f"{variable} could have its items as rows or as columns: {_SETTLE}",
                        variables,
                    )
            if choices == {True}:
                transposed.add(variable)
    return transposed


def as_rows(variable: Variable, transposed: set[Variable]) -> Matrix:
    value = variable.value.T if variable in transposed else variable.value
    return sparse.csr_array(value) if sparse.issparse(value) else value


def join_on_ids(members: Sequence[Variable], labels: Variable | None) -> Array | None:
    """Put every table in the order of the first, in place. Labels may cover only some items."""
    tables = [v for v in (*members, labels) if v is not None and v.ids is not None]
    if not tables:
        return None
    leader = next((v for v in tables if not v.ids_are_index and v is not labels), tables[0])
    assert leader.ids is not None
    wanted = leader.ids.astype(str)
    for table in tables:
        assert table.ids is not None
        own = table.ids.astype(str)
        if np.array_equal(own, wanted):
            continue
        row_of = {name: row for row, name in enumerate(own.tolist())}
        rows = np.array([row_of.get(name, -1) for name in wanted.tolist()])
        matched = (rows >= 0).all() and len(own) == len(wanted)
        if (
            not matched
            and len(own) == len(wanted)
            and (_only_counts(table) or _only_counts(leader))
        ):
            continue
        for variable, ids in ((table, own), (leader, wanted)):
            if twice := [name for name, times in Counter(ids.tolist()).items() if times > 1]:
                raise ValueError(
                    f"{variable.name} cannot be joined: it repeats the ids {listing(twice)}"
                )
        if not matched and (table is not labels or (rows < 0).all()):
            odd = sorted(set(own.tolist()) ^ set(wanted.tolist()))
            raise ValueError(f"{leader.name} and {table.name} do not share the ids {listing(odd)}")
        if any(member.ids is None for member in members):
            raise ValueError(
                f"{leader.name} and {table.name} list their ids in different orders, so it is "
                "unclear which order the variables without ids are in"
            )
        table.value = _take(table.value, rows)
    return None if _only_counts(leader) else leader.ids


def _only_counts(variable: Variable) -> bool:
    ids = variable.ids
    return (
        variable.ids_are_index
        and ids is not None
        and ids.dtype.kind == "i"
        and bool((np.diff(ids) == 1).all())
    )


def _take(values: Array, rows: Array) -> Array:
    """Rows by number; -1 gives a row without labels."""
    taken = values[rows]
    if (rows < 0).any():
        taken[rows < 0] = None if taken.dtype == object else np.nan if taken.shape[1] == 1 else 0
    return taken


def marked_splits(
    families: Sequence[Family], n_items: int
) -> tuple[dict[str, Array], list[Variable]]:
    """Splits that are given as masks, as row numbers or as a column of names; and their sources."""
    splits: dict[str, Array] = {}
    used = []
    markers = [(part, v) for f in families if marks_split(f) for part, v in f.members.items()]
    # MATLAB counts from 1. A file that lists a row 0 was written by something else.
    listed = [v.vector() for _, v in markers if v.is_numeric and v.vector().max() > 1]
    for part, variable in markers:
        values = variable.vector()
        if part == "all" and len(values) == n_items and not variable.is_numeric:
            words = [
                names.SPLIT_OF.get(str(np.ravel(v)[0]).casefold()) if np.size(v) else None
                for v in values
            ]
            found = {name: np.flatnonzero([word == name for word in words]) for name in PARTS}
        elif part not in PARTS or not variable.is_numeric:
            continue
        elif len(values) == n_items and np.isin(values, (0, 1)).all():
            found = {part: np.flatnonzero(values)}
        else:
            from_one = variable.from_matlab or any(other.max() == n_items for other in listed)
            rows = values.astype(np.int64) - (from_one and all(other.min() > 0 for other in listed))
            if (values % 1).any() or rows.min() < 0 or rows.max() >= n_items:
                raise ValueError(
                    f"{variable.name} lists rows that are not among the {n_items} items"
                )
            found = {part: rows}
        if found := {name: rows for name, rows in found.items() if len(rows)}:
            splits |= found
            used.append(variable)
    if (
        len(splits) == 1 and used[0].is_numeric
    ):  # A mask or a list leaves the rest to the other part.
        [(name, rows)] = splits.items()
        if len(rest := np.setdiff1d(np.arange(n_items), rows)):
            splits["train" if name == "query" else "query"] = rest
    return splits, used
