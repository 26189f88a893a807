"""The indexed table of every record's cells, which the filters read.

Column names and values are only ever parameters, and never become SQL.
"""

import dataclasses
import datetime
import decimal
import enum
import hashlib
import json
import math
import operator
import unicodedata
from collections.abc import Sequence
from sqlite3 import Connection, DatabaseError
from typing import Any

import numpy as np

from a2lh._base.types import Ids
from a2lh._collection.entries import Roles, label_names
from a2lh._collection.schema import Types
from a2lh._collection.tables import Row
from a2lh._datasets.cells import dates
from a2lh._datasets.cells.column_types import KINDS, ColumnType, Reading, fits
from a2lh._datasets.cells.numerals import MARKS

SCHEMA = (
    "CREATE TABLE columns (number INTEGER PRIMARY KEY, name TEXT UNIQUE, type)",
    "CREATE TABLE cells (field, value, slot, PRIMARY KEY (field, value, slot)) WITHOUT ROWID",
)
_LONGEST_TEXT = 100  # Longer text is indexed by its start and a hash.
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


def text_key(text: str) -> str:
    if not text.isascii():
        text = unicodedata.normalize("NFC", text).encode(errors="backslashreplace").decode()
    if len(text) <= _LONGEST_TEXT:
        return text
    return text[:_LONGEST_TEXT] + hashlib.blake2b(text.encode(), digest_size=8).hexdigest()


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


def _keys(value: Any, column: ColumnType) -> list[Key]:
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


class CellTable:
    """The cells and the types of the columns, within one transaction."""

    def __init__(self, connection: Connection) -> None:
        self.connection = connection
        rows = connection.execute("SELECT name, number, type FROM columns ORDER BY number")
        self._numbers: dict[str, int] = {}
        self.types: Types = {}
        for name, number, text in rows:
            self._numbers[name] = number
            self.types[name] = _parsed_type(name, text)

    def field(self, name: str, facet: Facet) -> int:
        return self._numbers[name] * len(Facet) + facet

    def set_type(self, name: str, column: ColumnType) -> None:
        number = self._numbers.setdefault(name, max(self._numbers.values(), default=0) + 1)
        text = json.dumps(dataclasses.asdict(column))
        self.connection.execute("REPLACE INTO columns VALUES (?, ?, ?)", (number, name, text))
        self.types[name] = column

    def drop(self, name: str) -> None:
        """Forget a column that has no cells."""
        self.connection.execute("DELETE FROM columns WHERE number = ?", [self._numbers.pop(name)])
        del self.types[name]

    def insert(self, roles: Roles, slots: Sequence[int], records: Sequence[Row]) -> None:
        rows = self._rows(roles, slots, records)
        self.connection.executemany("INSERT OR IGNORE INTO cells VALUES (?, ?, ?)", rows)

    def delete(self, roles: Roles, slots: Sequence[int], records: Sequence[Row]) -> None:
        statement = "DELETE FROM cells WHERE field = ? AND value = ? AND slot = ?"
        self.connection.executemany(statement, self._rows(roles, slots, records))

    def clear(self, name: str) -> None:
        self.connection.execute("DELETE FROM cells WHERE field BETWEEN ? AND ?", self._span(name))

    def filled(self, name: str) -> Ids:
        """The slots whose cells in a column are not empty, perhaps more than once."""
        query = "SELECT slot FROM cells WHERE field BETWEEN ? AND ?"
        return select_slots(self.connection, query, self._span(name))

    def _span(self, name: str) -> tuple[int, int]:
        return self.field(name, min(Facet)), self.field(name, max(Facet))

    def _rows(
        self, roles: Roles, slots: Sequence[int], records: Sequence[Row]
    ) -> list[tuple[int, Any, int]]:
        rows = []
        for name in dict.fromkeys(name for record in records for name in record):
            if name not in self.types:
                raise DatabaseError(f"its column {name!r} has no type")
            column = self.types[name]
            first_field = self.field(name, min(Facet))
            is_label = name in roles.labels
            for slot, record in zip(slots, records, strict=True):
                cell = record.get(name)
                values = cell if type(cell) is list else [cell]
                if is_label:
                    values = [*values, *label_names(cell, column.separator)]
                for value in values:
                    rows += [
                        (first_field + facet, key, slot) for facet, key in _keys(value, column)
                    ]
        return sorted(rows, key=operator.itemgetter(0))


def select_slots(connection: Connection, query: str, parameters: Sequence[Any]) -> Ids:
    """The slots that a query selects. One long text crosses into Python faster than many rows."""
    joined = f"SELECT group_concat(CAST(slot AS INTEGER)) FROM ({query})"
    [text] = connection.execute(joined, parameters).fetchone()
    return np.fromstring(text or "", np.int64, sep=",")


def _parsed_type(name: Any, text: Any) -> ColumnType:
    try:
        column = ColumnType(**json.loads(text))
    except (TypeError, ValueError):
        raise DatabaseError(f"the type of its column {name!r} is malformed") from None
    is_known = column.mark in (None, *MARKS) and column.order in (None, *dates.ORDERS)
    if not (isinstance(name, str) and column.kind in KINDS and is_known):
        raise DatabaseError(f"the type of its column {name!r} is malformed")
    return column
