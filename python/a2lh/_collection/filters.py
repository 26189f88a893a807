"""``where``: the records that meet conditions on their columns.

Every cell is a row of one indexed table, so column names and values are only ever parameters.
"""

import hashlib
import json
import operator
import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from sqlite3 import Connection
from typing import Any

import numpy as np

from a2lh._base.checks import listing
from a2lh._base.types import Ids
from a2lh._collection.entries import Roles, label_names
from a2lh._collection.tables import Row, as_number, plain

_COMPARISONS = {sign: f" AND value {sign} ?" for sign in (">=", ">", "<=", "<")}
_LONGEST_TEXT = 100  # Longer text is indexed by its start and a hash.
_MOMENT = re.compile(r"(\d{4}-\d\d-\d\d)[T ](\d\d:\d\d)(:\d\d\S*)?")
Conditions = dict[str, list[Any] | dict[str, Any]]  # By column: the values allowed, or the bounds.


def check_where(where: Any) -> Conditions:
    if not isinstance(where, Mapping) or not all(isinstance(column, str) for column in where):
        raise ValueError(f"where must be a dict from column names to conditions, not {where!r}")
    return {column: _check_condition(column, condition) for column, condition in where.items()}


def matching(connection: Connection, conditions: Conditions) -> Ids:
    """The slots of the records that meet every condition, in order."""
    numbers = dict(connection.execute("SELECT name, number FROM columns"))
    if unknown := [column for column in conditions if column not in numbers]:
        raise ValueError(f"there is no column {listing(unknown)}; there are {listing(numbers, 30)}")
    found = None
    for column, condition in conditions.items():
        find = _within if isinstance(condition, dict) else _among
        own = np.sort(find(connection, column, numbers[column], condition))
        own = own[np.diff(own, prepend=-1) > 0]
        found = own if found is None else np.intersect1d(found, own, assume_unique=True)
    assert found is not None
    return found


def cells(
    connection: Connection, roles: Roles, slots: Sequence[int], records: Sequence[Row]
) -> list[tuple[int, Any, int]]:
    """The rows of the table of cells for some records. A list gives one for each element."""
    names = dict.fromkeys(name for record in records for name in record)
    connection.executemany("INSERT OR IGNORE INTO columns (name) VALUES (?)", zip(names))
    numbers, rows = dict(connection.execute("SELECT name, number FROM columns")), []
    for slot, record in zip(slots, records, strict=True):
        for name, cell in record.items():
            values = cell if isinstance(cell, list) else [cell]
            if name in roles.labels:
                values = [*values, *label_names(cell)]
            rows += [(numbers[name], _indexed(v), slot) for v in values if v not in (None, "")]
    return sorted(rows, key=operator.itemgetter(0))


def slots(connection: Connection, query: str, parameters: Sequence[Any]) -> Ids:
    """The slots that a query selects. One long text crosses into Python faster than many rows."""
    joined = f"SELECT group_concat(CAST(slot AS INTEGER)) FROM ({query})"
    [text] = connection.execute(joined, parameters).fetchone()
    return np.fromstring(text or "", np.int64, sep=",")


def _check_condition(column: str, condition: Any) -> list[Any] | dict[str, Any]:
    if isinstance(condition, range) and condition.step == 1:
        return {">=": condition.start, "<": condition.stop}
    if isinstance(condition, tuple) and len(condition) == 2:
        low, high = condition
        raise ValueError(
            f"the pair for {column!r} could be two values or a range: "
            f"write {[low, high]} or { ({'>=': low, '<=': high}) }"
        )
    if not isinstance(condition, Mapping):
        is_many = isinstance(condition, Iterable) and not isinstance(condition, str | bytes)
        values = map(plain, condition if is_many else [condition])
        return [None if value in (None, "") else _indexed(value) for value in values]
    bounds = {sign: plain(bound) for sign, bound in condition.items()}
    if not bounds or not bounds.keys() <= _COMPARISONS.keys():
        raise ValueError(f"a range on {column!r} needs bounds named {listing(_COMPARISONS)}")
    if not all(isinstance(bound, str | int | float) for bound in bounds.values()):
        raise ValueError(f"the bounds on {column!r} must be numbers, text or dates")
    bounds = {sign: _indexed(bound) for sign, bound in bounds.items()}
    if len({isinstance(bound, str) for bound in bounds.values()}) > 1:
        raise ValueError(f"the bounds on {column!r} mix numbers and text")
    return bounds


def _among(connection: Connection, _: str, number: int, values: Any) -> Ids:
    query = "SELECT slot FROM cells WHERE number = ?"
    parts = [np.empty(0, np.int64)]
    for value in values:
        if value is None:
            parts.append(slots(connection, f"SELECT slot FROM vectors EXCEPT {query}", [number]))
        else:
            parts.append(slots(connection, f"{query} AND value = ?", [number, value]))
    return np.concatenate(parts)


def _within(connection: Connection, column: str, number: int, bounds: Any) -> Ids:
    """SQLite sorts all numbers before all text, so a range is kept to the kind of its bounds."""
    is_text = isinstance(next(iter(bounds.values())), str)
    any_cell = "SELECT slot FROM cells WHERE number = ?"
    query = f"{any_cell} AND value {'>=' if is_text else '<'} ''"
    has_kind, has_any = (
        connection.execute(f"{sql} LIMIT 1", [number]).fetchone() for sql in (query, any_cell)
    )
    if has_any and not has_kind:
        kinds = ("numbers", "text")[:: 1 if is_text else -1]
        raise ValueError(f"the column {column!r} holds {kinds[0]}, but its bounds are {kinds[1]}")
    query += "".join(_COMPARISONS[sign] for sign in bounds)
    return slots(connection, query, [number, *bounds.values()])


def _indexed(value: Any) -> int | float | str:
    """A value as it is compared. Text that spells a number is that number."""
    if isinstance(value, float) or (isinstance(value, int) and abs(value) < 2**63):
        return value
    text = value if isinstance(value, str) else json.dumps(value, sort_keys=True)
    if (number := as_number(text)) is not None:
        return number
    if moment := _MOMENT.fullmatch(text):  # A day is its midnight, however either is written.
        clock = moment[2] + (moment[3] or ":00")
        return moment[1] if clock == "00:00:00" else f"{moment[1]}T{clock}"
    if not text.isascii():
        text = unicodedata.normalize("NFC", text).encode(errors="backslashreplace").decode()
    if len(text) <= _LONGEST_TEXT:
        return text
    return text[:_LONGEST_TEXT] + hashlib.blake2b(text.encode(), digest_size=8).hexdigest()
