"""The types of a collection's columns: found in the first table, and applied to each later one."""

import datetime
import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any

from a2lh._base.for_tools import holding_warnings, listing, quoted, warn
from a2lh._tools.collection.columns.entries import Roles
from a2lh._tools.collection.columns.tables import Cells
from a2lh._tools.collection.columns.values import Row
from a2lh._tools.datasets.cells import dates
from a2lh._tools.datasets.cells.column_types import (
    MOMENTS,
    NUMBERS,
    ColumnType,
    Source,
    as_lists,
    infer_type,
    label_separator,
    misfits,
    parse_list,
    split_labels,
)
from a2lh._tools.datasets.cells.numerals import marks_that_fit, whole_ids

Types = dict[str, ColumnType]
_MARKS = {"decimal point": ".", "decimal comma": ","}
_STATEMENTS = ("text", *dates.ORDERS, *_MARKS)
_ROWS_FOR_THE_MARK = 200
_YEARS_AHEAD = 10  # A two-digit year that lands further ahead than this may be of the last century.


def check_statements(types: Any) -> dict[str, str]:
    """What the user says of some columns."""
    if types is None:
        return {}
    if not isinstance(types, Mapping):
        raise ValueError(f"`types=` must be a dict from column names to types, not {quoted(types)}")
    stated = {str(name): str(word).replace("-", " ").casefold() for name, word in types.items()}
    for name, word in stated.items():
        if word not in _STATEMENTS:
            raise ValueError(
                f"the type of {quoted(name)} must be one of {listing(_STATEMENTS, 9)}, "
                f"not {quoted(word)}"
            )
    return stated


def how_to_settle(name: str, column: ColumnType) -> str:
    """The doubt about an ambiguous column, and the argument that ends it."""
    if column.kind in MOMENTS:
        choices = dates.orders_that_fit(column.ambiguous)
        choices = choices if len(choices) > 1 else [*dates.ORDERS[:2]]
        doubt = "the order of day, month and year is unclear"
    else:
        choices = [*_MARKS]
        doubt = "a mark could stand for thousands or decimals"
    options = " or ".join(f"`types={ {name: choice} }`" for choice in choices)
    cell = quoted(column.ambiguous)
    return f"in the column {name!r}, {doubt}, as in {cell}; build or add with {options}"


def typed(
    cells: Cells,
    roles: Roles,
    stored: Types,
    given: Mapping[str, str],
    classes: Collection[str],
    *,
    takes_any_name: bool = False,
) -> tuple[Cells, Types]:
    """The cells as records hold them, and the types of all the columns once they are added.

    ``given`` is what the user says with this table, and ``classes`` are the known labels.
    """
    names = stored | dict.fromkeys(cells.columns)
    titles = {name.casefold(): name for name in names} if given else {}
    stated = {n if n in names else titles.get(n.casefold(), n): w for n, w in given.items()}
    unknown = [name for name in stated if name not in names]
    if unknown and not takes_any_name:
        raise ValueError(
            f"`types=` names {listing(unknown)}, which is no column of the table; "
            "state the type of a new column with the first table that has it"
        )
    types = stored | {n: _settled(stored.get(n, ColumnType()), w) for n, w in stated.items()}
    table_mark = _mark_of_table(cells)
    columns = dict(cells.columns)
    for name, values in cells.columns.items():
        old = types.get(name, ColumnType())
        statement = stated.get(name, old.stated)
        mark = _MARKS.get(statement) or table_mark
        if name in roles.vectors:
            if len(roles.vectors) > 1 and cells.delimiter is not None:
                columns[name] = _numbers(values, name, cells, mark)
        elif name == "id" and roles.id is None:
            # The collection numbers its records, and this column says which to replace.
            columns[name] = values if cells.delimiter is None else [*map(_integer_id, values)]
        elif statement != "text":
            order = statement if statement in dates.ORDERS else old.order
            # A later table may still show that its dates have another order than the stated one.
            is_stated = name in stated or statement in _MARKS
            is_stated = is_stated or (bool(statement) and old.kind == "empty")
            is_name = name == roles.id or name in roles.labels
            source = Source(name, cells.delimiter, mark or old.mark, order, is_stated, is_name)
            reader = _ColumnReader(cells, source, roles)
            if old.kind == "empty" and statement:
                old = _as_stated(old, values, source, may_contradict=name in stated)
            is_first = old.kind == "empty"
            columns[name], new = (
                reader.first(values) if is_first else reader.later(values, old, classes)
            )
            types[name] = _settled(new, statement) if is_first and statement else new
    for name, statement in stated.items():
        has_rows = any(cell is not None for cell in columns.get(name, ()))
        was_open = name in stored and bool(stored[name].ambiguous)
        _require_use(name, statement, types[name], has_effect=has_rows or was_open)
    return replace(cells, columns=columns), types


def _as_stated(
    empty: ColumnType, values: list[Any], source: Source, *, may_contradict: bool
) -> ColumnType:
    """First values that do not suit the statement, such as "n/a", must not decide the type.

    With ``may_contradict``, values of another kind do decide it, and the statement is refused.
    """
    mark = _MARKS.get(empty.stated)
    stated = _settled(ColumnType("integer" if mark else "date"), empty.stated)
    elements = as_lists(values) or values
    found = infer_type(elements, source)
    if found.kind in NUMBERS and mark:
        return empty if found.mark in (None, mark) else stated
    has_misfits = any(misfits(elements, stated))
    if found.kind == "empty" or (found.kind in MOMENTS and not has_misfits):
        return empty
    return empty if may_contradict and has_misfits else stated


def without_removed_cells(types: Types, records: Sequence[Row]) -> Types:
    """A doubtful type quotes a cell. Once no record has that, only its shape stays."""
    gone = [
        name
        for name, column in types.items()
        if column.ambiguous and all(row.get(name) != column.ambiguous for row in records)
    ]
    return types | {
        name: replace(types[name], ambiguous=re.sub(r"\d", "1", types[name].ambiguous))
        for name in gone
    }


def _require_use(name: str, statement: str, column: ColumnType, *, has_effect: bool) -> None:
    if statement == "text" or column.kind == "empty":
        return
    if column.kind not in (NUMBERS if statement in _MARKS else MOMENTS):
        raise ValueError(f"the column {name!r} holds {column}, so it cannot be {statement!r}")
    if not has_effect and statement != column.order and _MARKS.get(statement, "") != column.mark:
        raise ValueError(
            f"the stored values of {name!r} already have their meaning, so {statement!r} cannot "
            "change them; add those records again with it, or build the collection again"
        )


def separators_of(types: Types) -> dict[str, str]:
    return {name: column.separator for name, column in types.items() if column.separator}


def type_of_stored(name: str, values: list[Any], roles: Roles) -> ColumnType:
    """The type of a column of which only the stored values are known."""
    is_label = name in roles.labels
    column = infer_type(values, Source(name, is_name=is_label or name == roles.id))
    with holding_warnings():
        return _with_separator(column, values, name) if is_label else column


def _settled(column: ColumnType, statement: str) -> ColumnType:
    """A type after the user's word on it. Values that are stored keep their meaning.

    The word is kept for later tables, unless it only says that this one is spelled otherwise.
    """
    if statement == "text":
        return ColumnType("text", is_list=column.is_list, is_spelled=True, stated=statement)
    mark = _MARKS.get(statement)
    if mark and column.kind in NUMBERS and (column.ambiguous or column.mark in (None, mark)):
        if column.ambiguous:
            column = replace(column, kind="decimal" if mark in column.ambiguous else "integer")
        return replace(column, mark=mark, ambiguous="", stated=statement)
    if not mark and column.kind in MOMENTS and column.order in (None, statement):
        return replace(column, order=statement, ambiguous="", stated=statement)
    return replace(column, stated=statement) if column.kind == "empty" else column


def _mark_of_table(cells: Cells) -> str | None:
    """The decimal mark of a text file, if the cells that show one agree."""
    if cells.delimiter is None:
        return None
    shown = set()
    for column in cells.columns.values():
        texts = [cell for cell in column[:_ROWS_FOR_THE_MARK] if isinstance(cell, str)]
        marks = [*map(marks_that_fit, texts)]
        if all(marks):
            shown |= {fitting[0] for fitting in marks if len(fitting) == 1}
    # Between commas, a quoted 8,10 may as well be a list.
    if len(shown) != 1 or (shown == {","} and cells.delimiter == ","):
        return None
    return shown.pop()


def _numbers(texts: list[Any], name: str, cells: Cells, mark: str | None) -> list[Any]:
    """A text file's column that holds one number of each vector, or a part of each."""
    try:
        if mark != ",":
            return [None if text is None else float(text) for text in texts]
    except ValueError:
        pass
    column = infer_type(texts, Source(name, cells.delimiter, mark))
    if column.ambiguous:
        raise ValueError(how_to_settle(name, column))
    if column.kind not in (*NUMBERS, "boolean"):
        return texts
    for row, value in misfits(texts, column):
        raise ValueError(
            f"{cells.where(row)}: {quoted(value)} in the column {name!r} is not a number"
        )
    return [None if text is None else column.read(text) for text in texts]


def _with_separator(column: ColumnType, values: list[Any], name: str) -> ColumnType:
    texts = {value for value in values if isinstance(value, str)}
    return replace(column, separator=label_separator(texts, name))


class _ColumnReader:
    """Reads one column of a table."""

    def __init__(self, cells: Cells, source: Source, roles: Roles) -> None:
        self._cells = cells
        self._source = source
        self._name = source.title
        self._is_label = self._name in roles.labels
        self._is_id = self._name == roles.id
        # Only a text file's cells are converted, and never the text or the path that is searched.
        self._converts = cells.delimiter is not None and self._name not in roles.searched
        self._reads_lists = cells.lacks_lists and self._name not in roles.searched

    def first(self, values: list[Any]) -> tuple[list[Any], ColumnType]:
        """The values and the type of a column that has held nothing so far."""
        if self._converts and self._is_id:
            ids = _integer_ids(values)
            if ids is not None:
                return ids, ColumnType("integer")
            return values, replace(infer_type(values, self._source), is_written=True)
        if self._reads_lists and not any(type(value) is list for value in values):
            values = as_lists(values) or values
        column = infer_type(values, self._source)
        if self._is_label:
            column = _with_separator(column, values, self._name)
        if column.ambiguous:
            warn(f"a column stays text, since {how_to_settle(self._name, column)}")
        self._warn_of_short_years(values, column)
        if self._cells.delimiter is not None and not self._converts:
            column = replace(column, is_written=column.kind != "empty")
        if self._converts and not column.is_written:
            values = _converted(values, column)
        return values, column

    def later(
        self, values: list[Any], old: ColumnType, classes: Collection[str]
    ) -> tuple[list[Any], ColumnType]:
        """The values of further rows, and the stored type with what they add to it."""
        if self._is_id:
            is_counted = self._converts and old.kind in NUMBERS and not old.is_written
            return [_integer_id(value) for value in values] if is_counted else values, old
        if self._reads_lists and old.is_list:
            values = [_as_list(value) for value in values]
        own = infer_type(values, self._source)
        column = replace(old, is_list=old.is_list or own.is_list)
        if self._is_label and not old.separator and not any("," in c or ";" in c for c in classes):
            column = _with_separator(column, [*values, *classes], self._name)
        spelling = self._spelling(own, column)
        column = _widened(column, spelling)
        self._warn_of_short_years(values, spelling)
        # The filters read stored text by the column's type, so another spelling cannot stay.
        if (spelling.mark, spelling.order) != (column.mark, column.order):
            values = _converted(values, spelling, in_full=True)
        elif self._converts and own.is_spelled and column.kind in NUMBERS and not column.is_written:
            # Such as 1.10 beside 1.9. Each cell that a number would print otherwise stays text.
            pairs = zip(values, _converted(values, spelling), strict=True)
            values = [number if str(number) == text else text for text, number in pairs]
            column = replace(column, is_spelled=True)
        elif self._converts and not column.is_written:
            values = _converted(values, spelling)
        self._warn_of_misfits(values, column)
        return values, column

    def _where(self, place: int) -> str:
        return self._cells.where(place, self._name)

    def _spelling(self, own: ColumnType, column: ColumnType) -> ColumnType:
        """The stored type, with the decimal mark or the order of dates that these rows have."""
        has_same_unit = not (own.unit and column.unit) or own.unit == column.unit
        if column.kind in NUMBERS and own.kind in NUMBERS and has_same_unit:
            kind = "decimal" if own.kind == "decimal" else column.kind
            spelling = replace(column, kind=kind, mark=own.mark or column.mark)
            spelling = replace(spelling, unit=column.unit or own.unit)
            if column.mark not in (None, spelling.mark) and not self._source.is_stated:
                self._warn_of_another_mark(column, spelling)
        elif column.kind in MOMENTS and own.kind in MOMENTS:
            kind = "datetime" if own.kind == "datetime" else column.kind
            spelling = replace(column, kind=kind, order=own.order or column.order)
            if column.order not in (None, spelling.order) and not self._source.is_stated:
                row, value = next(misfits(self._cells.columns[self._name], column), (0, ""))
                warn(
                    f"{self._where(row)}: the column {self._name!r} has the {column.order}, "
                    f"which {value!r} cannot have; this table is read with the {spelling.order}"
                )
        else:
            return column
        if own.ambiguous and not column.ambiguous:
            rows = enumerate(self._cells.columns[self._name])
            row = next((row for row, value in rows if own.ambiguous in str(value)), 0)
            raise ValueError(f"{self._where(row)}: {how_to_settle(self._name, own)}")
        return spelling if own.ambiguous else replace(spelling, ambiguous="")

    def _warn_of_another_mark(self, column: ColumnType, spelling: ColumnType) -> None:
        """It matters only if the column's own mark would make another number of some cell."""
        for row, cell in enumerate(self._cells.columns[self._name]):
            values = cell if type(cell) is list else [cell]
            for text in (value for value in values if isinstance(value, str)):
                usual = column.read(text)
                own = spelling.read(text)
                if None not in (usual, own) and usual != own:
                    warn(
                        f"{self._where(row)}: this table has another decimal mark than the column "
                        f"{self._name!r}, so {quoted(text)} is read as {own}, not {usual}"
                    )
                    return

    def _warn_of_misfits(self, values: list[Any], column: ColumnType) -> None:
        """Labels are names, so any further one is welcome."""
        if self._is_label or column.ambiguous:
            return
        odd = [*misfits(values, column)]
        if odd:
            row, value = odd[0]
            others = f", as are {len(odd) - 1:,} more such values" if odd[1:] else ""
            warn(
                f"{self._where(row)}: {quoted(value)} does not fit the column {self._name!r}, "
                f"whose type is {column}. It is stored as it is{others}, but no range can find it"
            )

    def _warn_of_short_years(self, values: list[Any], column: ColumnType) -> None:
        if column.kind not in MOMENTS:
            return
        latest = datetime.date.today().year + _YEARS_AHEAD
        texts = {v for v in values if isinstance(v, str) and not dates.is_iso(v)}
        for text in sorted(filter(dates.has_short_year, texts)):
            year = getattr(column.read(text), "year", 0)
            if year > latest:
                warn(
                    f"in the column {self._name!r}, {quoted(text)} is read as the year {year}; "
                    "write the years with four digits if that is wrong"
                )
                return


def _widened(column: ColumnType, spelling: ColumnType) -> ColumnType:
    """The stored type after further rows. What it says of the stored text stays as it is."""
    if column.ambiguous:
        return column
    return replace(
        spelling, mark=column.mark or spelling.mark, order=column.order or spelling.order
    )


def _integer_ids(texts: list[Any]) -> list[Any] | None:
    """A text file's ids as integers, if all are written so. Others are looked up as they are."""
    ids = whole_ids([text for text in texts if isinstance(text, str)])
    return ids if ids is not None and len(ids) == len(texts) else None


def _integer_id(text: Any) -> Any:
    return (_integer_ids([text]) or [text])[0]


def _as_list(cell: Any) -> Any:
    if not isinstance(cell, str):
        return cell
    parsed = parse_list(cell)
    return parsed if parsed is not None else split_labels(cell) if "|" in cell else [cell]


def _converted(values: list[Any], column: ColumnType, *, in_full: bool = False) -> list[Any]:
    """``in_full`` also converts the elements of lists, and amounts that have a unit."""
    if column.kind == "text":
        return values
    known: dict[str, Any] = {}

    def convert(value: Any) -> Any:
        if in_full and type(value) is list:
            return [*map(convert, value)]
        if not isinstance(value, str):
            return value
        if value not in known:
            number = column.read(value) if in_full and column.kind in NUMBERS else None
            known[value] = column.converted(value) if number is None else number
        return known[value]

    return [*map(convert, values)]
