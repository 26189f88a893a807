"""What a search finds, and which records a filter lets through."""

import datetime
import pickle

import numpy as np
import pytest

from a2lh import UnknownIdError, _core
from a2lh.collection import Collection


def ids(hits):
    return [hit.id for hit in hits]


def test_a_record_is_found_first_by_its_own_text_or_vector(shop, products):
    for product in products:
        for query in ({"text": product["title"]}, {"vector": product["embedding"]}):
            first, second = shop.search(**query, k=2)
            assert (first.id, first.score) == (product["sku"], 1)
            assert second.score < 1
    assert first.record == {name: v for name, v in product.items() if name != "embedding"}


@pytest.mark.parametrize("query", ["olive sandals", "OLIVE  Sandals!", "ollive sandls"])
def test_the_first_hits_have_the_class_and_the_content(shop, query):
    hits = shop.search(query, k=6)
    assert {(hit.record["colour"], hit.record["kind"]) for hit in hits} == {("olive", "sandals")}
    assert [hit.score for hit in hits] == sorted((hit.score for hit in hits), reverse=True)


def test_text_finds_records_that_have_only_a_vector(shop, products):
    shop.upsert([{"sku": f"bare{p['sku']}", "embedding": p["embedding"]} for p in products])
    hits = shop.search("crimson watch", k=6, where={"title": None})
    found = [shop[hit.id.removeprefix("bare")] for hit in hits]
    assert {(record["colour"], record["kind"]) for record in found} == {("crimson", "watch")}


@pytest.mark.parametrize("query", ["", "  ", "?!", "qzxwv", "東京"])
def test_a_query_with_nothing_known_says_so(shop, query):
    with pytest.raises(ValueError, match="knows no word"):
        shop.search(query)


def test_one_word_of_long_captions_finds_its_class(tmp_path):
    rng, rows = np.random.default_rng(0), []
    for kind in rng.integers(8, size=400):
        words = [f"w{n}" for n in (8 * rng.integers(10) + kind, *rng.integers(100, 600, 9))]
        rows.append({"text": " ".join(words), "kind": kind})
    collection = Collection.build(rows, tmp_path, text="text", labels="kind")
    right = [hit.record["kind"] == n % 8 for n in range(80) for hit in collection.search(f"w{n}")]
    assert np.mean(right) > 0.9


def test_scripts_without_spaces(tmp_path):
    texts = [
        "我的银行卡丢了",
        "如何更改密码",
        "转账还没有到账",
        "カードを紛失しました",
        "บัตรของฉันหาย",
    ]
    collection = Collection.build([{"text": text} for text in texts], tmp_path, text="text")
    queries = ["银行卡", "更改密码", "转账", "カード", "บัตร"]
    assert [collection.search(query)[0].id for query in queries] == [0, 1, 2, 3, 4]


@pytest.mark.parametrize(
    ("where", "test"),
    [
        ({"colour": "amber"}, lambda p: p["colour"] == "amber"),
        ({"colour": ["amber", "navy"]}, lambda p: p["colour"] in ("amber", "navy")),
        ({"year": {">": 2003, "<=": 2005}}, lambda p: 2003 < p["year"] <= 2005),
        ({"year": range(2003, 2005)}, lambda p: 2003 <= p["year"] < 2005),
        ({"year": "2007"}, lambda p: p["year"] == 2007),
        ({"year": np.int64(2007), "kind": "watch"}, lambda p: p["year"] == 2007),
        ({"sku": {"<": "p004"}}, lambda p: p["sku"] < "p004"),
        ({"colour": []}, lambda p: False),
        ({"colour": "x' OR '1'='1"}, lambda p: False),
    ],
)
def test_a_filter_comes_before_the_search(shop, products, where, test):
    expected = {product["sku"] for product in products if test(product)}
    assert {*ids(shop.search("ivory shirt", k=500, where=where))} == expected
    assert len(shop.search("ivory shirt", k=3, where=where, shortlist=3)) == min(len(expected), 3)


def test_any_column_name_and_any_value_can_be_filtered_on(shop):
    name, day = '"; DROP TABLE records; --', datetime.date(2024, 2, 29)
    shop.upsert([{"sku": "odd", "title": "shirt", name: "é" * 200, "day": day, "tags": ["a", 2]}])
    for where in ({name: "e\u0301" * 200}, {"day": {">=": day}}, {"tags": 2}, {"tags": ["a"]}):
        assert ids(shop.search("shirt", where=where)) == ["odd"]
    assert shop.search("shirt", where={name: "é" * 201}) == []


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "give a query"),
        ({"text": 5}, "must be a string"),
        ({"image": "a.jpg"}, "not by image"),
        ({"vector": [1, 2]}, "12"),
        ({"vector": [np.nan] * 12}, "NaN"),
        ({"text": "shirt", "k": 0}, "k must be"),
        ({"text": "shirt", "where": {"color": "navy"}}, "no column 'color'.*'colour'"),
        ({"text": "shirt", "where": {"year": (2001, 2005)}}, "two values or a range"),
        ({"text": "shirt", "where": {"year": {"from": 1}}}, "needs bounds named"),
        ({"text": "shirt", "where": {"colour": {">": 1}}}, "holds text, but its bounds are"),
    ],
)
def test_bad_queries_name_their_cause(shop, arguments, message):
    with pytest.raises(ValueError, match=message):
        shop.search(**arguments)


def test_similar_leaves_out_the_record_itself(shop):
    hits = shop.similar("p000", k=5)
    assert sorted(ids(hits)) == ["p020", "p040", "p060", "p080", "p100"]
    with pytest.raises(UnknownIdError, match="'p999'"):
        shop.similar("p999")


def test_duplicates(shop, products):
    assert shop.duplicates(1) == []
    near = (np.array(products[7]["embedding"]) + 0.01).tolist()
    shop.upsert([products[3] | {"sku": "copy"}, products[7] | {"sku": "near", "embedding": near}])
    assert shop.duplicates() == [["p003", "copy"], ["p007", "near"]]


def test_texts_that_differ_only_in_new_words_are_no_duplicates(shop):
    titles = ["navy wool hat", "navy plastic bucket", "navy sports car", "Navy sports car!"]
    shop.upsert([{"sku": n, "title": title} for n, title in enumerate(titles)])
    assert shop.duplicates() == [[2, 3]]


def test_a_day_is_its_midnight_however_it_is_written(shop):
    day = datetime.date(2020, 1, 1)
    moments = [day, datetime.datetime(2020, 1, 1), "2020-01-01 00:00", "2020-01-01 09:30:00"]
    shop.upsert([{"sku": n, "title": "shirt", "at": at} for n, at in enumerate(moments)])
    for same in (*moments[:3], np.datetime64("2020-01-01")):
        for where, expected in ((same, {0, 1, 2}), ({"<=": same}, {0, 1, 2}), ({">": same}, {3})):
            assert {*ids(shop.search("shirt", where={"at": where}))} == expected
    assert ids(shop.search("shirt", where={"at": {">": datetime.datetime(2020, 1, 1, 9)}})) == [3]


def test_a_pickle_holds_the_whole_collection(shop):
    hits, data = shop.search("amber watch"), pickle.dumps(shop)
    shop.close()
    (shop.folder / "collection.a2lh").unlink()
    assert pickle.loads(data).search("amber watch") == hits


def test_the_kernel_gives_the_weighted_mean_of_the_cosines():
    rng = np.random.default_rng(0)
    stored, query = rng.integers(256, size=(9, 37), dtype=np.uint8), rng.normal(size=(1, 37))
    stored[0, 20:], stored[1] = 128, 128
    values = stored[2:] - 128.0
    first, second = (
        values[:, s]
        @ query[0, s]
        / np.linalg.norm(values[:, s], axis=1)
        / np.linalg.norm(query[0, s])
        for s in (slice(20), slice(20, 37))
    )
    found = _core.similarities(stored, range(len(stored)), query.astype("f4"), [20, 37], [3, 1])
    np.testing.assert_allclose(found[2:], (3 * first + second) / 4, atol=1e-5)
    alone = _core.similarities(stored[:, :20], [0], query[:, :20].astype("f4"), [20], [1])
    np.testing.assert_allclose(found[:2], [3 / 3.5 * alone[0], -1], atol=1e-6)
    with pytest.raises(ValueError, match="out of range"):
        _core.similarities(stored, range(len(stored)), query.astype("f4"), [38], [1])
