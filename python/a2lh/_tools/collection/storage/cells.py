"""The indexed table of every record's cells, which the filters read.

Column names and values are only ever parameters, and never become SQL.
"""

import contextlib
import dataclasses
import datetime
import decimal
import enum
import functools
import hashlib
import json
import math
import operator
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from sqlite3 import Connection, DatabaseError
from typing import Any

import numpy as np

from a2lh._base.for_tools import Ids, quoted
from a2lh._tools.collection.columns.entries import Roles, label_names
from a2lh._tools.collection.columns.schema import Types
from a2lh._tools.collection.columns.values import Row
from a2lh._tools.collection.storage.tallies import Share, Tallies
from a2lh._tools.datasets.cells import dates
from a2lh._tools.datasets.cells.column_types import KINDS, ColumnType, Reading, fits
from a2lh._tools.datasets.cells.numerals import MARKS

SCHEMA = (
    "CREATE TABLE columns (number INTEGER PRIMARY KEY, name TEXT UNIQUE, type)",
    "CREATE TABLE cells (field, value, slot, PRIMARY KEY (field, value, slot)) WITHOUT ROWID",
)
LONGEST_TEXT = 100  # Longer text is indexed by its start and a hash.
_TYPES = "types"  # The tally of the table of columns.
_EPOCH = datetime.datetime(1970, 1, 1)
_MICROSECOND = datetime.timedelta(microseconds=1)


class Facet(enum.IntEnum):
    """A column has a field for each of these, and only the values of one field are compared."""

    TEXT = 0
    NUMBER = 1  # Also false and true, as 0 and 1.
    LONG_NUMBER = 2  # The digits of a number that SQLite cannot hold.
    MOMENT = 3  # Microseconds since 1970, of a date or time in UTC or without a zone.
    LOCAL_MOMENT = 4  # A time in another zone has two: what its clock showed, and that in UTC.
    UTC_MOMENT = 5
    TIME = 6  # Microseconds since midnight.
    MISFIT = 7  # The start of a value that is not of the column's kind.


Key = tuple[Facet, int | float | str]


def comparable(text: str) -> str:
    if text.isascii():
        return text
    return unicodedata.normalize("NFC", text).encode(errors="backslashreplace").decode()


def text_key(text: str) -> str:
    text = comparable(text)
    if len(text) <= LONGEST_TEXT:
        return text
    return text[:LONGEST_TEXT] + hashlib.blake2b(text.encode(), digest_size=8).hexdigest()


def number_key(number: int | float | decimal.Decimal) -> Key:
    """Equal numbers have equal keys, whatever their types. A float stands for its digits."""
    if isinstance(number, int) and abs(number) < 2**63:
        return Facet.NUMBER, int(number)
    if isinstance(number, float) and (abs(number) < 2**63 or math.isinf(number)):
        return Facet.NUMBER, number
    exact = decimal.Decimal(str(number))
    if abs(exact) < 2**63 and exact == exact.to_integral_value():
        return Facet.NUMBER, int(exact)
    return Facet.LONG_NUMBER, str(exact.normalize(decimal.Context(prec=decimal.MAX_PREC)))


def microseconds(moment: dates.Moment) -> tuple[int, int]:
    """Since 1970: as the clock showed it, and in UTC. A date stands for its midnight."""
    if not isinstance(moment, datetime.datetime):
        moment = datetime.datetime(moment.year, moment.month, moment.day)
    local = (moment.replace(tzinfo=None) - _EPOCH) // _MICROSECOND
    ahead = moment.utcoffset() or datetime.timedelta()
    return local, local - ahead // _MICROSECOND


def keys_of_reading(reading: Reading) -> list[Key]:
    if isinstance(reading, datetime.time):
        return [(Facet.TIME, microseconds(datetime.datetime.combine(_EPOCH, reading))[0])]
    if not isinstance(reading, datetime.date):
        return [number_key(reading)]
    local, utc = microseconds(reading)
    if local == utc:
        return [(Facet.MOMENT, utc)]
    return [(Facet.LOCAL_MOMENT, local), (Facet.UTC_MOMENT, utc)]


def as_text(value: Any) -> str:
    return value if isinstance(value, str) else json.dumps(value, sort_keys=True, default=str)


def keys_of(value: Any, column: ColumnType) -> list[Key]:
    """What finds one value, or one element of a list."""
    if value is None or value == "":
        return []
    keys: list[Key] = []
    if isinstance(value, int | float | decimal.Decimal):
        keys.append(number_key(value))
    else:
        reading = column.read(value) if isinstance(value, str) else None
        if reading is not None:
            keys += keys_of_reading(reading)
        if not isinstance(reading, datetime.date):
            keys.append((Facet.TEXT, text_key(as_text(value))))
        if reading is not None:
            return keys
    if column.kind != "text" and not fits(value, column):
        keys.append((Facet.MISFIT, text_key(as_text(value))))
    return keys


def elements_of(cell: Any, column: ColumnType, is_label: bool) -> list[Any]:
    """The values by which a cell is found."""
    values = cell if type(cell) is list else [cell]
    return [*values, *label_names(cell, column.separator)] if is_label else values


class CellTable:
    """The cells and the types of the columns, within one transaction."""

    def __init__(self, connection: Connection, tallies: Tallies) -> None:
        self.connection = connection
        self._tallies = tallies
        query = "SELECT name, number, type FROM columns ORDER BY number"
        self._columns = {name: (number, text) for name, number, text in connection.execute(query)}
        self.types: Types = {name: _parsed_type(text) for name, (_, text) in self._columns.items()}
        if any(type(name) is not str for name in self.types):
            raise DatabaseError("the name of a column is malformed")
        if not all(0 < number < 2**32 for number, _ in self._columns.values()):
            raise DatabaseError("the number of a column is malformed")
        tallies.require([_TYPES], map(self._share_of, self._columns), "table of columns")

    def field(self, name: str, facet: Facet) -> int:
        return self._columns[name][0] * len(Facet) + facet

    def set_type(self, name: str, column: ColumnType) -> None:
        if comparable(name) != unicodedata.normalize("NFC", name):
            raise ValueError(f"the name of the column {quoted(name)} is not valid Unicode")
        shares = [self._share_of(name, -1)] if name in self._columns else []
        number = self._columns[name][0] if shares else len(self._columns) + 1
        self._columns[name] = number, json.dumps(dataclasses.asdict(column))
        self.types[name] = column
        row = name, *self._columns[name]
        self.connection.execute("REPLACE INTO columns (name, number, type) VALUES (?, ?, ?)", row)
        self._tallies.add([*shares, self._share_of(name)])

    def insert(self, roles: Roles, slots: Sequence[int], records: Sequence[Row]) -> None:
        rows = self._rows(roles, slots, records)
        self.connection.executemany("INSERT INTO cells VALUES (?, ?, ?)", rows)
        self._tallies.add(_shares((field, value, slot + 1) for field, value, slot in rows))

    def delete(self, roles: Roles, slots: Sequence[int], records: Sequence[Row]) -> None:
        rows = self._rows(roles, slots, records)
        statement = "DELETE FROM cells WHERE field = ? AND value = ? AND slot = ?"
        self.connection.executemany(statement, rows)
        self._tallies.add(_shares((field, value, -slot - 1) for field, value, slot in rows))

    def clear(self, name: str) -> None:
        self.connection.execute("DELETE FROM cells WHERE field BETWEEN ? AND ?", self._span(name))
        self._tallies.forget(self._groups(name))

    def verify(self, name: str) -> None:
        """This reads the whole column."""
        query = """
        SELECT field, value, total(slot + 1) FROM cells WHERE field BETWEEN ? AND ?
        GROUP BY field, value
        """
        rows = self.connection.execute(query, self._span(name))
        self._tallies.require(self._groups(name), _shares(rows), "table of cells")

    def filled(self, name: str) -> Ids:
        """The slots whose cells in a column are not empty, perhaps more than once."""
        query = "SELECT slot FROM cells WHERE field BETWEEN ? AND ?"
        return select_slots(self.connection, query, self._span(name))

    def _span(self, name: str) -> tuple[int, int]:
        return self.field(name, min(Facet)), self.field(name, max(Facet))

    def _groups(self, name: str) -> list[str]:
        return [f"c{self.field(name, facet)}" for facet in Facet]

    def _share_of(self, name: str, sign: int = 1) -> Share:
        number, text = self._columns[name]
        return _TYPES, text + name, sign * number

    def _rows(
        self, roles: Roles, slots: Sequence[int], records: Sequence[Row]
    ) -> list[tuple[int, Any, int]]:
        rows: dict[tuple[int, Any, int], None] = {}  # A list may hold a value twice.
        for slot, record in zip(slots, records, strict=True):
            for name, cell in record.items():
                if name not in self.types:
                    raise DatabaseError(f"its column {quoted(name)} has no type")
                column = self.types[name]
                first_field = self.field(name, Facet.TEXT)
                for value in elements_of(cell, column, name in roles.labels):
                    for facet, key in keys_of(value, column):
                        rows[first_field + facet, key, slot] = None
        return sorted(rows, key=operator.itemgetter(0))


def _shares(rows: Iterable[tuple[int, Any, float]]) -> Iterator[Share]:
    return ((f"c{field}", value, weight) for field, value, weight in rows)


def select_slots(connection: Connection, query: str, parameters: Sequence[Any]) -> Ids:
    """The slots that a query selects. One long text crosses into Python faster than many rows."""
    joined = f"SELECT group_concat(CAST(slot AS INTEGER)) FROM ({query})"
    [text] = connection.execute(joined, parameters).fetchone()
    return np.fromstring(text or "", np.int64, sep=",")


@functools.lru_cache(maxsize=256)
def _parsed_type(text: Any) -> ColumnType:
    with contextlib.suppress(TypeError, ValueError):
        column = ColumnType(**json.loads(text))
        is_known = column.mark in (None, *MARKS) and column.order in (None, *dates.ORDERS)
        if column.kind in KINDS and is_known:
            return column
    raise DatabaseError("the type of a column is malformed")
