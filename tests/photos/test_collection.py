"""The whole path, on a few dozen real photos with a real backbone."""

import csv
import shutil
import zipfile
from pathlib import Path

import pytest

from a2lh._tools.extractors.backbone import Backbone
from a2lh.photos import PhotoCollection
from tests.examples import run_examples
from tests.samples import run_python

pytest.importorskip("torch", reason="needs a2lh[media]")
pytest.importorskip("transformers", reason="needs a2lh[media]")
TOPICS = ("dog", "car", "flower")


def write_table(path, rows):
    with path.open("w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows([("image", "text", "labels"), *rows])


def count_extractions(monkeypatch, stop_after=None):
    counts, features = [], Backbone.features

    def counted(backbone, pixels):
        if len(pixels) > 1 and len(counts) == stop_after:
            raise KeyboardInterrupt
        counts.extend([len(pixels)] * (len(pixels) > 1))
        return features(backbone, pixels)

    monkeypatch.setattr(Backbone, "features", counted)
    return counts


@pytest.fixture(scope="module")
def built(data, tmp_path_factory):
    """36 labelled photos, in a build that is interrupted and resumed; and 6 more in new/."""
    root, rows = tmp_path_factory.mktemp("album"), []
    (root / "new").mkdir()
    with zipfile.ZipFile(data / "mirflickr_photos.zip") as archive:
        table = list(csv.DictReader(archive.read("photos.csv").decode().splitlines()))
        for topic in TOPICS:
            chosen = [
                r for r in table if topic in r["labels"].split("|") and topic in r["text"].split()
            ]
            rows += [(row["image"], row["text"], topic) for row in chosen[:12]]
            archive.extractall(root, [row["image"] for row in chosen[:12]])
            for i, row in enumerate(chosen[12:14]):
                (root / f"new/{topic} é{i}.JPG").write_bytes(archive.read(row["image"]))
    rows[0] = (rows[0][0], "dog <script>alert(1)</script>", "Dog")
    rows[1] = (rows[1][0], "", "dog")
    rows[2] = (rows[2][0], "dog", "")
    (root / "cut.jpg").write_bytes((root / rows[0][0]).read_bytes()[:900])
    write_table(
        root / "photos.csv", [*rows, ("cut.jpg", "", "dog"), ("missing.jpg", "", ""), rows[5]]
    )
    with pytest.MonkeyPatch.context() as patch, pytest.raises(KeyboardInterrupt):  # noqa: PT012
        count_extractions(patch, stop_after=1)
        PhotoCollection.build(root / "photos.csv", root / "collection")
    with pytest.MonkeyPatch.context() as patch:
        counts = count_extractions(patch)
        collection = PhotoCollection.build(root / "photos.csv", root / "collection")
    return collection, counts


@pytest.fixture
def album(built, a2lh):
    """A moved copy, in the working folder."""
    shutil.copytree(built[0].folder.parent, ".", dirs_exist_ok=True)


def test_a_build_resumes_and_lists_what_it_skipped(built):
    collection, counts = built
    assert (len(collection), sum(counts)) == (36, 36 - 16)
    assert [path.name for path, _ in collection.skipped][:2] == ["cut.jpg", "missing.jpg"]
    assert "listed twice" in collection.skipped[2][1]
    assert [path.name for path in collection.folder.iterdir()] == ["collection.a2lh"]


def test_search_by_text_after_a_move(album, a2lh):
    hits = a2lh("photos search collection -k 5 --json --text", "Car unheardof")
    assert [[*hit] for hit in hits] == [["image", "text", "labels", "distance"]] * 5
    assert all(hit["labels"] == ["car"] and Path(hit["image"]).is_file() for hit in hits)
    assert not Path(hits[0]["image"]).is_absolute()
    assert "knows no word" in a2lh("photos search collection --text unheardof", fails=True)
    a2lh("photos search collection --text dog -k 36 --html hits.html")
    page = Path("hits.html").read_text(encoding="utf-8")
    assert (page.count("data:image/jpeg"), page.count("<script"), page.count("&lt;script")) == (
        36,
        0,
        1,
    )
    assert a2lh("info collection --json")["photos"] == 36
    assert "--overwrite" in a2lh("photos build photos.csv -o collection", fails=True)


def test_a_text_query_loads_no_network(built):
    code = f"""
import sys
from a2lh.photos import PhotoCollection
collection = PhotoCollection.load({str(built[0].folder)!r})
print(collection.search("dog")[0].labels, "torch" in sys.modules)
"""
    assert run_python(code).lower() == "['dog'] false"


def test_adding_a_folder_and_searching_by_example(album, a2lh, monkeypatch):
    before = Path("collection/collection.a2lh").read_bytes()
    with monkeypatch.context() as patch:
        count_extractions(patch, stop_after=0)
        with pytest.raises(KeyboardInterrupt):
            PhotoCollection.load("collection").add("new")
    assert Path("collection/collection.a2lh").read_bytes() == before

    stale = PhotoCollection.load("collection")
    assert a2lh("photos add collection new --json")["added"] == 6
    assert a2lh("photos add collection new --json")["added"] == 0
    assert (stale.add("new"), len(stale)) == (0, 42)
    collection = PhotoCollection.load("collection")
    for topic in TOPICS:
        first, *others = collection.search(image=f"new/{topic} é0.JPG", k=5)
        assert (first.image.name, first.distance) == (f"{topic} é0.JPG", 0)
        assert all(topic in f"{hit.labels}{hit.image.name}{hit.text}".lower() for hit in others)


def test_other_weights_are_noticed(built):
    collection = built[0]
    spec = collection._collection._handle.view.settings.image
    with pytest.raises(ValueError, match="not the one that this collection was built with"):
        Backbone(spec | {"probe": spec["probe"][::-1]}, collection.folder)


def test_a_convolutional_backbone_and_a_sentence_encoder(album, a2lh):
    models = "--image-model microsoft/resnet-50 --text-model sentence-transformers/all-MiniLM-L6-v2"
    assert a2lh(f"photos build photos.csv -o other {models} --json")["photos"] == 36
    assert a2lh("photos search other --text automobile --json")[0]["labels"] == ["car"]
    assert len(a2lh("photos search other --text xqzvkj --json")) == 10


def test_the_example_of_the_manual(album):
    shutil.copy("new/car é0.JPG", "query.jpg")
    shutil.rmtree("collection")
    hits = run_examples(Path(__file__).parents[2] / "docs/guides/photos.md")["hits"]
    assert hits[0].image.name == "car é0.JPG"
