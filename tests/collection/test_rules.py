"""What holds whichever way a record is written: stated types, locks, limits and rebuilds."""

import datetime
import json
import sqlite3
import threading
import zlib
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from a2lh import DataWarning
from a2lh._tools.collection.storage.database import Database
from a2lh._tools.collection.writing import learning
from a2lh.collection import Collection

pytestmark = pytest.mark.filterwarnings("ignore:.*has new codes")
HATS = [{"id": n, "t": f"hat w{n}x"} for n in range(40)]
TYPES = {"amount": "decimal comma", "added": "day first", "zip": "text"}
HEADER = "id,t,amount,added,zip\n"


@pytest.mark.parametrize(
    "first", [None, "", "1,red hat,,,\n2,cap,,,\n", "1,red hat,5,2024-01-30,7\n2,cap,,,\n"]
)
@pytest.mark.parametrize("is_rebuilt", [False, True])
def test_stated_types_apply_to_rows_that_come_later(tmp_path, first, is_rebuilt):
    path = tmp_path / "t.csv"
    path.write_text(HEADER + (first or ""))
    shop = Collection.build([] if first is None else path, tmp_path, text="t", types=TYPES)
    if is_rebuilt:
        shop.remove([*shop])
        shop.rebuild()
    path.write_text(HEADER + '3,red cap,"1,234",03/04/2024,12345\n')
    Collection.open(tmp_path).upsert(path)
    assert [shop[3][name] for name in TYPES] == [1.234, "2024-04-03", "12345"]


def test_a_numbered_collection_stays_so_when_it_is_emptied(tmp_path):
    notes = Collection.build([{"t": "one fish"}, {"t": "two fish"}], tmp_path, text="t")
    notes.remove([0, 1])
    notes.rebuild()
    notes.upsert([{"id": 0, "t": "red fish"}])
    notes.upsert([{"t": "blue fish"}])
    assert [*notes] == [0, 2]


def test_replacing_records_is_no_growth(tmp_path):
    shop = Collection.build([], tmp_path, text="t", labels="kind")
    rows = [row | {"kind": "hat"} for row in HATS]
    shop.upsert(rows, learn=True)
    space = shop.describe()["space_id"]
    for _ in range(3):
        shop.upsert(rows[:20], learn=True)
        shop.remove(range(20))
        shop.upsert(rows[:20])
    assert shop.describe()["space_id"] == space


def test_a_rebuild_that_fails_changes_nothing(tmp_path, monkeypatch):
    def fail(database, source):
        database.connection().execute("PRAGMA max_page_count = 1")
        source.execute("CREATE TABLE filler AS SELECT zeroblob(1000000)")
        replace_with(database, source)

    shop = Collection.build(HATS, tmp_path, text="t", n_bits=16)
    before = (tmp_path / "collection.a2lh").read_bytes()
    replace_with = Database.replace_with
    monkeypatch.setattr(Database, "replace_with", fail)
    with pytest.raises(OSError, match="full"):
        shop.rebuild()
    assert (tmp_path / "collection.a2lh").read_bytes() == before
    assert Collection.open(tmp_path).remove(0) == 1


def test_no_writer_slips_in_while_the_file_is_replaced(tmp_path):
    class Source:
        def backup(self, _):
            with pytest.raises(sqlite3.OperationalError, match="locked"):
                other.execute("BEGIN IMMEDIATE")
            calls.append(1)

    shop, calls = Collection.build(HATS, tmp_path, text="t", n_bits=16), []
    other = sqlite3.connect(tmp_path / "collection.a2lh", timeout=0, isolation_level=None)
    with shop._handle.writing():
        shop._handle.writer.replace_with(Source())
    other.executescript("BEGIN IMMEDIATE; ROLLBACK")
    other.close()
    assert calls == [1]


class Gate:
    """The first call that passes it waits until the test lets it go on."""

    def __init__(self):
        self.is_reached, self.is_open, self.n_passed = threading.Event(), threading.Event(), 0

    def wait(self):
        self.n_passed += 1
        if not self.is_reached.is_set():
            self.is_reached.set()
            assert self.is_open.wait(60)


class Model:
    def __init__(self):
        self.gate = Gate()

    def encode(self, texts):
        if "slow hat" in texts:
            self.gate.wait()
        return [np.random.default_rng(zlib.crc32(t.encode())).normal(size=8) for t in texts]


@pytest.mark.parametrize("call", ["upsert", "update", "learn", "rebuild"])
def test_slow_work_keeps_nobody_waiting_and_loses_nothing(tmp_path, monkeypatch, call):
    model = Model()
    gate = model.gate
    shop = Collection.build(HATS, tmp_path, text="t", text_model=model, n_bits=16)
    for name in {"learn": ["taught"], "rebuild": ["fit"]}.get(call, []):
        real = getattr(learning, name)
        monkeypatch.setattr(learning, name, lambda *a, real=real: gate.wait() or real(*a))
    work = {
        "upsert": lambda: shop.upsert([{"id": 1, "t": "slow hat", "price": 5}]),
        "update": lambda: shop.update([{"id": 1, "t": "slow hat"}]),
        "learn": lambda: shop.upsert([{"id": 1, "t": "new hat", "price": 5}], learn=True),
        "rebuild": shop.rebuild,
    }[call]
    with ThreadPoolExecutor(1) as pool:
        job = pool.submit(work)
        try:
            assert gate.is_reached.wait(60)
            assert shop.search("hat w3x")[0].id == 3
            shop.update([{"id": 1, "price": 5}])
            shop.remove(2)
            assert not job.done()
        finally:
            gate.is_open.set()
        job.result()
    text = {"learn": "new hat", "rebuild": "hat w1x"}.get(call, "slow hat")
    assert (len(shop), shop[1]) == (39, {"id": 1, "t": text, "price": 5})
    assert gate.n_passed == (1 if call in ("upsert", "update") else 2)


def test_the_only_record_with_every_word_comes_first(tmp_path):
    texts = [f"{word} w{n}x" for word in ("kettle", "copper") for n in range(400)]
    texts += [f"v{n}x u{n}x" for n in range(400)]
    texts.append("copper kettle " + " ".join(f"v{n}x" for n in range(60)))
    rows = [{"t": text, "n": n % 2} for n, text in enumerate(texts)]
    shop = Collection.build(rows, tmp_path, text="t", n_bits=16, sample_size=200)
    assert [shop.search("copper kettle", where=w)[0].id for w in (None, {"n": 0})] == [1200] * 2


def test_ranges_of_long_text_and_of_lists(tmp_path):
    start = "x" * 100
    urls = [start[:-1], start, *(f"{start}{n:02}" for n in range(17)), "y"]
    times = [["2024-01-01T01:00:00+02:00", "2024-03-01T00:00:00+02:00"], ["2024-02-01T00:00+02:00"]]
    rows = [HATS[n] | {"url": url, "at": times[n % 2]} for n, url in enumerate(urls)]
    shop = Collection.build(rows, tmp_path, text="t")
    for bound in (start, start + "07", start + "1", "x" * 300):
        assert shop.select({"url": {">": bound}}) == [n for n, u in enumerate(urls) if u > bound]
        assert shop.select({"url": {"<=": bound}}) == [n for n, u in enumerate(urls) if u <= bound]
    between = {">": "2024-01-15T00:00:00Z", "<": datetime.date(2024, 2, 15)}
    assert shop.select({"at": between}) == [*range(1, 20, 2)]


def test_objects_and_prices_get_their_own_types(tmp_path, recwarn):
    prices = ["106.00", "99.9", "19.90"]
    rows = [
        r | {"place": {"lat": 1.5}, "x": prices[n % 2], "price": prices[n % 3]}
        for n, r in enumerate(HATS)
    ]
    shop = Collection.build(rows, tmp_path, text="t")
    assert shop.describe()["types"]["place"] == "text"
    assert shop.select({"x": {">": 100}, "price": {">": 100}}) == [*range(0, 40, 6)]
    assert not recwarn.list


def test_records_with_many_different_keys_stay_sparse(tmp_path):
    rows = [row | {f"key{row['id']}": n} for n, row in enumerate(HATS)]
    path = tmp_path / "t.jsonl"
    path.write_text("\n".join(map(json.dumps, rows)))
    shop = Collection.build(path, tmp_path, text="t")
    assert [shop[id] for id in shop] == rows
    assert shop.select({"key7": {"!=": None}}) == [7]
    with pytest.warns(DataWarning, match="record 3: 'big' does not fit"):
        shop.upsert([HATS[0], HATS[1] | {"key7": 1}, HATS[2] | {"key7": "big"}])
    path.write_text('{"id": 1, "t": "hat", "price": 5}\n{"id": 2, "t": "cap"}')
    shop.upsert(path)
    assert shop[2] == {"id": 2, "t": "cap", "price": None}


def test_what_is_huge_is_quick_or_refused(tmp_path):
    shop = Collection.build([row | {"n": row["id"]} for row in HATS], tmp_path, text="t")
    for call in (shop.upsert, shop.update):
        with pytest.raises(ValueError, match="record 1: the text has 500,001 characters"):
            call([{"id": 1, "t": "x" * 500_001}])
    with pytest.raises(ValueError, match="the most is 500,000"):
        shop.search("x" * 500_001)
    assert len(shop.search("hat", k=10**400, shortlist=10**400)) == 40
    assert len(shop.similar(3, k=10**400)) == 39
    assert shop.select({"n": range(38, 10**30)}) == [38, 39]
    with pytest.raises(ValueError, match="may list 1,000,000 values"):
        shop.select({"n": range(0, 10**30, 2)})
    with pytest.warns(DataWarning, match="does not fit") as caught:
        shop.update([{"id": 1, "n": "y" * 10**6}])
    assert len(str(caught[0].message)) < 400
    assert shop[1]["n"] == "y" * 10**6


def values_after(tmp_path, tables, **options):
    """The collection of the first table, with the others added one by one; and its column v."""
    paths = [tmp_path / f"{number}.csv" for number in range(len(tables))]
    for path, cells in zip(paths, tables, strict=True):
        path.write_text("t;v\n" + "".join(f"hat w{n}x;{cell}\n" for n, cell in enumerate(cells)))
    shop = Collection.build(paths[0], tmp_path, text="t", **options)
    for path in paths[1:]:
        shop.upsert(path)
    return shop, [shop[id]["v"] for id in shop]


@pytest.mark.parametrize(
    ("mark", "cells", "expected"),
    [
        ("decimal point", ["1,234", "12,000", "1,23"], [1234, 12000, "1,23"]),
        ("decimal comma", ["1.200", "15.000", "1.5"], [1200, 15000, "1.5"]),
    ],
)
def test_a_stray_cell_does_not_overrule_a_stated_mark(tmp_path, mark, cells, expected):
    with pytest.warns(DataWarning, match="does not fit"):
        assert values_after(tmp_path, [[5, 6], cells], types={"v": mark})[1] == [5, 6, *expected]
    shop, _ = values_after(tmp_path, [cells], types={"v": mark}, overwrite=True)
    assert shop.select({"v": expected[:2]}) == [0, 1]


def test_another_mark_that_changes_a_number_is_told(tmp_path):
    with pytest.warns(DataWarning, match=r"'1,250' is read as 1\.25, not 1250"):
        assert values_after(tmp_path, [["2.5", "1.25"], ["1,250", "1,5"]])[1][2:] == [1.25, 1.5]


@pytest.mark.filterwarnings("ignore:.*(does not fit|leaves out)")
@pytest.mark.parametrize("first", ["n/a", "unknown"])
@pytest.mark.parametrize(
    ("statement", "cell", "value"),
    [("day first", "03/04/2024", "2024-04-03"), ("decimal comma", "1,234", 1.234)],
)
def test_an_odd_first_value_does_not_undo_a_stated_type(tmp_path, first, statement, cell, value):
    shop, values = values_after(tmp_path, [[], [first], [cell]], types={"v": statement})
    assert (values, shop.select({"v": {">=": value}})) == ([first, value], [1])


def test_a_range_of_text_places_numbers_by_their_spelling(tmp_path):
    cells = [10115, 20095, "20096", 2.5, 2 * 10**30, "pear", [3, 21]]
    rows = [{"t": f"w{n}x", "v": cell} for n, cell in enumerate(cells)]
    shop = Collection.build(rows, tmp_path, text="t", types={"v": "text"})
    assert shop.select({"v": {">=": "2", "<": "3"}}) == [1, 2, 3, 4, 6]


def test_all_but_a_range_is_its_complement(tmp_path):
    shop, _ = values_after(tmp_path, [["1", "1.5", "2", "3", ""]])
    assert (shop.select({"v": range(1, 3)}), shop.select({"v": {"!=": range(1, 3)}})) == (
        [0, 1, 2],
        [3, 4],
    )


def test_amounts_with_whole_cents_are_no_versions(tmp_path):
    assert values_after(tmp_path, [["9.5", "12.50", "106.00"]])[1] == [9.5, 12.5, 106]


def test_vectors_that_come_back_after_a_rebuild_can_be_searched(tmp_path):
    vectors = np.random.default_rng(0).standard_normal((20, 8))
    rows = [row | {"v": vectors[n]} if n < 2 else row for n, row in enumerate(HATS)]
    shop = Collection.build(rows, tmp_path, text="t", vectors="v")
    shop.remove([0, 1])
    shop.rebuild()
    with pytest.warns(DataWarning, match="has new codes"):
        shop.update([{"id": n, "v": vectors[n]} for n in range(2, 20)])
    assert shop.search(vector=vectors[7] + 0.01, k=1)[0].id == 7


def test_no_value_of_a_repeated_key_is_dropped(tmp_path):
    (tmp_path / "t.jsonl").write_text('{"t": "hat", "v": 1, "v": 2}\n{"t": "cap"}\n')
    with pytest.raises(ValueError, match="gives 'v' two values"):
        Collection.build(tmp_path / "t.jsonl", tmp_path, text="t")
    with pytest.raises(ValueError, match="two keys that are the same"):
        Collection.build([{"t": "hat", "v": {1: "a", "1": "b"}}], tmp_path, text="t")


def test_a_stated_mark_outlasts_values_with_the_other_mark(tmp_path):
    tables = [[], ["2.5"], ["1,234"], ["1.234"], ["2.5", "3.5", "1.200"]]
    with pytest.warns(DataWarning, match="'2.5' does not fit"):
        _, values = values_after(tmp_path, tables, types={"v": "decimal comma"})
    assert values == [2.5, 1.234, 1234, "2.5", "3.5", 1200]


def test_versions_beside_a_round_one_stay_apart(tmp_path):
    cells = ["3.00", "3.1", "3.9", "3.10"]
    assert values_after(tmp_path, [cells])[1] == cells


def test_a_model_that_learns_from_one_vector_asks_for_a_rebuild(tmp_path):
    shop = Collection.build([], tmp_path, text="t", vectors="v")
    shop.upsert(HATS)
    with pytest.warns(DataWarning, match="too few vectors to learn from, only 1"):
        shop.update([{"id": 0, "v": [1, 2, 3]}])
