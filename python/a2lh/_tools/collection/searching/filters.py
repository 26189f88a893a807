"""``where``: the records that meet conditions on their columns.

A value in a condition is read by its column's type. A condition that cannot be judged is refused.
"""

import datetime
import decimal
import itertools
import operator
import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from a2lh import HammingIndex
from a2lh._base.for_tools import Ids, listing, quoted, warn
from a2lh._tools.collection.columns.entries import Roles
from a2lh._tools.collection.columns.schema import how_to_settle
from a2lh._tools.collection.columns.values import plain
from a2lh._tools.collection.storage import cells
from a2lh._tools.collection.storage.cells import CellTable, Facet, select_slots
from a2lh._tools.collection.storage.store import Store
from a2lh._tools.datasets import names
from a2lh._tools.datasets.cells import dates
from a2lh._tools.datasets.cells.column_types import (
    MOMENTS,
    NUMBERS,
    ColumnType,
    Reading,
    is_gap_word,
)
from a2lh._tools.datasets.cells.numerals import BOOLEANS, MARKS, Number, parse_numeral

_COMPARISONS = {">=": operator.ge, ">": operator.gt, "<=": operator.le, "<": operator.lt}
# Text that a user may expect to be ordered by its number. A year with its month is.
_AMOUNT = re.compile(r"(?!\d{4}-\d\d$)\d|[a-z]{3,9} \d{4}$", re.IGNORECASE)
_SPELLINGS_READ = 5000
_MOST_VALUES = 1_000_000  # In the list of one condition.
_NO_SLOTS = np.empty(0, np.int64)


@dataclass(frozen=True)
class Condition:
    """The values are plain ones, or dates and times. None stands for an empty cell."""

    among: list[Any] | None = None
    unless: "Condition | None" = None
    bounds: dict[str, Any] | None = None


Conditions = dict[str, Condition]


@dataclass(frozen=True)
class Selection:
    slots: Ids  # Ascending.
    doubts: list[str]

    def warn(self) -> None:
        for doubt in self.doubts:
            warn(doubt)


def check_where(where: Any) -> Conditions:
    if where is None:
        return {}
    if not isinstance(where, Mapping) or not all(isinstance(column, str) for column in where):
        raise ValueError(
            f"where must be a dict from column names to conditions, not {quoted(where)}"
        )
    return {column: _check_condition(column, condition) for column, condition in where.items()}


def _check_condition(column: str, condition: Any) -> Condition:
    if isinstance(condition, tuple) and len(condition) == 2:
        low, high = condition
        raise ValueError(
            f"the pair for {column!r} could be two values or a range: "
            f"write {[low, high]} or { ({'>=': low, '<=': high}) }"
        )
    if not isinstance(condition, Mapping):
        return _listed(condition)
    signs = (*_COMPARISONS, "!=")
    if not condition or not condition.keys() <= {*signs}:
        raise ValueError(f"a condition on {column!r} needs bounds named {listing(signs)}")
    bounds = {sign: _value(bound) for sign, bound in condition.items() if sign != "!="}
    has_span = any(isinstance(b, datetime.timedelta | np.timedelta64) for b in condition.values())
    if (bounds and has_span) or not all(isinstance(b, str | Reading) for b in bounds.values()):
        raise ValueError(f"the bounds on {column!r} must be numbers, text or dates")
    unless = _listed(condition["!="]) if "!=" in condition else None
    return Condition(unless=unless, bounds=bounds or None)


def _listed(given: Any) -> Condition:
    if isinstance(given, range) and given.step == 1:
        return Condition(bounds={">=": given.start, "<": given.stop})
    return Condition(among=_values(given))


def _values(given: Any) -> list[Any]:
    is_many = isinstance(given, Iterable) and not isinstance(given, str | bytes | Mapping)
    is_many = is_many and getattr(given, "ndim", 1) > 0
    listed = [*itertools.islice(given, _MOST_VALUES + 1)] if is_many else [given]
    if len(listed) > _MOST_VALUES:
        raise ValueError(
            f"a condition may list {_MOST_VALUES:,} values; for more, give bounds such as "
            "{'>=': 5, '<': 9}"
        )
    values = [*map(_value, listed)]
    return [None if isinstance(value, str) and not value else value for value in values]


def _value(given: Any) -> Any:
    value = plain(given)
    if value is not None and isinstance(given, datetime.date | np.datetime64):
        return dates.parse_moment(value, None) or given
    return given if isinstance(given, datetime.time) else value


class Table(NamedTuple):
    """What the filters read."""

    cells: CellTable
    store: Store
    roles: Roles
    codes: HammingIndex

    def every_slot(self) -> Ids:
        return np.sort(self.codes.ids)


def matching(table: Table, conditions: Conditions, verified: set[str]) -> Selection:
    """The records that meet every condition. A column's cells are checked at their first use."""
    found = None
    doubts: list[str] = []
    for given, condition in conditions.items():
        name = _column_called(given, table.cells)
        if name not in verified:
            table.cells.verify(name)
            verified.add(name)
        for part in map(_distinct, _Column(table, name, doubts).parts_of(condition)):
            found = part if found is None else np.intersect1d(found, part, assume_unique=True)
    return Selection(table.every_slot() if found is None else found, doubts)


def _column_called(given: str, table: CellTable) -> str:
    alike = [name for name in table.types if name.casefold() == given.casefold()]
    if given not in alike and len(alike) != 1:
        raise ValueError(
            f"there is no column {quoted(given)}; there are {listing(table.types, 30)}"
        )
    return given if given in alike else alike[0]


def _distinct(slots: Ids) -> Ids:
    ordered = np.sort(slots)
    return ordered[np.diff(ordered, prepend=-1) > 0]


def _without(slots: Ids, others: Ids) -> Ids:
    return slots[~np.isin(slots, others)]


class _Column:
    """Finds the slots of one column's cells. A slot may come more than once."""

    def __init__(self, table: Table, name: str, doubts: list[str]) -> None:
        self._whole = table
        self._table = table.cells
        self._name = name
        self._type = table.cells.types[name]
        self._doubts = doubts

    def parts_of(self, condition: Condition) -> Iterator[Ids]:
        """A record meets the condition if it is in all of them."""
        if condition.among is not None:
            yield self.among(condition.among)
        if condition.bounds is not None:
            yield self.within(condition.bounds)
        if condition.unless is not None:
            [others] = self.parts_of(condition.unless)
            yield _without(self._whole.every_slot(), others)

    def among(self, values: list[Any]) -> Ids:
        each = [*map(self._equal_to, values)]
        if self._type.kind == "text" and not self._type.is_spelled:
            self._note_other_spellings(
                [v for v, own in zip(values, each, strict=True) if not len(own)]
            )
        return np.concatenate([_NO_SLOTS, *each])

    def within(self, bounds: dict[str, Any]) -> Ids:
        """A list meets a range if one of its elements meets all the bounds."""
        if self._type.kind == "empty":
            return _NO_SLOTS
        if self._compares_as_text([*bounds.values()]):
            if any(map(_AMOUNT.match, bounds.values())) and not self._type.is_spelled:
                self._doubts.append(
                    f"the column {self._name!r} holds text, so its range is alphabetical: "
                    "'10 kg' is below '5 kg', and 'Feb 2024' below 'Jan 2024'"
                )
            texts = {sign: cells.comparable(bound) for sign, bound in bounds.items()}
            return np.concatenate([self._between_texts(texts), self._spelled_between(texts)])
        readings = {}
        for sign, bound in bounds.items():
            readings[sign] = self._reading_of(bound)
            if readings[sign] is None or self._type.ambiguous:
                raise self._refusal(bound, "its bounds are")
        self._note_what_ranges_miss()
        return self._between(readings)

    def _compares_as_text(self, bounds: list[Any]) -> bool:
        """Words also bound a column of text that is otherwise compared as numbers."""
        if self._type.kind == "text" and self._type.is_spelled:
            return all(isinstance(bound, str) for bound in bounds)
        if not all(map(_is_mere_text, bounds)):
            return False
        is_mixed = self._type.is_written and self._type.kind in NUMBERS
        return self._type.kind == "text" or (is_mixed and None in map(self._reading_of, bounds))

    def _equal_to(self, value: Any) -> Ids:
        if value is None:
            return _without(self._whole.every_slot(), self._table.filled(self._name))
        spellings = self._spellings(value)
        written = [self._compared(Facet.TEXT, {"=": cells.text_key(text)}) for text in spellings]
        found = np.concatenate([_NO_SLOTS, *written])
        reading = self._reading_of(value, is_bound=False)
        if self._type.ambiguous and not len(found):
            raise self._refusal(value, "the condition has")
        if reading is None:
            if not len(found) and not self._could_hold(value):
                raise self._refusal(value, "the condition has")
            return found
        equal = self._between({">=": reading, "<=": reading})
        if self._type.kind == "text" and not (len(found) or len(equal) or self._could_hold(value)):
            raise self._refusal(value, "the condition has")
        if not (self._type.is_spelled and isinstance(value, str)) or self._type.kind == "text":
            return np.concatenate([found, equal])
        # Text finds what is written so, and the numbers that came without a spelling.
        if len(equal) > len(found) and (str(reading) == value or not len(found)):
            found = np.concatenate([found, _without(equal, self._compared(Facet.TEXT, {}))])
        if len(equal) and not len(found):
            self._doubts.append(
                f"no cell of {self._name!r} is written {value!r}, though {len(equal):,} spell the "
                "same number in another way; give it as they write it"
            )
        return found

    def _spellings(self, value: Any) -> list[str]:
        """The texts that are equal to a value."""
        if isinstance(value, str | list | dict):
            return [cells.as_text(value)]
        if self._type.kind != "text":
            return []
        if isinstance(value, datetime.date | datetime.time):
            return [value.isoformat(), str(value)]
        text = str(value)
        return [text, text.lower(), text.upper()] if isinstance(value, bool) else [text]

    def _could_hold(self, value: Any) -> bool:
        """Whether finding no cell is an answer for a value that is not of the column's kind."""
        if self._type.kind == "empty":
            return True
        if isinstance(value, bool | datetime.date | datetime.time):
            return False
        is_text = self._type.kind == "text" or (self._type.is_written and _is_mere_text(value))
        return is_text or (isinstance(value, str) and is_gap_word(value))

    def _reading_of(self, value: Any, *, is_bound: bool = True) -> Any:
        """The value as the column's kind, or None."""
        kind = self._type.kind
        if kind in MOMENTS:
            if isinstance(value, datetime.date):
                return value
            period = dates.parse_period(str(value)) if is_bound else None
            return period or (self._type.read(value) if isinstance(value, str) else None)
        if kind == "time":
            text = value.isoformat() if isinstance(value, datetime.time) else value
            return self._type.read(text) if isinstance(text, str) else None
        if kind == "text":
            # A column of text may hold some numbers too, which their plain spelling finds.
            return None if is_bound else _plain_number(value)
        if not isinstance(value, str):
            return value if isinstance(value, Number) else None
        return _number_in(value.strip(), self._type)

    def _between_texts(self, bounds: dict[str, str]) -> Ids:
        """A long text's key ends in a hash. Beside a long bound, its start can only propose it."""
        if all(len(bound) <= cells.LONGEST_TEXT for bound in bounds.values()):
            return self._compared(Facet.TEXT, bounds)
        starts = {sign[0]: bound[: cells.LONGEST_TEXT] for sign, bound in bounds.items()}
        wider = {f"{sign}=": start + "\U0010ffff" * (sign == "<") for sign, start in starts.items()}

        def is_within(value: Any, keys: dict[Facet, Any]) -> bool:
            return Facet.TEXT in keys and _meets(cells.comparable(cells.as_text(value)), bounds)

        return self._confirmed(self._compared(Facet.TEXT, wider), is_within)

    def _spelled_between(self, bounds: dict[str, str]) -> Ids:
        """In a column of text, a number stands where its plain spelling does."""
        if self._type.kind != "text":
            return _NO_SLOTS

        def is_within(value: Any, _: dict[Facet, Any]) -> bool:
            return isinstance(value, Number) and _meets(str(value), bounds)

        numbers = [self._compared(facet, {}) for facet in (Facet.NUMBER, Facet.LONG_NUMBER)]
        return self._confirmed(np.concatenate(numbers), is_within)

    def _confirmed(self, slots: Ids, test: Callable[[Any, dict[Facet, Any]], bool]) -> Ids:
        """Those whose records have an element that passes, with its keys."""
        is_label = self._name in self._whole.roles.labels
        found = []
        for part, records in self._whole.store.in_batches(_distinct(slots).tolist()):
            for slot, stored in zip(part, records, strict=True):
                values = cells.elements_of(stored.record.get(self._name), self._type, is_label)
                if any(test(value, dict(cells.keys_of(value, self._type))) for value in values):
                    found.append(slot)
        return np.array(found, np.int64)

    def _between(self, readings: dict[str, Any]) -> Ids:
        first = next(iter(readings.values()))
        if isinstance(first, datetime.date):
            return self._between_moments(readings)
        if isinstance(first, datetime.time):
            keys = {sign: cells.keys_of_reading(time)[0][1] for sign, time in readings.items()}
            return self._compared(Facet.TIME, keys)
        return self._between_numbers(readings)

    def _between_moments(self, bounds: dict[str, Any]) -> Ids:
        """A bound with a zone is an instant. One without is what each cell's own clock shows."""
        keys = {sign: cells.microseconds(bound)[1] for sign, bound in bounds.items()}
        local = {sign: keys[sign] for sign in keys if getattr(bounds[sign], "tzinfo", None) is None}
        utc = {sign: keys[sign] for sign in keys if sign not in local}
        sides = ((Facet.LOCAL_MOMENT, local), (Facet.UTC_MOMENT, utc))
        zoned = [self._compared(facet, own) for facet, own in sides if own]

        def is_within(_: Any, own: dict[Facet, Any]) -> bool:
            return all(facet in own and _meets(own[facet], limits) for facet, limits in sides)

        # Of a list, one element might meet the one bound, and another the other.
        in_both = zoned[0]
        if len(zoned) > 1:
            in_both = self._confirmed(np.intersect1d(zoned[0], zoned[1]), is_within)
        return np.concatenate([self._compared(Facet.MOMENT, keys), in_both])

    def _between_numbers(self, bounds: dict[str, Any]) -> Ids:
        keys = {sign: cells.number_key(bound) for sign, bound in bounds.items()}
        if keys.keys() == {">=", "<="} and keys[">="] == keys["<="]:
            facet, key = keys[">="]
            return self._compared(facet, {"=": key})
        if all(facet is Facet.NUMBER for facet, _ in keys.values()):
            short = self._compared(Facet.NUMBER, {sign: key for sign, (_, key) in keys.items()})
        else:
            short = self._compared_exactly(Facet.NUMBER, bounds)
        return np.concatenate([short, self._compared_exactly(Facet.LONG_NUMBER, bounds)])

    def _compared(self, facet: Facet, keys: dict[str, Any]) -> Ids:
        tests = "".join(f" AND value {sign} ?" for sign in keys)
        query = f"SELECT slot FROM cells WHERE field = ?{tests}"
        parameters = [self._table.field(self._name, facet), *keys.values()]
        return select_slots(self._table.connection, query, parameters)

    def _compared_exactly(self, facet: Facet, bounds: dict[str, Any]) -> Ids:
        """SQLite would round these numbers, so Python compares them."""
        exact = {sign: decimal.Decimal(str(cells.number_key(b)[1])) for sign, b in bounds.items()}
        query = "SELECT value, slot FROM cells WHERE field = ?"
        rows = self._table.connection.execute(query, [self._table.field(self._name, facet)])
        slots = [slot for value, slot in rows if _meets(decimal.Decimal(str(value)), exact)]
        return np.array(slots, np.int64)

    def _note_other_spellings(self, unfound: list[Any]) -> None:
        """Where a column of text has no cell like a number or a date, it may spell it otherwise."""
        wanted = {_meaning(str(value)): value for value in unfound}
        wanted.pop(None, None)
        if not wanted or names.names_versions(self._name):
            return
        query = "SELECT DISTINCT value FROM cells WHERE field = ? AND value GLOB '*[0-9]*' LIMIT ?"
        field = self._table.field(self._name, Facet.TEXT)
        for [text] in self._table.connection.execute(query, [field, _SPELLINGS_READ]):
            if _meaning(str(text)) in wanted:
                self._doubts.append(
                    f"the column {self._name!r} holds text, so {wanted[_meaning(text)]!r} does not "
                    f"find its cell {text!r}; give it as it is written"
                )
                return

    def _note_what_ranges_miss(self) -> None:
        query = "SELECT count(*), min(value) FROM cells WHERE field = ?"
        field = self._table.field(self._name, Facet.MISFIT)
        count, example = self._table.connection.execute(query, [field]).fetchone()
        if count:
            self._doubts.append(
                f"the range on {self._name!r} leaves out {count:,} of its values, such as "
                f"{str(example)[: cells.LONGEST_TEXT]!r}, "
                f"which cannot be compared as {self._type.kind}"
            )
        could_be_versions = self._type.is_spelled and not names.names_amounts(self._name)
        if could_be_versions and self._type.kind == "decimal":
            self._doubts.append(
                f"the range on {self._name!r} compares its text as decimals, so 3.10 is below 3.9; "
                "that is wrong if it holds versions or lists"
            )

    def _refusal(self, value: Any, role: str) -> ValueError:
        if self._type.ambiguous:
            return ValueError(how_to_settle(self._name, self._type))
        shown = value.isoformat() if isinstance(value, datetime.date | datetime.time) else value
        if isinstance(value, str) and self._type.kind in MOMENTS and dates.orders_that_fit(value):
            return ValueError(
                f"the date {value!r} for {self._name!r} is unclear: write it as year-month-day"
            )
        return ValueError(
            f"the column {self._name!r} holds {self._type}, but {role} {quoted(shown)}, "
            "which cannot be compared with that"
        )


def _meets(value: Any, bounds: dict[str, Any]) -> bool:
    return all(_COMPARISONS[sign](value, bound) for sign, bound in bounds.items())


def _is_mere_text(value: Any) -> bool:
    """Whether a value is text that spells neither a number nor a date."""
    if not isinstance(value, str):
        return False
    is_date = dates.parse_moment(value, None) is not None or bool(dates.orders_that_fit(value))
    numeral = parse_numeral(value, ".")
    return not is_date and (numeral is None or numeral.is_padded)


def _meaning(text: str) -> Reading | None:
    numeral = parse_numeral(text, ".")
    return dates.parse_moment(text, None) if numeral is None else numeral.value


def _plain_number(value: Any) -> Number | None:
    if not isinstance(value, str):
        return value if isinstance(value, Number) else None
    numeral = parse_numeral(value, ".")
    return numeral.value if numeral and str(numeral.value) == value else BOOLEANS.get(value)


def _number_in(text: str, column: ColumnType) -> Any:
    """A number as the column writes it, or else with the other decimal mark; or a truth value."""
    for mark in (column.mark or ".", *MARKS):
        numeral = replace(column, mark=mark).numeral(text)
        if numeral is not None:
            return numeral.value
    truth = replace(column, kind="boolean").read(text)
    return truth if column.kind not in NUMBERS or text.casefold() in BOOLEANS else None
