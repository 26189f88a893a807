"""CSV, TSV and plain text: their dialect is found here, and pandas then parses them."""

import codecs
import collections
import csv
import io
import itertools
import re
import warnings
from dataclasses import dataclass
from typing import Any

from a2lh._base.for_tools import quoted, warn
from a2lh._tools.datasets import names
from a2lh._tools.datasets.cells.numerals import GAP_WORDS, is_number, marks_that_fit
from a2lh._tools.datasets.formats.tables import Table, TableOptions

MAX_COLUMNS = 200_000
MAX_ROW_CHARACTERS = 1 << 24
_SAMPLE_ROWS = 200
_SAMPLE_CHARACTERS = 1 << 20  # The sample ends with the row that passes this, but has three rows.

_NO_DELIMITER = "\x1f"  # For a table of one column.
IMAGE_NAME = re.compile(r".+\.(jpe?g|png|webp|gif|bmp|tiff?|heic|avif)", re.I)
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
Row = list[str]

MOST_COLUMNS_BESIDE_HASHES = 16


@dataclass(frozen=True)
class Dialect:
    delimiter: str  # A space stands for any run of blanks.
    decimal: str
    header: Row | None
    width: int
    skipped_rows: int  # Before the data: a title, comments and the header.
    skipped_characters: int
    numeric: list[bool]  # Whether most of each column's first cells are numbers.


def decode(data: bytes, encoding: str | None) -> str:
    """A byte-order mark decides; then UTF-8 is tried, and last Windows-1252."""
    marked = [name for mark, name in _MARKS if data.startswith(mark)]
    head = data[:2000]
    if not marked and not encoding and head.count(0) > len(head) // 4:
        marked = ["utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"]
    for candidate in marked[:1] or ([encoding] if encoding else ["utf-8", "cp1252"]):
        try:
            text = data.decode(candidate)
        except UnicodeError:
            continue
        except LookupError:
            raise ValueError(f"there is no encoding named {quoted(encoding)}") from None
        if "\0" not in text:
            if candidate == "cp1252" and not encoding:
                _require_western(data, text)
            return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")
        if candidate != "cp1252" and text.count("\0") < len(text) // 20:
            line = text.count("\n", 0, text.index("\0")) + 1
            raise ValueError(f"has a NUL character in line {line}, so it is damaged or is not text")
    raise ValueError("is in no format that a2lh reads; if it is text, give `encoding=`")


def _require_western(data: bytes, text: str) -> None:
    """Any code page decodes as Windows-1252, but in Western text accents are few and apart."""
    odd = re.search(rb"[\xc2\xc3][\x80-\xbf]|[\x80-\xff]{4}|[\xa1-\xbf][\xa1-\xff]{2}", data)
    if odd:
        raise ValueError(
            f"line {data.count(10, 0, odd.start()) + 1} is neither UTF-8 nor likely Windows-1252, "
            f"which gives {text[odd.start() : odd.end() + 8]!r}: give `encoding=`"
        )


def detect(text: str, header: bool | None, decimal: str | None, known: frozenset[str]) -> Dialect:
    """``known`` holds column names that the caller expects, which give a header away."""
    if max(map(len, text.split("\n"))) > MAX_ROW_CHARACTERS:
        raise ValueError(f"has a row of more than {MAX_ROW_CHARACTERS:,} characters")
    delimiter = _NO_DELIMITER if _has_one_column(text, known) else _delimiter(text)
    sample = _sample(text, delimiter)
    filled = [entry for entry in sample if _is_content(entry[0])]
    if not filled:
        raise ValueError("is empty")
    width = _usual_width([row for row, _, _ in filled])
    if width > MAX_COLUMNS:
        raise ValueError(f"has more than {MAX_COLUMNS:,} columns; save it as .npy or .npz")
    while len(filled) > 1 and _is_title(
        filled[0][0], [row for row, _, _ in filled[1:]], width, known
    ):
        del filled[0]
    first, *body = (row for row, _, _ in filled)
    if header is None:
        header = _is_header(first, body, known)
    rows = body if header else [first, *body]
    width = max(len(first), _usual_width(rows or [first]))
    if header and len(first) == width - 1 and all(len(row) == width and row[-1] for row in body):
        first = ["", *first]  # R and pandas can leave out the name of the index column.
    start = filled[0][1] + 1 if header else filled[0][1]
    return Dialect(
        delimiter,
        decimal or _decimal_mark(rows, delimiter),
        first + [""] * (width - len(first)) if header else None,
        width,
        start,
        sample[start - 1][2] if start else 0,
        [_mostly_numbers(rows, column) for column in range(width)],
    )


def _sample(text: str, delimiter: str) -> list[tuple[Row, int, int]]:
    """The first rows, each with its number and the place in the text where it ends."""
    stream = io.StringIO(text[: 3 * MAX_ROW_CHARACTERS // 2])
    lines = iter(stream.readline, "")
    if delimiter == " ":
        rows = (line.split() for line in lines)
    else:
        rows = (row for row in csv.reader(lines, delimiter=delimiter, skipinitialspace=True))
    sample = []
    limit = csv.field_size_limit(2 * MAX_ROW_CHARACTERS)
    try:
        for number, row in enumerate(itertools.islice(rows, _SAMPLE_ROWS)):
            sample.append(([cell.strip() for cell in row], number, stream.tell()))
            if number >= 2 and stream.tell() > _SAMPLE_CHARACTERS:
                break
    finally:
        csv.field_size_limit(limit)
    return sample


def _is_content(row: Row) -> bool:
    return any(row) and not re.match(r"[#%](\s|$)(?=.)|sep=.?$", row[0])


def _usual_width(rows: list[Row]) -> int:
    counts = collections.Counter(map(len, rows))
    return max(counts, key=lambda width: (counts[width], width))


def _has_one_column(text: str, known: frozenset[str]) -> bool:
    """Whether the header is one expected title, so that a mark in a row is part of its text."""
    first, *others = text[:_SAMPLE_CHARACTERS].lstrip().split("\n", 3)[:3]
    # R and pandas can leave out the name of the index column.
    has_index = bool(others) and all(re.match(r'("[^"]*"|\d+)[,;\t]|$', row) for row in others)
    return first.strip().strip('"').casefold() in known and not has_index


def _delimiter(text: str) -> str:
    """The first that splits the rows evenly. Commas come late, as they also stand in numbers."""
    declared = re.match(r'"?sep=(.)', text)
    if declared:
        return declared[1]
    best = ","
    best_share = 0.5
    for delimiter in "\t;, |":
        rows = [row for row, _, _ in _sample(text, delimiter) if _is_content(row)]
        width = _usual_width(rows or [[]])
        even = [row for row in rows if len(row) == width]
        # Blanks and bars also stand inside names, so they count only between numbers.
        plausible = delimiter not in " |" or any(
            sum(map(is_number, row)) > max(width / 2, delimiter == "|" and 2) for row in even
        )
        if width > 1 and plausible and len(even) / len(rows) > best_share:
            best = delimiter
            best_share = len(even) / len(rows)
    return best


def _is_title(row: Row, below: list[Row], width: int, known: frozenset[str]) -> bool:
    cells = [cell for cell in row if cell]
    is_data = any(is_number(cell) or IMAGE_NAME.fullmatch(cell) for cell in cells[:1])
    if is_data or any(_is_known(cell, known) for cell in cells):
        return False
    if width == 1:
        return _is_known(below[0][0], known)
    if len(cells) > 1 and len(row) >= width - 1:
        return False
    # One name over two columns is the header of an index and a column, unless a header follows.
    return width > 2 or not any(map(is_number, below[0]))


def _is_known(cell: str, known: frozenset[str]) -> bool:
    short = len(cell.split()) <= 2 and not cell[-1:].isdigit()
    return cell.casefold() in known or (
        short and (names.names_labels(cell) or names.names_ids(cell))
    )


def _mostly_numbers(rows: list[Row], column: int) -> bool:
    cells = [row[column] for row in rows if column < len(row)]
    cells = [
        cell for cell in cells if cell and (cell.casefold() not in GAP_WORDS or is_number(cell))
    ]
    return 2 * sum(map(is_number, cells)) > len(cells)


def _is_header(first: Row, body: list[Row], known: frozenset[str]) -> bool:
    def recurs(column: int) -> bool:
        return any(row[column : column + 1] == first[column : column + 1] for row in body)

    if IMAGE_NAME.fullmatch(first[0]):
        return False
    for column, cell in enumerate(first if body else ()):
        if all(row[column:] and IMAGE_NAME.fullmatch(row[column]) for row in body):
            return "." not in cell
    # Beside measurements, two words such as "black lab" are a value, though one means labels.
    measured = any(is_number(cell) and not cell.isdigit() for cell in first)
    for column, cell in enumerate(first):
        if _is_known(cell, known) and not recurs(column) and not (measured and " " in cell):
            return True
    above_numbers = [cell for i, cell in enumerate(first) if cell and _mostly_numbers(body, i)]
    if not above_numbers:  # Nothing but text: a header is a row whose cells never come again.
        repeats = len({row[-1] for row in body}) < len(body) / 2
        return not first[0] or (repeats and not recurs(len(first) - 1) and "|" not in first[-1])
    numbers = [cell for cell in above_numbers if is_number(cell)]
    if not numbers:
        return True
    # Frames that pandas joined side by side each count their columns from 0.
    steps = itertools.pairwise(["-1", *numbers])
    is_joined = all(b in ("0", str(int(a) + 1)) for a, b in steps)
    if is_joined and "2" in numbers:
        if "4" in numbers or any("." in cell for row in body for cell in row):
            return True
        if numbers.count("0") > 1 and any(len(cell) > 1 for row in body for cell in row):
            warn(
                f"the first row ({', '.join(first[:8])}) is read as an item, but it could number "
                "the columns; say which with `header=`"
            )
    counts = any(numbers == [str(i + base) for i in range(len(numbers))] for base in (0, 1))
    is_above_fractions = bool(body) and all("." in cell for row in body for cell in row)
    if (
        counts
        and len(numbers) > 1
        and (numbers[0] == "0" or len(numbers) > 3 or is_above_fractions)
    ):
        # What pandas writes for unnamed columns; unless the rows below look the same.
        cells = {cell for row in body for cell in row if is_number(cell)}
        if len(numbers) > 3 or not first[0] or not all(cell.isdigit() for cell in cells):
            return True
        if len(numbers) == 2 and cells <= {"0", "1"}:
            return False
    elif len(numbers) == len(above_numbers):
        return not first[0] and numbers == ["0"]
    elif len(numbers) >= len(above_numbers) - 1:
        return False  # Data with one bad cell, which is reported in its place.
    raise ValueError(
        f"its first row ({', '.join(first[:8])}) could be a header or data: "
        "say which with `header=`"
    )


def _decimal_mark(rows: list[Row], delimiter: str) -> str:
    fitting = {cell: marks_that_fit(cell) for row in rows for cell in row if "," in cell}
    shown = [marks[0] for cell, marks in fitting.items() if len(marks) == 1 and is_number(cell)]
    if shown:
        return "." if "." in shown else ","
    doubtful = [cell for cell, marks in fitting.items() if marks and is_number(cell)]
    if doubtful and delimiter != ";":
        raise ValueError(
            f"the comma in {doubtful[0]!r} could mark decimals or thousands: "
            "say which is the decimal mark with `decimal=`"
        )
    return "," if doubtful else "."


def without_comments(text: str) -> str:
    """Lines that start with # above a list of hashes become blank, unless they have its shape."""
    first = re.search(r"(?m)^[ \t]*[^#\s].*", text) if "#" in text else None
    if first is None:
        return text

    def shape(line: str) -> tuple[int, set[int]]:
        hashes = re.findall(r"(?<![^\s,;#])[0-9a-fA-F]{8,}(?![^\s,;])", line)
        return len(re.findall(r"[\t,;]", line)), {*map(len, hashes)}

    def is_row(line: str) -> bool:
        n_marks, lengths = shape(line)
        has_the_shape = (n_marks, lengths) == usual or (0 < n_marks == usual[0] and not lengths)
        return has_the_shape and not re.match(r"\s*#\s", line)

    usual = shape(first[0])
    above = (line if is_row(line) else "" for line in text[: first.start()].split("\n"))
    # Further down, a name or a caption may start with #, so only a plain remark is a comment.
    below = re.sub(r'(?m)^# (?!.*[0-9a-fA-F]{8})[^\t,;"\n]*$', "", text[first.start() :])
    return "\n".join(above) + below


def read_delimited(text: str, options: TableOptions, known: frozenset[str]) -> Table:
    import pandas

    if options.lists_hashes:
        text = without_comments(text)
    dialect = detect(text, options.header, options.decimal, known)
    titles = dialect.header or [""] * dialect.width
    titles = [re.sub(r"^Unnamed: \d+$", "", title) for title in titles]
    is_verbatim = options.keeps_cells or (
        options.lists_hashes and dialect.width <= MOST_COLUMNS_BESIDE_HASHES
    )
    as_text = {
        column
        for column, title in enumerate(titles)
        if is_verbatim
        or not dialect.numeric[column]
        or names.names_ids(title)
        or title.casefold() in known
    }
    data = ("\n" * dialect.skipped_rows + text[dialect.skipped_characters :]).encode()

    def parse() -> Any:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", pandas.errors.DtypeWarning)
            warnings.simplefilter("error", pandas.errors.ParserWarning)
            try:
                return pandas.read_csv(
                    io.BytesIO(data),
                    sep=r"\s+" if dialect.delimiter == " " else dialect.delimiter,
                    decimal=dialect.decimal,
                    thousands="," if options.decimal == "." and dialect.delimiter != "," else None,
                    # A spare column takes a delimiter at the end of a row, and shows up a long row.
                    names=range(dialect.width + 1),
                    index_col=False,
                    dtype=dict.fromkeys(as_text, str),
                    keep_default_na=False,
                    na_values=[""],
                    skip_blank_lines=False,
                    skipinitialspace=True,
                    low_memory=dialect.width < 1000,
                )
            except (pandas.errors.ParserError, pandas.errors.ParserWarning) as error:
                raise ValueError(_explain(str(error), dialect.width)) from None

    frame = parse()
    mark = "." if dialect.delimiter == "," else dialect.decimal
    if not is_verbatim and re.search(rf"(?<![\d{mark}])\d{{16}}", text):
        # Beside an empty cell, pandas rounds whole numbers to float64. Long ones are read as text.
        as_text |= {c for c in range(dialect.width) if _may_be_rounded(frame[c])}
        frame = parse()
    frame = frame.copy()  # This joins the columns, so that work on all of them is fast.
    frame.index += 1
    frame = frame[frame.notna().any(axis=1)]
    long = frame.index[frame.pop(dialect.width).notna()]
    if len(long):
        raise ValueError(f"row {long[0]} has more than the table's {dialect.width} cells")
    return Table(
        frame,
        titles,
        dialect.numeric,
        dialect.header is not None,
        dialect.decimal,
        dialect.delimiter,
    )


def _may_be_rounded(cells: Any) -> bool:
    return cells.dtype.kind not in "biuf" or cells.abs().max() >= 2**53


def _explain(error: str, width: int) -> str:
    long = re.search(r"in line (\d+), saw (\d+)", error)
    if long:
        return f"row {long[1]} has {long[2]} cells, but the table has {width} columns"
    unclosed = re.search(r"EOF inside string starting at row (\d+)", error)
    if unclosed:
        return f"row {int(unclosed[1]) + 1} opens a quote that is never closed"
    return f"cannot be read as a table: {error.strip()}"
