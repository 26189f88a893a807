"""Whatever is damaged in a collection's file, each call gives the right answer or a FormatError."""

import contextlib
import functools
import random
import shutil
from pathlib import Path

import pytest

from a2lh import FormatError
from a2lh.collection import Collection
from tests.samples import file_of

ROWS = [
    {"id": f"item-{n:02}", "title": f"{['red', 'blue'][n % 2]} hat w{n}x", "price": n % 7}
    for n in range(24)
]
pytestmark = pytest.mark.filterwarnings("ignore::a2lh.DataWarning")


def calls(shop):
    def changed():
        shop.remove(["item-20"])
        shop.upsert([ROWS[3] | {"price": 50}, {"id": "new", "title": "green hat"}])
        return [(id, shop[id]) for id in shop], shop.select({"price": {">": 5}})

    def searched(text, **options):
        return [(hit.id, hit.score, hit.record) for hit in shop.search(text, k=5, **options)]

    yield from (shop.__len__, shop.describe, shop.select, shop.duplicate_pairs)
    yield lambda: [row["id"] in shop and shop[row["id"]] for row in ROWS]
    for where in ({"price": {">=": 3}}, {"price": None}, {"title": ROWS[5]["title"]}):
        yield functools.partial(shop.select, where)
    for row in ROWS[::6]:
        yield functools.partial(searched, row["title"])
    yield functools.partial(searched, "blue", where={"price": [1, 2]})
    yield changed


@pytest.fixture(scope="module")
def sound(tmp_path_factory):
    """A small collection's file, and its answers."""
    folder = tmp_path_factory.mktemp("sound")
    Collection.build(ROWS, folder, text="title", n_bits=8).close()
    data = (folder / "collection.a2lh").read_bytes()
    with Collection.open(folder) as shop:
        return data, [call() for call in calls(shop)]


def is_refused(folder, answers):
    n_refused = len(answers)
    with contextlib.suppress(FormatError), Collection.open(folder) as shop:
        for number, (call, answer) in enumerate(zip(calls(shop), answers, strict=True)):
            with contextlib.suppress(FormatError):
                assert call() == answer, number
                n_refused -= 1
    return n_refused > 0


def tables_of(connection):
    return [n for [n] in connection.execute("SELECT name FROM sqlite_master WHERE type = 'table'")]


def damage_a_row(connection, rng):
    table = rng.choice(tables_of(connection))
    rows = connection.execute(f"SELECT * FROM {table}").fetchall()
    row = [*rows.pop(rng.randrange(len(rows)))]
    place = rng.randrange(len(row))
    nearby = row[place] + 1 if type(row[place]) is int else rng.choice(rows or [row])[place]
    row[place] = rng.choice([nearby, nearby, -1, 0, 2**62, 0.5, "x", b"abc"])
    connection.execute(f"DELETE FROM {table}")
    for own in rows + [row] * (rng.random() < 0.7):
        with contextlib.suppress(connection.IntegrityError):
            connection.execute(f"INSERT INTO {table} VALUES ({', '.join('?' * len(row))})", own)


@pytest.mark.parametrize("kind", ["row", "bit"])
def test_any_damage(sound, tmp_path, kind):
    n_trials = 100
    data, answers = sound
    rng = random.Random(0)
    # A page of the model is left out if it only continues that blob, which has checksums.
    places = [
        p for p in range(100, len(data)) if (data[p] and data[p // 4096 * 4096]) or 100 <= p < 4096
    ]
    n_refused = 0
    for trial in range(n_trials):
        damaged = bytearray(data)
        place = rng.choice(places)
        damaged[place] ^= (kind == "bit") << rng.randrange(8)
        (tmp_path / "collection.a2lh").write_bytes(damaged)
        if kind == "row":
            with file_of(tmp_path) as connection:
                damage_a_row(connection, rng)
        try:
            n_refused += is_refused(tmp_path, answers)
        except Exception as error:
            error.add_note(f"trial {trial}, at byte {place}")
            raise
    assert n_refused > n_trials / 5


def test_a_flipped_bit_in_the_index_of_ids_removes_nothing(sound, tmp_path):
    data = bytearray(sound[0])
    data[data.index(b"item-20" + bytes([20])) + 7] ^= 1
    (tmp_path / "collection.a2lh").write_bytes(data)
    with Collection.open(tmp_path) as shop:
        with pytest.raises(FormatError, match="index of ids"):
            shop.remove(["item-20"])
        assert [*shop] == [row["id"] for row in ROWS]


def test_a_file_of_version_3_gets_its_tallies_with_its_first_change(tmp_path):
    folder = shutil.copytree(Path(__file__).parents[1] / "fixtures/v3/records", tmp_path / "c")
    with Collection.open(folder) as shop:
        before = shop.search("green hat"), shop.select({"size": {">": 3}})
        shop.update([{"id": "r0", "note": None}])
        shop.update([{"id": "r0", "size": 0}])
        after = [hit.id for hit in shop.search("green hat")], shop.select({"size": {">": 3}})
        assert after == ([hit.id for hit in before[0]], before[1])
    with file_of(folder) as connection:
        connection.execute("DELETE FROM words WHERE term = 'green'")
    with Collection.open(folder) as shop, pytest.raises(FormatError, match="word index has lost"):
        shop.search("green hat")
