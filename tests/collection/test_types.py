"""Values come back as they were given, and conditions select what plain Python selects."""

import csv
import datetime
import json
import operator
import random
import shutil
import subprocess
import sys
from decimal import Decimal
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from pyarrow import parquet

from a2lh import DataWarning
from a2lh.collection import Collection
from tests.samples import file_of

DAY = datetime.date
SIGNS = {">=": operator.ge, ">": operator.gt, "<=": operator.le, "<": operator.lt}
WORDS = ["red", "navy", "NA", "null", "a, b", 'say "hi"', "é", "x;y", "3 hats", "=1+1"]


def write_csv(path, rows, delimiter=","):
    with path.open("w", newline="", encoding="utf-8") as file:
        csv.writer(file, delimiter=delimiter).writerows(rows)
    return path


@pytest.fixture
def column(tmp_path):
    """column(cells) builds from a CSV file whose column x has these cells. The ids count from 0."""

    def build(cells, title="x", delimiter=",", **options):
        rows = [("text", title), *((f"hat {n}", cell) for n, cell in enumerate(cells))]
        path = write_csv(tmp_path / "t.csv", rows, delimiter)
        return Collection.build(path, tmp_path / "c", text="text", overwrite=True, **options)

    return build


def add(collection, cells, title="x", **options):
    rows = [("text", title), *((f"cap {n}", cell) for n, cell in enumerate(cells))]
    collection.upsert(write_csv(collection.folder / "more.csv", rows), **options)


def values(collection, title="x"):
    return [collection[id][title] for id in collection]


def same(left, right):
    return repr(left) == repr(right)


def random_rows(rng, first, count):
    def moment():
        return datetime.datetime(2019, 1, 1) + datetime.timedelta(seconds=rng.randrange(2 * 10**8))

    makers = {
        "word": lambda: rng.choice(WORDS),
        "count": lambda: rng.randrange(-5000, 10**7) // 10 ** rng.randrange(7),
        "price": lambda: rng.randrange(-(10**4), 10**7) / 100,
        "sold": lambda: rng.random() < 0.5,
        "day": lambda: moment().date(),
        "at": moment,
        "tags": lambda: rng.sample(WORDS[:4], rng.randrange(1, 3)),
    }
    rows = [
        {"id": n, "title": f"{rng.choice(WORDS[:2])} hat {n}"}
        | {name: None if rng.random() < 0.15 else make() for name, make in makers.items()}
        for n in range(first, first + count)
    ]
    # One cell settles the order of the dates, and one the decimal mark.
    rows[0] |= {"day": DAY(2020, 1, 25), "at": datetime.datetime(2020, 1, 25, 13), "price": 1234.56}
    return rows


def spelled(rows, path, rng):
    """A text file in a random dialect."""
    has_commas = rng.random() < 0.4
    marks = str.maketrans(".,", ",.") if has_commas else {}
    count, price = rng.choice(
        [("{}", "{}"), ("{:,}", "{:,.2f}"), ("{}", "{:.8E}"), ("{}", "{:.2f}")]
    )
    day = rng.choice(["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%Y/%m/%d", "%d %b %Y"])
    day = rng.choice([day, day, "%B %d, %Y", "%d-%b-%y"])
    clock = rng.choice([" %H:%M:%S", " %I:%M:%S %p"])
    truth = rng.choice([str, lambda v: str(v).lower(), lambda v: str(v).upper()])
    spell = {
        "count": lambda v: count.format(v).translate(marks),
        "price": lambda v: price.format(v).translate(marks),
        "sold": truth,
        "day": lambda v: v.strftime(day),
        "at": lambda v: v.strftime(day + clock),
        "tags": rng.choice([str, json.dumps]),
    }
    body = [["" if v is None else spell.get(k, str)(v) for k, v in row.items()] for row in rows]
    delimiter = ";" if has_commas else rng.choice(",\t")
    return write_csv(path.with_suffix(".csv"), [[*rows[0]], *body], delimiter)


def as_json(rows, path, rng):
    lines = (json.dumps(row, default=lambda v: v.isoformat()) + "\n" for row in rows)
    path.with_suffix(".jsonl").write_text("".join(lines))
    return path.with_suffix(".jsonl")


def as_parquet(rows, path, rng):
    parquet.write_table(pa.Table.from_pylist(rows), path.with_suffix(".parquet"))
    return path.with_suffix(".parquet")


def as_excel(rows, path, rng):
    import openpyxl

    book = openpyxl.Workbook()
    book.active.append([*rows[0]])
    for row in rows:
        book.active.append([json.dumps(v) if isinstance(v, list) else v for v in row.values()])
    for cell in book.active["C"]:
        cell.data_type = "s" if cell.value else cell.data_type  # The word =1+1 is no formula.
    book.save(path.with_suffix(".xlsx"))
    return path.with_suffix(".xlsx")


FORMS = [
    spelled,
    spelled,
    spelled,
    as_json,
    as_parquet,
    as_excel,
    lambda rows, path, rng: rows,
    lambda rows, path, rng: pd.DataFrame(rows, dtype=object),
    lambda rows, path, rng: pl.DataFrame(rows, infer_schema_length=None),
]


def random_condition(rng, rows):
    """A condition on one column, and the same in plain Python."""
    name = rng.choice(["word", "count", "price", "sold", "day", "at", "tags"])

    def elements(row):
        return row[name] if isinstance(row[name], list) else [row[name]]

    pool = [value for row in rows for value in elements(row)]
    kind = rng.choice(["=", "!=", "range"])
    if kind == "range" and name not in ("sold", "tags"):
        filled = [value for value in pool if value is not None]
        bounds = {sign: rng.choice(filled) for sign in rng.sample([*SIGNS], rng.choice([1, 2]))}
        return (
            {name: bounds},
            lambda row: (
                row[name] is not None and all(SIGNS[s](row[name], b) for s, b in bounds.items())
            ),
        )
    chosen = rng.sample(pool, rng.choice([1, 3]))
    if kind == "!=":
        return {name: {"!=": chosen}}, lambda row: not any(v in chosen for v in elements(row))
    return {name: chosen}, lambda row: any(v in chosen for v in elements(row))


@pytest.mark.filterwarnings("ignore:.*this table is read with the")
@pytest.mark.parametrize("seed", range(3 * len(FORMS)))
def test_any_table_in_any_spelling(seed, tmp_path):
    rng = random.Random(seed)
    rows = random_rows(rng, 0, 40)
    table = FORMS[seed % len(FORMS)](rows, tmp_path / "first", rng)
    collection = Collection.build(table, tmp_path / "c", text="title", n_bits=16)
    for turn in range(3):
        more = random_rows(rng, len(rows) - 5, 20)
        collection.upsert(rng.choice(FORMS)(more, tmp_path / f"more{turn}", rng))
        rows = rows[:-5] + more

    for row in rows:
        record = collection[row["id"]]
        record["day"] = record["day"] and DAY.fromisoformat(record["day"])
        record["at"] = record["at"] and datetime.datetime.fromisoformat(record["at"])
        assert record == row
        assert same([record["count"], record["sold"]], [row["count"], row["sold"]])
    for _ in range(60):
        (first, is_first), (second, is_second) = (random_condition(rng, rows) for _ in range(2))
        assert collection.select(first) == [row["id"] for row in rows if is_first(row)], first
        if first.keys() != second.keys():
            expected = [row["id"] for row in rows if is_first(row) and is_second(row)]
            assert collection.select(first | second) == expected
    assert [*collection.describe()["types"].values()][2:] == [
        *("text", "integer", "decimal", "boolean", "date", "datetime", "list of text")
    ]


@pytest.mark.parametrize(
    "cells",
    [
        ["25/01/2023", "03/04/2024", "1/6/2024"],
        ["01/25/23", "4/3/24", "06/01/24"],
        ["25.01.2023", "03.04.2024", "1.6.2024"],
        ["2023/01/25", "2024/4/3", "2024/06/01"],
        ["25 Jan 2023", "April 3, 2024", "Sat, 1st June 2024"],
        ["25-JAN-23", "03/Apr/24", "2024-Jun-01"],
    ],
)
def test_dates(column, cells):
    dates = column(cells)
    assert values(dates) == ["2023-01-25", "2024-04-03", "2024-06-01"]
    for bound in (DAY(2024, 4, 3), "2024-04-03", "3 April 2024", "2024-02", 2024, "2024"):
        assert dates.select({"x": {">=": bound}}) == [1, 2]
    assert dates.select({"x": cells[0]}) == [0]


def test_ambiguous_dates_are_refused_until_they_are_settled(column, a2lh):
    with pytest.warns(DataWarning, match="types={'x': 'day first'}"):
        dates = column(["03/04/2024", "05/01/2024"])
    assert (values(dates), dates.select({"x": "03/04/2024"})) == (["03/04/2024", "05/01/2024"], [0])
    assert "--type x=day-first" in a2lh("collection select c --where x>=2024-04-01", fails=True)
    dates.upsert([], types={"x": "month first"})
    assert Collection.open(dates.folder).select({"x": {">=": DAY(2024, 4, 1)}}) == [1]
    dates.remove(0)
    assert dates.select({"x": {"<": DAY(2025, 1, 1)}}) == [1]

    dates = column(["03/04/2024", "05/01/2024"], types={"x": "day first"})
    add(dates, ["01/02/2024"])
    with pytest.warns(DataWarning, match="row 3: .*'02/25/2024'.*month first"):
        add(dates, ["01/02/2024", "02/25/2024"])
    assert values(dates) == ["2024-04-03", "2024-01-05", "2024-02-01", "2024-01-02", "2024-02-25"]

    dates = column(["2024-01-01", "2024-01-02"])
    with pytest.raises(ValueError, match=r"row 2: in the column 'x'.*'03/04/2024'"):
        add(dates, ["03/04/2024"])
    with pytest.raises(ValueError, match="year-month-day"):
        dates.select({"x": {">": "03/04/2024"}})


def test_two_digit_years(column):
    with pytest.warns(DataWarning, match="read as the year 2049"):
        assert values(column(["25/01/99", "25/01/49"])) == ["1999-01-25", "2049-01-25"]
    days = [f"24/03/{day}" for day in range(13, 21)]
    with pytest.warns(DataWarning, match="year first"):
        assert values(column(days)) == days
    assert values(column(days, types={"x": "year first"}))[0] == "2024-03-13"


def test_zones(column):
    at = ["2024-01-01T00:00:00Z", "2024-01-01 00:00:00.000+00:00", "2024-01-01T00:00:00+02:00"]
    moments = column([*at, "2024-01-01T02:00:00+02:00", "2023-12-31T23:59:59.5Z"])
    assert values(moments)[:3] == at
    for midnight in (at[0], at[1], datetime.datetime(2024, 1, 1, tzinfo=datetime.UTC)):
        assert moments.select({"x": midnight}) == [0, 1, 3]
        assert moments.select({"x": {"<": midnight}}) == [2, 4]
    assert moments.select({"x": {">=": DAY(2024, 1, 1)}}) == [0, 1, 2, 3]
    assert moments.select({"x": {"<=": DAY(2024, 1, 1)}}) == [0, 1, 2, 4]


def test_times_of_day(column):
    assert column(["9:30", "10:15", "1:05 PM"]).select({"x": {">": datetime.time(10)}}) == [1, 2]


@pytest.mark.parametrize(
    ("cells", "stored", "kind"),
    [
        (["5.25", "1,234.50", "1.5E+03"], [5.25, 1234.5, 1500.0], "decimal"),
        (["5", "1,234", "1 500"], [5, 1234, 1500], "integer"),
        (["5.20", "1234.50", "1500"], [5.2, 1234.5, 1500], "decimal"),
        (["0,5", "1.234,5", "1500"], [0.5, 1234.5, 1500], "decimal"),
        (["5", str(2**63), str(10**30)], [5, 2**63, 10**30], "integer"),
        (
            ["5.5", "1e3", "12345678901234567.89"],
            [5.5, 1e3, Decimal("12345678901234567.89")],
            "decimal",
        ),
        (["($5.25)", "$1,234.50", "$1500"], None, "text, compared as decimal"),
        (["05", "0600", "1200"], None, "text, compared as integer"),
        (["N/A", "1234", "1500"], None, "text, compared as integer"),
    ],
)
def test_numbers(column, cells, stored, kind):
    numbers = column(cells)
    assert same(values(numbers), stored or cells)
    assert numbers.describe()["types"]["x"] == kind
    for bound in (100, "100", 99.5, Decimal(100), "0100"):
        assert numbers.select({"x": {">": bound}}) == [1, 2]
    assert [numbers.select({"x": cell}) for cell in cells] == [[0], [1], [2]]


def test_long_numbers_are_compared_exactly(tmp_path):
    given = [2**63 - 1, 2**63, 2**63 + 1, Decimal("0.1"), Decimal("0.1000000000000000000000001")]
    rows = [{"text": f"hat {n}", "x": x} for n, x in enumerate([*given, Decimal(10**17 + 1)])]
    numbers = Collection.build(rows, tmp_path, text="text")
    assert same(values(numbers), [*given[:3], 0.1, given[4], 10**17 + 1])
    assert [numbers.select({"x": x}) for x in given] == [[n] for n in range(5)]
    assert numbers.select({"x": {">": 2**63}}) == [2]
    assert numbers.select({"x": {"<": given[4]}}) == [3]
    assert numbers.select({"x": {">": 0.1, "<": 1}}) == [4]


@pytest.mark.parametrize("form", ["dicts", "pandas", "polars", "arrow", "parquet"])
def test_a_float32_keeps_its_digits(form, tmp_path):
    frame = pd.DataFrame({"text": ["hat", "cap", "bag"], "x": np.float32([19.99, 0.1, np.nan])})
    frame.to_parquet(tmp_path / "t.parquet")
    table = {
        "dicts": [
            {"text": t, "x": x} for t, x in zip(frame["text"], frame["x"].values, strict=True)
        ],
        "pandas": frame,
        "polars": pl.read_parquet(tmp_path / "t.parquet"),
        "arrow": parquet.read_table(tmp_path / "t.parquet"),
        "parquet": tmp_path / "t.parquet",
    }[form]
    prices = Collection.build(table, tmp_path / "c", text="text")
    assert values(prices) == [19.99, 0.1, None]
    assert prices.select({"x": 19.99}) == prices.select({"x": np.float32(19.99)}) == [0]


@pytest.mark.parametrize(
    "cells",
    [["3.10", "3.1", "3.9"], ["8,10", "6,8", "12"], ["007", "7", "+7"], ["1E5", "2E3", "9"]],
)
def test_text_that_looks_like_numbers_stays_as_it_is(column, cells):
    texts = column(cells)
    assert values(texts) == cells
    assert [texts.select({"x": cell}) for cell in cells] == [[0], [1], [2]]


def test_versions(column):
    versions = column(["3.10", "3.11", "3.12"], title="version")
    assert values(versions, "version") == ["3.10", "3.11", "3.12"]
    assert versions.select({"version": 3.1}) == []
    with pytest.raises(ValueError, match="holds text"):
        versions.select({"version": {">": 3.9}})
    with pytest.warns(DataWarning, match="3.10 is below 3.9"):
        column(["3.9", "3.10"]).select({"x": {">": 3.5}})
    assert values(column(["3.10", "3.11"], types={"x": "text"})) == ["3.10", "3.11"]
    sections = column(["3.10", "3.20", "3.10", "3.20"], labels="x")
    assert sections.describe()["classes"] == ["3.10", "3.20"]


def test_a_comma_that_could_mark_thousands_or_decimals(column):
    with pytest.warns(DataWarning, match="decimal comma"):
        numbers = column(["1,234", "5"], delimiter=";")
    with pytest.raises(ValueError, match="thousands or decimals"):
        numbers.select({"x": {">": 2}})
    numbers.upsert([], types={"x": "decimal comma"})
    assert numbers.select({"x": {">": 2}}) == [1]


def test_vectors_with_decimal_commas(tmp_path):
    rows = [("a", "b"), ("0,5", "1,5E-05"), ("2", "0,25"), ("1,125", "-3")]
    built = Collection.build(write_csv(tmp_path / "t.csv", rows, ";"), tmp_path, vectors=["a", "b"])
    assert built.search(vector=[0.5, 1.5e-5])[0].score == 1
    assert built.search(vector=[1.125, -3])[0].score == 1


def test_booleans(column, a2lh):
    assert values(column(["true", "FALSE", ""])) == [True, False, None]
    for cells in (["true", "FALSE", ""], ["yes", "no", ""], ["1", "0", ""]):
        flags = column(cells)
        assert [flags.select({"x": x}) for x in (True, "true", False, None)] == [[0], [0], [1], [2]]
        assert a2lh("collection select c --json --where x!=true --where text!=") == [1, 2]


@pytest.mark.parametrize(
    ("cells", "condition"),
    [
        (["soon", "25/01/2023"], {">=": DAY(2020, 1, 1)}),
        (["soon", "later"], {">=": "2020-01-01"}),
        (["soon", "later"], DAY(2020, 1, 1)),
        (["soon", "later"], True),
        (["$5", "€7"], {">": 1}),
        (["$5", "$7"], {">": "€1"}),
        (["5", "7"], "five"),
        (["5", "7"], {">": DAY(2020, 1, 1)}),
        (["2020-01-01", "2020-01-02"], {">": "yesterday"}),
        (["2020-01-01", "2020-01-02"], 2020),
        (["true", "false"], "maybe"),
    ],
)
def test_a_condition_that_cannot_be_judged_is_refused(column, cells, condition):
    with pytest.raises(ValueError, match="the column 'x' holds"):
        column(cells).select({"x": condition})


def test_a_later_value_that_does_not_fit_is_kept_and_named(column):
    sizes = column(["8", "10"])
    with pytest.warns(
        DataWarning, match="row 3: 'XL' does not fit the column 'x', whose type is dec"
    ):
        add(sizes, ["9.5", "XL"], title="X")
    assert (values(sizes), sizes.select({"X": "XL"})) == ([8, 10, 9.5, "XL"], [3])
    for _ in range(2):
        with pytest.warns(DataWarning, match="leaves out 1 of its values, such as 'XL'"):
            assert sizes.select({"x": {">": 9}}) == [1, 2]
    sizes.remove(3)
    assert sizes.select({"x": {">": 9}}) == [1, 2]


def test_a_column_of_text_stays_text_in_later_files(column):
    parts = column(["A7", "B2"])
    add(parts, ["3.10", "true"])
    assert (values(parts), parts.select({"x": "3.1"})) == (["A7", "B2", "3.10", "true"], [])


def test_json_lines_keep_their_types(tmp_path):
    first = {"a": True, "b": 3, "c": ["a", 1], "d": [[1, 2], [3]], "e": {"f": 1.0}, "g": "12"}
    path = tmp_path / "t.jsonl"
    path.write_text(json.dumps({"text": "hat"} | first) + '\n{"text": "cap"}')
    built = Collection.build(path, tmp_path / "c", text="text")
    assert same(built[0], {"text": "hat"} | first)
    assert built.select({"c": 1, "e": [{"f": 1.0}], "g": {">": 3}}) == [0]
    for cell, message in (
        ("[" * 200 + "]" * 200, "row 1.* nested more than 100"),
        ("[" * 10**5 + "]" * 10**5, "row 1.* nested more than 100"),
        ('"' + "x" * 2**24 + '"', "row 1 has more than"),
    ):
        path.write_text(f'{{"text": "hat", "a": {cell}}}')
        with pytest.raises(ValueError, match=message):
            built.upsert(path)


def test_headers(tmp_path):
    rows = [("ID", "Title", "Tag", "Tag"), (7, "red hat", "a", "b"), (3, "navy hat", "", "b")]
    shop = Collection.build(write_csv(tmp_path / "t.csv", rows), tmp_path / "c", text="title")
    shop.upsert(write_csv(tmp_path / "t.csv", [("id", "TITLE", "tag"), (3, "blue hat", "c")]))
    assert [shop[id] for id in shop] == [
        {"ID": 7, "title": "red hat", "Tag": ["a", "b"]},
        {"ID": 3, "title": "blue hat", "Tag": ["c"]},
    ]
    with pytest.warns(DataWarning, match="gaps or repeats"):
        twice = Collection.build([{"Id": 5, "t": "hat"}] * 2, tmp_path / "d", text="t")
    assert [*twice] == [0, 1]


def test_a_table_of_one_column(tmp_path):
    titles = ["red hat; wool", "blue sock; cotton, silk", "coat\tlinen; new"]
    (tmp_path / "t.csv").write_text("\n".join(["title", *titles]))
    assert values(Collection.build(tmp_path / "t.csv", tmp_path, text="title"), "title") == titles


def test_labels_between_commas(column):
    films = column(["Drama, Comedy", "Drama", "Horror,Comedy", "Horror"], labels="x")
    add(films, ["Comedy, Horror"])
    assert films.describe()["classes"] == ["Comedy", "Drama", "Horror"]
    assert (films.select({"x": "Comedy"}), films[0]["x"]) == ([0, 2, 4], "Drama, Comedy")
    with pytest.warns(DataWarning, match="'Lyon, France' is read as one label"):
        cities = column(["Paris, France", "Lyon, France"] * 2, labels="x")
    assert cities.describe()["classes"] == ["Lyon, France", "Paris, France"]


def test_an_old_collection_gets_its_types_from_its_records(tmp_path):
    folder = shutil.copytree(Path(__file__).parents[1] / "fixtures/v2/records", tmp_path / "c")
    before = (folder / "collection.a2lh").read_bytes()
    reader = Collection.open(folder)
    assert reader.describe()["types"]["size"] == "integer"
    assert reader.select({"size": {">=": "5"}, "kind": {"!=": "cap"}}) == ["r5", "r6"]
    assert (folder / "collection.a2lh").read_bytes() == before
    add_to = Collection.open(folder)
    add_to.upsert(write_csv(tmp_path / "t.csv", [("id", "title", "Size"), ("n", "hat", "1,000")]))
    assert reader.select({"size": {">=": 6}}) == ["r6", 7, "n"]
    with file_of(folder) as connection:
        assert connection.execute("PRAGMA user_version").fetchone() == (4,)


def test_an_export_keeps_any_id(tmp_path):
    ids = ["a\r", 'b"\n', "=1+1", " c,d"]
    shop = Collection.build([{"id": id, "t": f"hat {id}"} for id in ids], tmp_path, text="t")
    with pytest.warns(DataWarning, match=r"would run the ids '=1\+1'"):
        shop.export(tmp_path / "codes.csv")
    with (tmp_path / "codes.csv").open(newline="") as file:
        assert [row[0] for row in csv.reader(file)] == ["id", *ids]


@pytest.mark.skipif(sys.platform == "win32", reason="needs /dev/stdin")
def test_a_table_from_a_pipe(tmp_path):
    line = [sys.executable, "-m", "a2lh", "collection", "build", "/dev/stdin", "--text", "t"]
    subprocess.run([*line, "-o", tmp_path], input=b"t,x\nhat,1\ncap,2\n", check=True)
    assert values(Collection.open(tmp_path)) == [1, 2]


def test_an_error_cannot_steer_the_terminal(a2lh):
    Path("t.csv").write_text("a\x1b[31m,1,2,b,7\n" + "1,2,3,4,5\n" * 4)
    assert a2lh("fit t.csv -o model.a2lh", fails=True).isprintable()


def test_points_between_thousands(column, a2lh):
    with pytest.warns(DataWarning, match="thousands or decimals, as in '1.200'"):
        numbers = column(["1.200", "2.500", "950"], delimiter=";")
    Path("header.csv").write_text("text,x\n")
    a2lh("collection add c header.csv --type X=decimal-comma")
    assert (numbers.select({"x": "1.200"}), numbers.select({"x": {">": "1.000"}})) == ([0], [0, 1])
    numbers = column(["1,5", "2,25"], delimiter=";")
    with pytest.warns(DataWarning, match="another decimal mark"):
        add(numbers, ["1.234", "2.125"])
    assert values(numbers) == [1.5, 2.25, 1.234, 2.125]
    with pytest.raises(ValueError, match="holds decimal, so it cannot be 'day first'"):
        numbers.upsert([], types={"x": "day first"})


def test_numbered_labels_between_commas(column):
    films = column(["1,2", "2,3", "1", "3"], labels="x")
    assert (films.describe()["classes"], films.select({"x": 1})) == (["1", "2", "3"], [0, 2])


def test_later_versions_are_not_merged(column):
    versions = column(["1.2", "1.3"])
    add(versions, ["1.10", "1.9", "1.1"])
    assert values(versions) == [1.2, 1.3, "1.10", 1.9, 1.1]
    assert [versions.select({"x": x}) for x in ("1.10", "1.1")] == [[2], [4]]


def test_addresses_stay_text(column):
    cells = ["192.168.100.200", "10.100.100.100"]
    assert values(column(cells)) == cells


@pytest.mark.parametrize(
    ("cells", "condition", "message"),
    [
        (["5 kg", "10 kg"], {">": "6 kg"}, "alphabetical"),
        (["Jan 2024", "Mar 2024"], {">=": "Feb 2024"}, "alphabetical"),
        (["15/01/2024", "TBD"], "2024-01-15", "does not find its cell '15/01/2024'"),
        (["5.00", "ask", "call us"], 5, "does not find its cell '5.00'"),
    ],
)
def test_text_that_a_user_may_take_for_more(column, cells, condition, message):
    with pytest.warns(DataWarning, match=message):
        column(cells).select({"x": condition})
