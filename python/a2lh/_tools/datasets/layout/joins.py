"""Tables that list the same items in different orders."""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from a2lh._base.for_tools import Array, listing, warn
from a2lh._data.for_tools import text_array
from a2lh._tools.datasets.variables import Variable


def as_texts(ids: Array) -> Array:
    return text_array([*map(str, ids.tolist())])


def rows_of(wanted: Array, among: Array) -> Array:
    """Where each wanted id is, or -1."""
    row_of = {name: row for row, name in enumerate(as_texts(among).tolist())}
    return np.array([row_of.get(name, -1) for name in as_texts(wanted).tolist()])


def join_on_ids(
    members: Sequence[Variable], labels: Variable | None, markers: Sequence[Variable]
) -> Array | None:
    """Put every table in the order of the first, in place.

    The labels, and those markers of the split that are words, may cover only some items. So
    may the features, where every modality has ids: the items are then those of all the tables.
    """
    tables = [v for v in (*members, labels) if v is not None and v.ids is not None]
    if not tables:
        return None
    leader = next((v for v in tables if not v.ids_are_index and v is not labels), tables[0])
    assert leader.ids is not None
    ids = _all_ids(leader, members)
    order = as_texts(ids)
    partial = [labels, *(v for v in markers if not v.is_numeric)]
    for table in tables + [v for v in markers if v.ids is not None]:
        assert table.ids is not None
        own = as_texts(table.ids)
        if np.array_equal(own, order):
            continue
        rows = rows_of(order, own)
        matched = (rows >= 0).all() and len(own) == len(order)
        if not matched and len(own) == len(order) and (_only_counts(table) or _only_counts(leader)):
            continue
        for variable, listed in ((table, own), (leader, order)):
            twice = [name for name, times in Counter(listed.tolist()).items() if times > 1]
            if twice:
                raise ValueError(
                    f"{variable.name} cannot be joined: it repeats the ids {listing(twice)}"
                )
        if not matched and table in members and (rows_of(own, order) >= 0).all():
            table.present = rows >= 0
            warn(
                f"{table.name} lacks {(rows < 0).sum():,} of the {len(rows):,} ids, such as "
                f"{listing(order[rows < 0].tolist(), 3)}; those items go without this modality"
            )
            table.value = np.where(table.present[:, None], table.value[rows], np.float32("nan"))
            continue
        if not matched and (table not in partial or (rows < 0).all()):
            odd = sorted(set(own.tolist()) ^ set(order.tolist()))
            raise ValueError(f"{leader.name} and {table.name} do not share the ids {listing(odd)}")
        if any(member.ids is None for member in members):
            raise ValueError(
                f"{leader.name} and {table.name} list their ids in different orders, so it is "
                "unclear which order the variables without ids are in"
            )
        table.value = _take(table.value, rows)
    return None if _only_counts(leader) else ids


def _all_ids(leader: Variable, members: Sequence[Variable]) -> Array:
    """The leader's ids, and then those that only other modalities have, if they overlap with it."""
    ids = np.asarray(leader.ids)
    for member in members:
        if member.ids is None or _only_counts(member) or _only_counts(leader):
            return np.asarray(leader.ids)
        if 0 < (is_new := rows_of(member.ids, ids) < 0).sum() < len(is_new):
            ids = np.concatenate([ids, member.ids[is_new]])
    return ids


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
