"""a2lh collection."""

from pathlib import Path

import pandas as pd

from a2lh import from_hex, hamming_distances


def test_a_table_is_built_searched_changed_and_exported(a2lh, products):
    pd.DataFrame(products).to_csv("shop.csv", index=False)
    columns = "--id sku --text title --vectors embedding --labels kind"
    assert "--text" in a2lh("collection build shop.csv -o shop", fails=True)
    assert a2lh(f"collection build shop.csv -o shop {columns} --json")["records"] == 120
    assert a2lh("info shop --json")["columns"]["labels"] == ["kind"]

    header, first, *rest = a2lh("collection search shop -k 3 Fir olive watch").splitlines()
    assert header.split() == ["score", "id", "title", "kind", "colour", "year"]
    assert (first.split()[:2], len(rest)) == (["1.000", "p111"], 2)
    where = "--where year>=2002 --where year<2008 --where colour=navy|amber"
    hits = a2lh(f"collection search shop shirt -k 99 --json {where}")
    assert sorted({hit["record"]["year"] for hit in hits}) == [2002, 2003]
    vector = ",".join(map(str, products[9]["embedding"]))
    assert a2lh(f"collection search shop --json --vector={vector}")[0]["id"] == "p009"
    assert len(a2lh("collection search shop --json --similar p009")) == 10
    assert a2lh("collection search shop Fir -k 3 -- olive -watch").splitlines()[1] == first
    assert "knows no word" in a2lh("collection search shop qzxwv", fails=True)
    assert "looks like" in a2lh("collection search shop shirt --where year", fails=True)

    new = [products[0] | {"sku": "007"}, products[1] | {"title": "<script> hat", "kind": "hat"}]
    pd.DataFrame(new).to_csv("new.csv", index=False)
    facts = a2lh("collection add shop new.csv --learn --json")
    assert (facts["added"], facts["replaced"]) == (1, 1)
    a2lh("collection search shop hat --html hits.html")
    page = Path("hits.html").read_text(encoding="utf-8")
    assert (page.count("<figure"), "<script" in page, "&lt;script" in page) == (10, False, True)
    assert a2lh("collection duplicates shop --json") == [["p000", "007"]]
    assert "Alder navy shirt" in a2lh("collection duplicates shop")
    assert "'7'" in a2lh("collection remove shop 7", fails=True)
    assert a2lh("collection remove shop p002 p003 --json") == {"removed": 2, "records": 119}

    for name in ("codes.csv", "codes.parquet"):
        a2lh(f"collection export shop -o {name}")
    table = pd.read_parquet("codes.parquet")
    assert table.to_numpy().tolist() == pd.read_csv("codes.csv", dtype=str).to_numpy().tolist()
    codes = from_hex([*table["code"]])
    assert (codes.shape, table["id"].iloc[-1]) == ((119, 2), "007")
    assert hamming_distances(codes[-1:], codes[:1]) < 24  # It has learned since. Chance is 64.
