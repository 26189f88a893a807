"""The word index is checked against BM25 in plain Python, and text search by what users expect."""

import math
import random
import sqlite3
import string
import zlib
from collections import Counter

import numpy as np
import pytest

from a2lh import DataWarning, FormatError, _core
from a2lh._tools.collection.storage import tallies, words
from a2lh._tools.collection.storage.words import terms_of, words_in
from a2lh.collection import Collection
from tests.samples import file_of


def titles(hits):
    return [hit.record.get("title") for hit in hits]


def of_titles(texts, folder, **options):
    return Collection.build([{"title": text} for text in texts], folder, text="title", **options)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("Men's  SHIRTS", "men s men shirt"),
        ("KX-44b", "kx 44b kx44b 44 b"),
        ("T-Shirts", "tshirt"),
        ("C++ C# c", "c c++ c c# c"),
        ("Café ＡＢＣ", "cafe abc"),
        ("watches hoodies hoodie berries glass", "watch hoody hoody berry glass"),
        ("TVs gas shelves valves mice", "tv gas shelf valve mouse"),
        ("1.5mm 1/2 1,500", "1 5mm 5 mm 1.5 1 2 1/2 1 500 1500"),
        ("Łódź œuf أَحمد שָׁלוֹם", "lodz oeuf احمد שלום"),
        ("新iPhone15 👍🏽", "iphone15 新 iphone 15 👍"),
        ("银行卡", "银 行 卡 银行 行卡"),
        ("किताब ?!", "किताब"),
    ],
)
def test_the_words_of_a_text(text, words):
    assert words_in(text) == words.split()


def plain_bm25(texts, query):
    counts = {
        slot: Counter(term for word in words_in(text) for term in terms_of(word))
        for slot, text in texts.items()
    }
    lengths = {slot: len(words_in(text)) for slot, text in texts.items()}
    mean = sum(lengths.values()) / len(texts)
    scores = Counter()
    for term, weight in query.items():
        holders = [slot for slot in texts if term in counts[slot]]
        idf = math.log(1 + (len(texts) - len(holders) + 0.5) / (len(holders) + 0.5))
        for slot in holders:
            count = max(level for level in _core.TERM_COUNTS if level <= counts[slot][term])
            norm = 1.2 * (0.25 + 0.75 * lengths[slot] / mean)
            scores[slot] += weight * idf * count * 2.2 / (count + norm)
    return scores


def test_the_index_gives_bm25_after_any_changes(request):
    rng = random.Random(0)
    vocabulary = ["".join(rng.choices("abcde", k=rng.randint(1, 5))) for _ in range(60)]
    slots = [0, 8191, 8192, *rng.sample(range(1, 30_000), 100)]
    connection = sqlite3.connect(":memory:")
    request.addfinalizer(connection.close)
    connection.executescript(f"{words.SCHEMA}; {tallies.SCHEMA}")
    texts = {}
    for _ in range(15):
        changed = rng.sample(slots, 30)
        old = {slot: texts.pop(slot) for slot in changed if slot in texts}
        new = {s: " ".join(rng.choices(vocabulary, k=rng.choice([2, 9, 400]))) for s in changed[8:]}
        words.replace_texts(connection, old, new)
        texts |= new
        query = {
            term: rng.random() for word in rng.sample(vocabulary, 3) for term in terms_of(word)
        }
        scores, _ = words.WordIndex(connection, tallies.Tallies(connection), 30_000).search(
            connection, query
        )
        found = {slot: scores[slot] for slot in np.flatnonzero(scores).tolist()}
        assert found == pytest.approx(plain_bm25(texts, query), rel=1e-4)
    words.replace_texts(connection, texts, {})
    assert connection.execute("SELECT count(*) FROM words").fetchone() == (0,)


@pytest.mark.parametrize(("size", "block"), [(3, 0), (-1, 0), (1, 1), (1, -1)])
def test_the_kernel_refuses_what_is_out_of_range(size, block):
    norms = np.ones(_core.WORD_BLOCK, "f4")
    with pytest.raises(ValueError, match=r"too short|out of range"):
        _core.bm25([b"abcd"], np.array([size]), np.array([block]), np.ones(1, "f4"), norms)


@pytest.mark.parametrize("change", ["postings = zeroblob(8)", "block = 7", "postings = 'text'"])
def test_a_damaged_word_index_is_refused(shop, change):
    with file_of(shop.folder) as connection:
        connection.execute(f"UPDATE words SET {change} WHERE term = 'navy'")
    with pytest.raises(FormatError, match="word index"):
        shop.search("navy")


@pytest.mark.parametrize(
    "query", ["umbrella", "umbrellas", "umbrela", "umberlla", "umbre", "tentt", "tnet", "Ténts"]
)
def test_a_word_that_came_later_is_as_good_as_any(shop, query):
    shop.upsert([{"sku": "new", "title": "olive umbrella tent"}])
    hits = shop.search(query)
    assert (hits[0].id, len(hits)) == ("new", 10)


def test_the_words_follow_every_change(shop):
    shop.upsert([{"sku": "new", "title": "quokka"}])
    shop.update([{"sku": "new", "year": 1}])
    assert shop.search("quokkas")[0].id == "new"
    shop.update([{"sku": "new", "title": "wombat"}])
    assert Collection.open(shop.folder).search("wombats")[0].id == "new"
    shop.remove("new")
    for gone in ("quokka", "wombat"):
        with pytest.raises(ValueError, match="knows no word"):
            shop.search(gone)


def test_text_is_searched_even_if_the_build_had_none(products, tmp_path):
    rows = [{"sku": p["sku"], "title": None, "embedding": p["embedding"]} for p in products]
    shop = Collection.build(rows, tmp_path, id="sku", text="title", vectors="embedding")
    shop.update([{"sku": "p007", "title": "crimson watch"}])
    assert shop.search("watches")[0].id == "p007"
    assert shop.duplicates(0.999) == []


@pytest.mark.parametrize("query", ["KX4470BLK", "kx-4470", "KX447", "kx 4470", "4470"])
def test_a_part_number_is_found_however_it_is_typed(tmp_path, query):
    things = ["cable", "router", "monitor"]
    shop = of_titles([f"{things[n % 3]} KX-{4100 + 37 * n}-BLK" for n in range(60)], tmp_path)
    assert titles(shop.search(query, k=1)) == ["router KX-4470-BLK"]


def test_a_shirt_is_no_t_shirt(tmp_path):
    kinds = ["T-shirt", "Tshirt", "T-Shirts", "Slim Fit Check Shirt"]
    texts = [f"b{n} {c} {kind}" for n in range(5) for c in ("Black", "Red") for kind in kinds]
    shop = of_titles(texts, tmp_path)
    assert all("Black Slim" in title for title in titles(shop.search("black shirt", k=5)))
    for query in ("black t-shirt", "black t shirt", "black tshirts"):
        assert all("Black T" in title for title in titles(shop.search(query, k=15)))


FURNITURE = [f"{a} {b} {c}" for a in ("red", "blue") for b in ("oak", "ash") for c in "xyzuvw"]


@pytest.mark.parametrize(
    ("query", "right", "near"),
    [
        ("black shirt", "black slim fit cotton shirt", "black T-shirt"),
        ("15 mm", "15 mm drill bit long steel", "1.5 mm drill bit"),
        ("1.2 pipe", "1.2 inch pipe", "1/2 inch pipe"),
        ("ข้าว", "ฉันชอบกินข้าวผัด", "ข่าววันนี้"),
        ("iphone", "新款iPhone15手机", "cordless phone"),
    ],
)
def test_a_record_with_every_word_beats_a_near_miss(tmp_path, query, right, near):
    assert titles(of_titles([*FURNITURE, near, right], tmp_path).search(query, k=1)) == [right]


def test_a_record_with_every_word_beats_the_class_of_the_word(shop):
    shop.upsert([{"sku": "odd", "title": "amber sandals, to wear with a watch", "kind": "sandals"}])
    has_word = ["watch" in title for title in titles(shop.search("watch", k=200))]
    assert has_word == sorted(has_word, reverse=True)


def test_a_word_that_has_left_the_records_finds_nothing(tmp_path):
    shop = of_titles([*FURNITURE, "zebra rug", "walrus mug"], tmp_path)
    shop.remove(len(FURNITURE))
    with pytest.raises(ValueError, match="knows no word"):
        shop.search("zebra")


def test_a_paragraph_is_found_by_six_of_its_words(tmp_path):
    rng = random.Random(0)
    words = ["".join(rng.choices(string.ascii_lowercase, k=6)) for _ in range(2000)]
    weights = [1 / (rank + 20) for rank in range(len(words))]
    texts = [rng.choices(words, weights, k=100) for _ in range(300)]
    notes = of_titles(map(" ".join, texts), tmp_path)
    found = [notes.search(" ".join(rng.sample(text, 6)))[0].id for text in texts[:50]]
    assert np.mean(np.equal(found, range(50))) > 0.95


@pytest.mark.parametrize(
    "query", ['navy" OR *', "navy NEAR(", "navy'; --", "navy\0\ud800", "^navy"]
)
def test_a_query_is_never_syntax(shop, query):
    assert shop.search(query)[0].record["colour"] == "navy"


def test_a_filter_changes_no_score(shop):
    every_hit = shop.search("navy shirts", k=120)
    expected = [hit for hit in every_hit if hit.record["year"] > 2015]
    assert shop.search("navy shirts", k=120, where={"year": {">": 2015}}) == expected
    assert shop.search("navy", k=1, shortlist=1, where={"kind": "watch"})[0].record["year"] == 2003


def test_records_without_words_come_after_the_matches(shop, products):
    shop.upsert([{"sku": f"bare{p['sku']}", "embedding": p["embedding"]} for p in products])
    with pytest.warns(DataWarning, match="nothing to be found by"):
        shop.upsert([{"sku": "blank", "title": "", "kind": "watch"}])
    long = "navy watch " + " ".join(f"filler{n}" for n in range(50))
    shop.upsert([{"sku": "long", "title": long, "kind": "sandals"}])
    hits = shop.search("navy watch", k=300)
    assert all("navy watch" in title for title in titles(hits[:7]))
    assert titles(hits[7:10]) == [None] * 3
    assert hits[-1].id == "blank"


def test_a_text_of_signs_alone_finds_its_record(shop):
    shop.upsert([{"sku": "signs", "title": "?!"}])
    assert [(hit.id, hit.score) for hit in shop.search("?!")] == [("signs", 1)]


def test_similar_records_share_rare_words(shop):
    texts = {"a": "navy shirt quokka wombat", "b": "amber shirt quokka wombat"}
    shop.upsert([{"sku": sku, "title": title} for sku, title in texts.items()])
    assert shop.similar("a", k=1)[0].id == "b"


class Prompted:
    """It knows that an automobile is a car, and notes what it is asked."""

    def __init__(self):
        self.prompts = {"query": "query: ", "document": "passage: "}
        self.asked = []

    def encode(self, texts):
        self.asked += texts
        last_words = (text.split()[-1].replace("automobile", "car") for text in texts)
        return [np.random.default_rng(zlib.crc32(w.encode())).normal(size=64) for w in last_words]


def test_a_model_takes_any_query_with_its_prefixes(tmp_path):
    model = Prompted()
    shop = of_titles(["red car", "mobile phone", "autumn coat", "hat"], tmp_path, text_model=model)
    assert titles(shop.search("automobile", k=1)) == ["red car"]
    assert len(shop.search("比特币\ud800")) == 4
    unrelated = shop.search("thermostat")  # It shares only an ending with "hat".
    assert max(hit.score for hit in unrelated) < 0.5
    assert {"passage: red car", "query: automobile"} <= {*model.asked}
    with pytest.raises(ValueError, match="knows no word"):
        shop.search(" ")
