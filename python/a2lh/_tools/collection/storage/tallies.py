"""Sums that vouch for the rows of the indexes, which no checksum of their own could do.

A row that is lost or altered would make a search or a filter miss a record in silence. So the rows
are in named groups, each with a sum over its values and slots. A change adjusts the sums that it
touches, and whoever reads a whole group compares.
"""

import json
import zlib
from collections.abc import Collection, Iterable
from sqlite3 import Connection, DatabaseError
from typing import Any

from a2lh._tools.collection.storage.database import AMONG

SCHEMA = "CREATE TABLE tallies (name TEXT PRIMARY KEY, total) WITHOUT ROWID"
_MODULUS = 2**61 - 1
_ADD = f"""
INSERT INTO tallies VALUES (?, ?)
ON CONFLICT (name) DO UPDATE SET total = (total + excluded.total) % {_MODULUS}
"""

# A group's name, a value, and a weight: 1 plus the slot, summed over the rows with that value.
Share = tuple[str, Any, float]


class Tallies:
    def __init__(self, connection: Connection) -> None:
        self._connection = connection

    def add(self, shares: Iterable[Share]) -> None:
        """A row that goes has a negative weight."""
        totals = sorted(_totals(shares).items())
        self._connection.executemany(_ADD, totals)
        query = f"DELETE FROM tallies WHERE name {AMONG} AND total = 0"
        self._connection.execute(query, [json.dumps([name for name, _ in totals])])

    def forget(self, names: Collection[str]) -> None:
        self._connection.execute(f"DELETE FROM tallies WHERE name {AMONG}", [json.dumps([*names])])

    def require(self, names: Collection[str], found: Iterable[Share], table: str) -> None:
        """``found`` must be everything that these groups hold."""
        query = "SELECT name, total FROM json_each(?) CROSS JOIN tallies ON name = value"
        if dict(self._connection.execute(query, [json.dumps([*names])])) != _totals(found):
            raise DatabaseError(f"its {table} has lost a row, or holds an altered one")


def _totals(shares: Iterable[Share]) -> dict[str, int]:
    totals: dict[str, int] = {}
    for name, value, weight in shares:
        # Python hashes equal numbers alike on every system, whatever their types.
        mark = zlib.crc32(value.encode()) if isinstance(value, str) else hash(value)
        totals[name] = totals.get(name, 0) + (2 * mark + 1) * int(weight)
    return {name: total % _MODULUS for name, total in totals.items() if total % _MODULUS}
