import re
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.io

from a2lh import A2LH, HammingIndex, _core, to_bytes, unpack_bits
from a2lh.metrics import mean_average_precision
from tests.samples import index_of, random_codes, run_python

COMMANDS = ["", "demo", "fit", "encode", "index", "search", "evaluate", "info", "photos"]
COMMANDS += ["update", "export", "duplicates", "photos build", "photos search", "photos add"]
COMMANDS += [f"collection {name}" for name in ("build", "search", "add", "remove", "export")]


@pytest.fixture(autouse=True)
def files(a2lh, items, model):
    X, y = items
    np.savez("data.npz", **X, labels=y, is_query=np.arange(900) >= 600)
    model.save("model.a2lh")


@pytest.mark.parametrize("command", COMMANDS)
def test_each_help_has_an_example(a2lh, command):
    assert f"example:\n  a2lh {command}" in a2lh(f"{command} --help")


def test_help_imports_nothing_heavy():
    code = (
        "import sys; from a2lh._tools.cli.main import build_parser; build_parser().format_help()\n"
    )
    assert run_python(code + "print({'scipy', 'sklearn', 'pandas'} & set(sys.modules))") == "set()"


def test_demo(a2lh):
    shown = a2lh("demo")
    assert f"Instruction set: {_core.simd_level()}" in shown
    asked, *found = re.findall(r"query: a (\d) .* (\d), .* (\d), .* (\d), ", shown)[0]
    assert found == [asked] * 3
    for scores in a2lh("demo --json")["map"].values():
        assert scores["learned"] > 0.9 > 0.11 > scores["chance"]


def test_from_data_to_hits(a2lh, items, model):
    facts = a2lh("fit data.npz --bits 24 --anchors 120 -o fitted.a2lh --json")
    assert (facts["training_items"], facts["bits"]) == (600, 24)
    np.testing.assert_array_equal(A2LH.load("fitted.a2lh").codes_, model.codes_)

    a2lh("index fitted.a2lh -o index.a2lh")
    queries = {"text": items[0]["text"][600:]}
    distances, ids = index_of(model.codes_, 24).search(model.encode(queries), 3)
    search = "search index.a2lh data.npz --model fitted.a2lh --modality text"
    hits = a2lh(f"{search} -k 3 --json")
    assert hits[5] == {"query": 605, "ids": ids[5].tolist(), "distances": distances[5].tolist()}
    assert a2lh(f"{search} -k 3").splitlines()[1].split() == [
        "600",
        "1",
        str(ids[0, 0]),
        str(distances[0, 0]),
    ]
    for name, read in (
        ("hits.csv", pd.read_csv),
        ("hits.npy", np.load),
        ("hits.mat", scipy.io.loadmat),
    ):
        a2lh(f"{search} -k 3 -o {name}")
        np.testing.assert_array_equal(np.ravel(read(name)["id"]), ids.ravel())
    within = a2lh(f"{search} --radius 2 --json")
    assert [hit["ids"][:1] for hit in within] == [
        [i] if d <= 2 else [] for d, i in zip(distances[:, 0], ids[:, 0], strict=True)
    ]
    weighted = index_of(model.codes_, 24).search_weighted(model.project(queries), 3)[1]
    assert [hit["ids"] for hit in a2lh(f"{search} -k 3 --weighted --json")] == weighted.tolist()


@pytest.mark.parametrize(
    ("name", "form"),
    [
        ("c.npy", ""),
        ("c.mat", ""),
        ("c.csv", ""),
        ("c.npy", "--form bytes-big"),
        ("c.mat", "--form packed"),
    ],
)
def test_codes_survive_every_format(a2lh, items, model, name, form):
    a2lh(f"encode model.a2lh data.npz --modality image -o {name} {form}")
    a2lh(f"index {name} -o index.a2lh {form}")
    index = HammingIndex.load("index.a2lh")
    np.testing.assert_array_equal(index[index.ids], model.encode({"image": items[0]["image"]}))
    assert a2lh(f"search index.a2lh {name} -k 1 --json {form}")[0]["distances"] == [0]


@pytest.mark.parametrize(("form", "top"), [("bits", 2), ("bytes", 256)])
def test_the_unnamed_index_of_a_table_of_codes_is_no_id(a2lh, form, top):
    values = np.random.default_rng(0).integers(top, size=(30, 8))
    pd.DataFrame(values, index=np.arange(30) + 100).add_prefix("c").to_csv("codes.csv")
    a2lh(f"index codes.csv --form {form} -o index.a2lh")
    index = HammingIndex.load("index.a2lh")
    assert (index.ids.tolist(), index.n_bits) == ([*range(30)], 8 if form == "bits" else 64)


def test_new_items_with_their_own_ids(a2lh, items, model):
    image = items[0]["image"][600:]
    pd.DataFrame(image).assign(id=np.arange(300) * 2 + 5000).to_csv("new.csv", index=False)
    a2lh("index model.a2lh -o first.a2lh")
    assert (
        a2lh("index model.a2lh new.csv --add-to first.a2lh -o second.a2lh --json")["items"] == 900
    )
    np.testing.assert_array_equal(
        HammingIndex.load("second.a2lh")[[5002]], model.encode({"image": image[[1]]})
    )


def test_info(a2lh, model):
    facts = a2lh("info data.npz --json")
    assert facts["splits"] == {"query": 300, "train": 600}
    assert facts["variables"]["text (900 x 90)"] == "features 'text', items as rows"
    assert a2lh("info model.a2lh --json")["modalities"]["text"]["ridge"] == model.ridge_["text"]
    a2lh("index model.a2lh -o index.a2lh")
    assert "items       600" in a2lh("info index.a2lh")


def test_evaluate_and_its_report(a2lh, items):
    X, y = items
    np.savez(
        "odd.npz",
        **{"<b>$x_$": X["image"], "text": X["text"]},
        labels=y,
        is_query=np.arange(900) >= 600,
    )
    command = "evaluate odd.npz --bits 8 16 --seeds 2 --anchors 50 --no-refine --protocol all"
    results = a2lh(f"{command} --report report.html --json")["results"]
    assert len(results) == 2 * 3 * 2
    assert all(row["map"] > row["chance"] + 0.2 and row["spread"] > 0 for row in results)
    table = a2lh(f"{command} -o table.csv")
    assert "Protocol unseen" in table
    assert f"{results[0]['map']:.4f} ± {results[0]['spread']:.4f}" in table
    page = Path("report.html").read_text(encoding="utf-8")
    assert "<b>" not in page
    assert all(
        text in page for text in ("&lt;b&gt;", "Precision against recall", "--seeds 2", "weight μ")
    )
    assert page.count('src="') == page.count('src="data:') == 3 * 2 * 2 + 1


def test_scoring_the_codes_of_another_tool(a2lh, items, model):
    (X, y), database = items, model.codes_
    queries = model.encode({"text": X["text"][600:]})
    expected = mean_average_precision(queries, database, y[600:], y[:600], ties="database")
    columns = {"Bq": unpack_bits(queries, 24, signed=True).T, "Bd": unpack_bits(database, 24).T}
    scipy.io.savemat("out.mat", columns | {"L_te": y[600:], "L_tr": y[:600].T})
    for name, codes in (("q", queries), ("d", database)):
        np.save(name, to_bytes(codes, 24, bit_order="little"))
    for options in (
        "data.npz --query-codes out.mat:Bq --database-codes out.mat:Bd",
        "--query-codes q.npy --database-codes d.npy --form bytes "
        "--query-labels out.mat:L_te --database-labels out.mat:L_tr",
    ):
        assert a2lh(f"evaluate {options} --ties database --json")["map"] == pytest.approx(expected)


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("fit", "required: data"),
        ("fit missing.mat -o m", "missing.mat: No such file"),
        ("fit data.npz -o data.npz", "also an input"),
        ("fit . -o data.npz", "also an input"),
        ("fit data.npz -o nowhere/m", "does not exist"),
        ("fit data.npz -o .", "not a regular file"),
        ("fit data.npz -o m --bits 0", "at least 1"),
        ("fit data.npz -o m --set colour=1", "one of 'alpha'"),
        ("fit data.npz -o m --set zeta=1", "zeta must be above 1"),
        ("fit data.npz -o m --labels colour", "no usable variable named 'colour'"),
        ("fit model.a2lh -o m", "not data"),
        ("encode data.npz data.npz -o c.npy", "not an a2lh file"),
        ("encode model.a2lh data.npz -o c.xls", ".npy or .mat or .csv"),
        ("encode model.a2lh data.npz --modality sound -o c.npy", "unknown modality 'sound'"),
        ("search model.a2lh data.npz", "holds an a2lh model, not an a2lh index"),
        ("index data.npz -o i", "FILE:VARIABLE"),
        ("index data.npz:image -o i", "--form"),
        ("evaluate", "give data files"),
        ("photos search . --text dog", "not a collection"),
    ],
)
def test_a_mistake_gets_one_line_and_writes_nothing(a2lh, command, message):
    before = {path: path.read_bytes() for path in Path().iterdir()}
    assert message in a2lh(command, fails=True)
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


def test_a_missing_extra_is_named(a2lh, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    assert "a2lh[report]" in a2lh("evaluate data.npz --report r.html", fails=True)


def test_hits_name_the_rows_of_the_file(a2lh, items):
    X, y = items
    np.savez("mixed.npz", **X, labels=y, train_idx=np.arange(899, 299, -1))
    a2lh("fit mixed.npz --anchors 30 --no-refine -o mixed.a2lh")
    a2lh("index mixed.a2lh -o index.a2lh")
    assert HammingIndex.load("index.a2lh").ids.tolist() == [*range(899, 299, -1)]


def test_shorter_codes_pass_only_where_the_index_is_padding(a2lh, model):
    a2lh("encode model.a2lh -o short.csv")
    index_of(model.codes_, 64).save("padded.a2lh")
    index_of(random_codes(50, 64), 64).save("long.a2lh")
    for command in (
        "search {} data.npz --model model.a2lh",
        "search {} short.csv",
        "index model.a2lh data.npz --add-to {} -o out.a2lh",
    ):
        a2lh(command.format("padded.a2lh"))
        assert "64 bits, but these have 24" in a2lh(command.format("long.a2lh"), fails=True)


def test_codes_and_labels_are_joined_on_ids(a2lh):
    classes = np.arange(64) // 16
    bits = pd.DataFrame(np.eye(32, dtype=int)[classes]).add_prefix("bit")
    bits.assign(id=range(100, 164)).to_csv("codes.csv", index=False)
    labels = pd.DataFrame({"id": range(100, 164), "label": classes}).sample(frac=1, random_state=0)
    labels.to_csv("labels.csv", index=False)
    command = "evaluate --json --query-codes codes.csv --database-codes codes.csv"
    command += " --query-labels labels.csv --database-labels labels.csv"
    assert a2lh(command)["map"] == a2lh(f"{command} --bits 64")["map"] == pytest.approx(1)
    labels[labels["id"] != 107].to_csv("labels.csv", index=False)
    assert "no labels for the ids 107" in a2lh(command, fails=True)
    a2lh("index codes.csv --bits 64 -o index.a2lh")
    assert len(HammingIndex.load("index.a2lh")) == 64


def test_class_ids_from_zero_are_matched_by_value(a2lh, items):
    image, classes = items[0]["image"], np.arange(900) % 3
    np.savez("three.npz", image=image, labels=classes)
    a2lh("fit three.npz --anchors 30 --no-refine -o three.a2lh")
    a2lh("encode three.a2lh three.npz --use-labels -o all.npy")
    for n_classes in (1, 2):
        rows = classes < n_classes
        np.savez("some.npz", image=image[rows], labels=classes[rows])
        a2lh("encode three.a2lh some.npz --use-labels -o some.npy")
        np.testing.assert_array_equal(np.load("some.npy"), np.load("all.npy")[rows])


def test_items_with_text_ids_are_counted_on_from_the_index(a2lh, items):
    table = pd.DataFrame(items[0]["image"][:30]).assign(id=[f"p{i}" for i in range(30)])
    table.to_csv("new.csv", index=False)
    a2lh("index model.a2lh -o first.a2lh")
    a2lh("index model.a2lh new.csv --add-to first.a2lh -o second.a2lh")
    assert HammingIndex.load("second.a2lh").ids.tolist() == [*range(630)]


def test_table_flags_reach_files_of_codes(a2lh):
    Path("codes.csv").write_text("0,1,2\n3,1,1\n0,0,4\n")
    assert "--no-header" in a2lh("index codes.csv --form bytes -o i", fails=True)
    assert a2lh("index codes.csv --form bytes -o i --no-header --json")["items"] == 3


def test_a_table_of_codes_may_have_sorted_columns_and_float_ids(a2lh):
    codes = random_codes(5, 12)
    table = pd.DataFrame(unpack_bits(codes, 12)).add_prefix("bit_").assign(id=[9.0, 7, 5, 30, 1])
    table[sorted(table)].to_csv("codes.csv", index=False)
    a2lh("index codes.csv -o index.a2lh")
    distances, ids = HammingIndex.load("index.a2lh").search(codes, 1)
    assert (distances.ravel().tolist(), ids.ravel().tolist()) == ([0] * 5, [9, 7, 5, 30, 1])
