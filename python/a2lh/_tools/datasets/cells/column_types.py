"""The type of a column: how it is found from all the cells, and how a cell is read by it.

The cells are plain values, as JSON holds them. Only a text file's cells are ever converted, and
only if that loses nothing. Other text stays as it is written, and is read for comparing alone.
"""

import ast
import datetime
import decimal
import json
import re
import warnings
from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

from a2lh._base.for_tools import quoted, warn
from a2lh._tools.datasets import names
from a2lh._tools.datasets.cells import dates
from a2lh._tools.datasets.cells.numerals import (
    BOOLEANS,
    GAP_WORDS,
    OTHER_BOOLEANS,
    Number,
    Numeral,
    parse_numeral,
)

Reading = Number | dates.Moment | datetime.time
NUMBERS = ("integer", "decimal")
MOMENTS = ("date", "datetime")
KINDS = ("empty", "text", "boolean", *NUMBERS, *MOMENTS, "time")
# A column with some other cells still has these kinds if this share of its cells does. The others
# cannot be compared, and a range says so. Half will do for numbers, which are hard to mistake.
_SHARE_OF_NUMBERS = 0.5
_SHARE_OF_DATES = 0.9
_IN_BLOCKS = re.compile(r"\d+([. ]\d{3}){2,}")  # As addresses and phone numbers are written.
_FEW_YEARS = 4  # So many different last numbers are no sign that they are days.

_SEPARATORS = (",", ";")


@dataclass(frozen=True)
class ColumnType:
    kind: str = "empty"  # What the values, or the elements of the lists, are compared as.
    is_list: bool = False
    is_written: bool = False  # Text stays as it is written, whatever the kind.
    is_spelled: bool = False  # Equal numbers may be different values, as 3.1 and 3.10 are.
    mark: str | None = None  # The decimal mark, if the cells have shown it.
    unit: str = ""
    order: str | None = None  # One of dates.ORDERS, if the cells have shown it.
    separator: str = ""  # Between labels, beside "|".
    ambiguous: str = ""  # A cell that could be read in two ways, until the user says which.
    stated: str = ""  # What the user has said of the column, with `types=`.

    def __str__(self) -> str:
        name = self.kind
        if self.is_written and self.kind not in ("text", "empty"):
            name = f"text, compared as {self.kind}"
        if self.ambiguous:
            name = "text, until its spelling is settled"
        return f"list of {name}" if self.is_list or self.separator else name

    def reads_as(self, other: "ColumnType") -> bool:
        """Whether the two types give every text the same meaning."""

        def rules(column: ColumnType) -> tuple[object, ...]:
            kind = {"integer": "decimal", "date": "datetime"}.get(column.kind, column.kind)
            spelling = (column.mark or ".", column.unit, column.order, column.separator)
            return kind, *spelling, bool(column.ambiguous)

        return rules(self) == rules(other)

    def read(self, text: str) -> Reading | None:
        """What the text stands for in a column of this type, or None."""
        text = text.strip()
        if self.kind in NUMBERS:
            numeral = self.numeral(text)
            return None if numeral is None else numeral.value
        if self.kind in MOMENTS:
            is_open = self.ambiguous and dates.orders_that_fit(text)
            return None if is_open else dates.parse_moment(text, self.order)
        if self.kind == "time":
            return dates.parse_time(text)
        return _truth(text) if self.kind == "boolean" else None

    def numeral(self, text: str) -> Numeral | None:
        numeral = parse_numeral(text, self.mark or ".")
        if numeral is None or numeral.unit not in ("", self.unit):
            return None
        return None if self.ambiguous and ("," in text or "." in text) else numeral

    def converted(self, text: str) -> Any:
        """The value of a text file's cell. It stays text if it does not fit, or would lose."""
        if self.kind in NUMBERS:
            numeral = self.numeral(text)
            return text if numeral is None or numeral.unit or numeral.is_padded else numeral.value
        reading = self.read(text)
        if reading is None or (self.kind in MOMENTS and dates.is_iso(text)):
            return text
        if isinstance(reading, datetime.date):
            # Python's times end at microseconds.
            return text if re.search(r"[.,]\d{7}", text) else reading.isoformat()
        return text if self.kind == "time" else reading


@dataclass(frozen=True)
class Source:
    """What is known of a column beyond its cells."""

    title: str = ""
    delimiter: str | None = None  # That of a text file. Other sources have types of their own.
    mark: str | None = None  # The decimal mark of the user, of the earlier rows or of the table.
    order: str | None = None  # Likewise, the order of dates.
    is_stated: bool = False  # The user has given that mark or order.
    is_name: bool = False  # The cells are ids or labels, so each must come back as it is written.


def infer_type(cells: Iterable[Any], source: Source) -> ColumnType:
    """The type of a column, from all its cells."""
    texts: Counter[str] = Counter()
    others: Counter[type] = Counter()
    is_list = False
    for cell in cells:
        is_list = is_list or type(cell) is list
        for value in cell if type(cell) is list else (cell,):
            if isinstance(value, str):
                texts[value.strip()] += 1
            elif value is not None:
                others[type(value)] += 1
    del texts[""]
    found = _type_of(texts, others, source)
    stays_text = bool(texts) and (source.delimiter is None or is_list)
    # Dates come back as ISO text from every source.
    if found.kind in MOMENTS and all(map(dates.is_iso, texts)):
        stays_text = False
    return replace(found, is_list=is_list, is_written=found.is_written or stays_text)


def as_lists(texts: list[Any]) -> list[Any] | None:
    """The cells of a text file as lists, if every filled one is a printed list."""
    lists = []
    for text in texts:
        lists.append(parse_list(text) if isinstance(text, str) else None)
        if text is not None and lists[-1] is None:
            return None
    return lists if any(texts) else None


def is_gap_word(text: str) -> bool:
    return text.strip().casefold() in GAP_WORDS


def _type_of(texts: Counter[str], others: Counter[type], source: Source) -> ColumnType:
    if not texts and not others:
        return ColumnType()
    filled = {text: count for text, count in texts.items() if text.casefold() not in GAP_WORDS}
    n_filled = sum(filled.values()) + others.total()
    found = None
    is_version = names.names_versions(source.title) and any("." in text for text in filled)
    if n_filled and not is_version:
        found = (
            _as_booleans(filled, others)
            or _as_numbers(filled, others, n_filled, source)
            or _as_moments(filled, n_filled, source)
            or _as_times(filled, n_filled)
        )
    if found is None:
        return ColumnType("text")
    return replace(found, is_written=found.is_written or len(filled) < len(texts))


def _truth(text: str) -> bool | None:
    word = text.casefold()
    return BOOLEANS.get(word, OTHER_BOOLEANS.get(word, {"1": True, "0": False}.get(word)))


def _as_booleans(texts: Mapping[str, int], others: Counter[type]) -> ColumnType | None:
    if others.keys() - {bool} or len(texts) > 2 * len(BOOLEANS | OTHER_BOOLEANS):
        return None
    words = {text.casefold() for text in texts}
    if words <= BOOLEANS.keys():
        return ColumnType("boolean")
    is_pair = words <= {"yes", "no", *BOOLEANS} or words in ({"y", "n"}, {"t", "f"})
    return ColumnType("boolean", is_written=True) if is_pair else None


def _numerals(texts: Mapping[str, int], mark: str, most_failures: float) -> dict[str, Numeral]:
    """The texts that are numbers with this mark; or none, if too many cells are not."""
    numerals = {}
    for text, count in texts.items():
        numeral = parse_numeral(text, mark)
        if numeral is not None:
            numerals[text] = numeral
            continue
        most_failures -= count
        if most_failures < 0:
            return {}
    return numerals


def _as_numbers(
    texts: Mapping[str, int], others: Counter[type], n_filled: int, source: Source
) -> ColumnType | None:
    n_typed = sum(others[kind] for kind in (int, float, decimal.Decimal))
    most_failures = (1 - _SHARE_OF_NUMBERS) * n_filled - (others.total() - n_typed)
    if most_failures < 0:
        return None
    with_points = _numerals(texts, ".", most_failures)
    has_commas = any("," in text for text in texts)
    # Between semicolons, 1.200 beside 950 is as likely a thousand as a fraction.
    has_thousands = source.delimiter == ";" and any(
        not numeral.fraction or numeral.fraction.endswith("00") for numeral in with_points.values()
    )
    expects_commas = source.mark == "," and (source.is_stated or source.delimiter != ",")
    could_be_commas = has_commas or has_thousands or expects_commas or len(with_points) < len(texts)
    with_commas = _numerals(texts, ",", most_failures) if could_be_commas else {}
    numerals, mark, ambiguous = _choose_mark(with_points, with_commas, source)
    if source.is_stated and source.mark and mark != source.mark and any(map(_is_two_way, numerals)):
        # No other cells may overrule the user.
        numerals = _numerals(texts, source.mark, n_filled)
        mark = source.mark
    n_numbers = n_typed + sum(texts[text] for text in numerals)
    units = {numeral.unit for numeral in numerals.values()} - {""}
    if n_numbers < _SHARE_OF_NUMBERS * n_filled or len(units) > 1:
        return None

    is_whole = n_typed == others[int] and all(type(n.value) is int for n in numerals.values())
    is_spelled = not units and _spelling_matters(numerals, mark, source)
    return ColumnType(
        "integer" if is_whole else "decimal",
        is_written=bool(numerals)
        and bool(is_spelled or units or ambiguous or n_numbers < n_filled),
        is_spelled=is_spelled,
        mark=mark,
        unit="".join(units),
        ambiguous=ambiguous,
    )


def _is_two_way(text: str) -> bool:
    """Whether it is a number with either decimal mark, and not the same one."""
    with_point, with_comma = parse_numeral(text, "."), parse_numeral(text, ",")
    return bool(with_point and with_comma and with_point.value != with_comma.value)


def _choose_mark(
    with_points: dict[str, Numeral], with_commas: dict[str, Numeral], source: Source
) -> tuple[dict[str, Numeral], str | None, str]:
    """The numbers, their decimal mark if any cell shows it, and a cell that leaves it open."""
    if len(with_commas) > len(with_points):
        return with_commas, ",", ""
    if len(with_commas) < len(with_points):
        return with_points, "." if any("." in t or "," in t for t in with_points) else None, ""
    differing = [text for text in with_points if with_points[text] != with_commas.get(text)]
    if not differing:
        return with_points, None, ""
    if source.mark is not None:
        return with_points if source.mark == "." else with_commas, source.mark, ""
    # Each cell is like 1,234. Programs that write decimal commas part their cells by other marks.
    if source.delimiter in (",", None):
        return with_points, ".", ""
    return with_points, None, differing[0]


def _spelling_matters(numerals: dict[str, Numeral], mark: str | None, source: Source) -> bool:
    """Whether the cells may be codes, versions or lists, of which numbers would lose a part."""
    every = numerals.values()
    if any(numeral.is_padded for numeral in every):
        return True
    if source.is_name:
        values = [str(numeral.value) for numeral in every]
        return [*numerals] != values or len({n.value for n in every}) < len(numerals)
    if numerals and all(map(_IN_BLOCKS.fullmatch, numerals)):
        return True
    fractions = [numeral.fraction for numeral in every if numeral.fraction and not numeral.exponent]
    # A part number such as 12E4 has neither a decimal mark nor a sign in its exponent.
    if not any(numeral.fraction for numeral in every):
        return any(numeral.exponent[1:2].isdigit() for numeral in every)
    if any(numeral.is_grouped for numeral in every):
        return False
    # Prices end in zeros to fill a fixed number of places. Among 3.9 and 3.11, 3.10 is a version.
    has_zeros = any(len(own) > 1 and own.endswith("0") and own[0] != "0" for own in fractions)
    are_amounts = "00" in fractions and len({n.value for n in every}) == len(numerals)
    if has_zeros and len({*map(len, fractions)}) > 1 and not are_amounts:
        return True
    is_open = mark == "," and source.delimiter != ";" and not source.is_stated
    return is_open and all(map(_could_be_a_list, numerals))


def _could_be_a_list(text: str) -> bool:
    """Whether a number with a decimal comma is also a list that ascends, such as 8,10."""
    match = re.fullmatch(r"([1-9]\d*)(?:,([1-9]\d*))?", text)
    return match is not None and (match[2] is None or int(match[1]) < int(match[2]))


def _as_moments(texts: Mapping[str, int], n_filled: int, source: Source) -> ColumnType | None:
    most_failures = (1 - _SHARE_OF_DATES) * n_filled - (n_filled - sum(texts.values()))
    if not texts or most_failures < 0:
        return None
    votes: Counter[str] = Counter()
    for text, count in texts.items():
        orders = dates.orders_that_fit(text)
        votes.update(orders)
        if not orders and dates.parse_moment(text, None) is None:
            most_failures -= count
        if most_failures < 0:
            return None
    order = _choose_order(texts, votes, source)
    moments = {text: dates.parse_moment(text, order) for text in texts}
    unread = [text for text, moment in moments.items() if moment is None]
    has_clock = any(isinstance(moment, datetime.datetime) for moment in moments.values())
    # One cell that is a date in another order puts all the others in doubt.
    doubtful = [] if source.is_stated else [t for t in unread if dates.orders_that_fit(t)]
    if order is None and votes["year first"] and _ends_with_days(texts):
        doubtful = [*filter(dates.orders_that_fit, texts)]
    ambiguous = doubtful[0] if doubtful else ""
    return ColumnType(
        "datetime" if has_clock else "date",
        is_written=bool(unread or ambiguous) or n_filled > sum(texts.values()),
        order=None if ambiguous else order,
        ambiguous=ambiguous,
    )


def _choose_order(texts: Iterable[str], votes: Counter[str], source: Source) -> str | None:
    """The order in which the most cells are dates. Year first needs more than either other."""
    best = [order for order in dates.ORDERS if votes[order] == max(votes.values(), default=-1)]
    if source.order in best or (source.is_stated and source.order):
        return source.order
    if "year first" in best and len(best) > 1 and _ends_with_days(texts):
        return None
    usual = [order for order in best if order != "year first"] or best
    return usual[0] if len(usual) == 1 else None


def _ends_with_days(texts: Iterable[str]) -> bool:
    """Whether dates such as 24/01/15 differ more in their last number than in their first."""
    matches = (re.match(r"(\d\d)\D\d\d?\D(\d\d)\b", text) for text in texts)
    ends = [match.groups() for match in matches if match]
    return len({last for _, last in ends}) > max(len({first for first, _ in ends}), _FEW_YEARS)


def _as_times(texts: Mapping[str, int], n_filled: int) -> ColumnType | None:
    is_all = sum(texts.values()) == n_filled and all(map(_is_time, texts))
    return ColumnType("time") if is_all else None


def _is_time(text: str) -> bool:
    return dates.parse_time(text) is not None


def misfits(cells: Iterable[Any], column: ColumnType) -> Iterator[tuple[int, Any]]:
    """The row and the value of each cell that cannot be compared as the column's kind."""
    if column.kind in ("text", "empty"):
        return
    for row, cell in enumerate(cells):
        for value in cell if type(cell) is list else (cell,):
            if not fits(value, column):
                yield row, value


def fits(value: Any, column: ColumnType) -> bool:
    """Whether a value is empty, or of the column's kind."""
    if isinstance(value, str):
        return not value.strip() or is_gap_word(value) or column.read(value) is not None
    is_number = isinstance(value, int | float | decimal.Decimal)
    if column.kind == "boolean":
        return value is None or (is_number and value in (0, 1))
    return value is None or (is_number and column.kind in NUMBERS)


def parse_list(text: str) -> list[Any] | None:
    """A list as JSON or Python writes it."""
    if not (text.startswith("[") and text.endswith("]")):
        return None
    try:
        return list(json.loads(text))
    except (ValueError, RecursionError):
        pass
    # NumPy prints ['a' 'b'], which Python would read as one word.
    if re.search(r"""['"]\s+['"]""", text):
        text = re.sub(r"""(?<=['"])\s+(?=['"])""", ", ", text) if "," not in text else ""
    try:
        with warnings.catch_warnings():
            # Only the parser's own remarks: under threads, this filter may outlast the block.
            warnings.filterwarnings("ignore", module="<unknown>")
            parsed = ast.literal_eval(text)
        json.dumps(parsed)
    except (
        ValueError,
        SyntaxError,
        TypeError,
        RecursionError,
        MemoryError,
    ):
        return None
    return parsed if isinstance(parsed, list) else None


def split_labels(text: str, separator: str = "") -> list[str]:
    """The labels in a cell: ``a|b``, a printed list, several whole numbers, or separated ones."""
    if re.fullmatch(r"""\[\s*((np\.|[-\d'"]).*)?\]""", text):
        matches = re.findall(r"""'([^']*)'|"([^"]*)"|\bnp\.\w+|(-?\d+(?:\.\d*)?)""", text)
        return ["".join(match) for match in matches if any(match)]
    are_numbers = re.fullmatch(r"[\d\s,;|]+", text) and not re.fullmatch(r"\d+,0+", text)
    parts = re.split(r"[\s,;|]+" if are_numbers else f"[|{separator}]", text)
    return [part.strip() for part in parts if part.strip()]


def label_separator(texts: Collection[str], title: str) -> str:
    """The comma or semicolon that parts the labels in these distinct cells, or "".

    A mark may also belong to a name, as in "Paris, France". It parts labels if the pieces also
    stand alone, or if there are fewer pieces than names.
    """
    names = {name for text in texts for name in split_labels(text)}
    for separator in _SEPARATORS:
        joined = {name for name in names if separator in name}
        pieces = {piece for name in joined for piece in split_labels(name, separator)}
        if joined and (2 * len(pieces & names) >= len(pieces) or len(pieces) < len(joined)):
            return separator
    doubtful = sorted(name for name in names if any(mark in name for mark in _SEPARATORS))
    if doubtful:
        warn(
            f"in {title!r}, {quoted(doubtful[0])} is read as one label; "
            "if such a cell lists several, part them with |"
        )
    return ""
