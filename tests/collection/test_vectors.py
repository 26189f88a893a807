"""The stored vectors decide the ranking and the duplicates, and both are checked by brute force."""

import io
import itertools
import zlib
from pathlib import Path

import numpy as np
import pytest

from a2lh import FormatError, _core
from a2lh._tools.collection.searching import view
from a2lh.collection import Collection
from tests.samples import file_of


def embeddings(n, width=64, seed=0, offset=1.0):
    """Vectors as networks give them: in loose clusters, and with a direction that all share."""
    world = np.random.default_rng(0)
    centres, shared = world.normal(size=(40, width)), offset * world.normal(size=width)
    rng = np.random.default_rng(seed + 1)
    return (shared + centres[rng.integers(40, size=n)] + rng.normal(size=(n, width))).astype("f4")


def cosines(left, right):
    left, right = (m / np.linalg.norm(m, axis=1, keepdims=True) for m in (left, right))
    return left @ right.T


def build(vectors, folder, **options):
    return Collection.build([{"v": vector} for vector in vectors], folder, vectors="v", **options)


def recall(collection, stored, queries):
    nearest = np.argsort(-cosines(queries, stored), axis=1)[:, :10]
    found = ([hit.id for hit in collection.search(vector=query)] for query in queries)
    return np.mean([np.isin(*pair).mean() for pair in zip(found, nearest, strict=True)])


def test_without_labels_the_score_is_the_cosine(tmp_path):
    stored, queries = embeddings(6000), embeddings(600, seed=1)
    collection = build(stored, tmp_path, n_bits=16, sample_size=500)
    assert recall(collection, stored, queries) >= 0.95
    hits = collection.search(vector=queries[0])
    expected = cosines(queries[:1], stored[[hit.id for hit in hits]])[0]
    np.testing.assert_allclose([hit.score for hit in hits], expected, atol=3e-3)
    similar = [hit.id for hit in collection.similar(5, k=3)]
    assert similar == np.argsort(-cosines(stored[5:6], stored)[0])[1:4].tolist()
    # Such short codes need a longer shortlist than the usual one.
    assert collection._handle.view.settings.shortlist > 200


def test_vectors_in_memory_follow_the_changes_of_others(tmp_path):
    stored = embeddings(3000)
    reader = build(stored, tmp_path, sample_size=300)
    assert recall(reader, stored, stored[:30] + 0.1) > 0.95
    stored[[3, 2500]] = stored[[2500, 3]]
    Collection.open(tmp_path).update([{"id": n, "v": stored[n]} for n in (3, 2500)])
    assert [reader.search(vector=stored[n] + 0.01)[0].id for n in (3, 2500)] == [3, 2500]


def test_a_large_collection_stores_its_partitions(tmp_path, monkeypatch):
    monkeypatch.setattr(view, "FEWEST_FOR_PARTITIONS", 100_000)
    rng = np.random.default_rng(0)
    stored = rng.normal(size=(130_000, 5)).astype("f4")
    build(stored[:110_000], tmp_path, sample_size=500)
    writer = Collection.open(tmp_path)
    writer.upsert([{"v": vector} for vector in stored[110_000:]])
    writer.remove(129_999)
    monkeypatch.setattr(_core, "assign_to_centres", None)  # A reader must not cluster anything.
    reader = Collection.open(tmp_path)
    assert recall(reader, stored[:-1], rng.normal(size=(30, 5))) > 0.6
    assert _core.last_helped_by_partitions() == 1
    assert reader.search(vector=2 * stored[125_000])[0].id == 125_000


def test_vectors_that_a_byte_cannot_hold_get_a_warning(tmp_path):
    people = np.random.default_rng(0).uniform([20, 2e4, 0, 150], [70, 9e4, 5, 200], (300, 4))
    with pytest.warns(UserWarning, match="standardise each column"):
        build(people, tmp_path)


def test_a_flipped_bit_in_a_vector_is_noticed(tmp_path):
    build(embeddings(50), tmp_path).close()
    with file_of(tmp_path) as file:
        [row] = file.execute("SELECT vector FROM vectors WHERE slot = 7").fetchone()
        file.execute(
            "UPDATE vectors SET vector = ? WHERE slot = 7", [bytes([row[0] ^ 1]) + row[1:]]
        )
    with pytest.raises(FormatError, match="a vector fails its checksum"):
        Collection.open(tmp_path).search(vector=np.ones(64))


@pytest.mark.parametrize("has_labels", [False, True])
@pytest.mark.parametrize("offset", [0, 3])
def test_duplicate_pairs_agree_with_brute_force(tmp_path, offset, has_labels):
    rng = np.random.default_rng(5)
    vectors = embeddings(2000, offset=offset)
    scale = np.sqrt(2 + offset**2) * rng.uniform(0.05, 0.4, (900, 1))
    # There are pairs, and one crowd in which each has many partners.
    sources = np.r_[:750, [750] * 150]
    vectors[-900:] = vectors[sources] + scale * rng.normal(size=(900, 64))
    rows = [{"v": vector, "kind": n % 7} for n, vector in enumerate(vectors)]
    labels = "kind" if has_labels else None
    collection = Collection.build(rows, tmp_path, vectors="v", labels=labels, sample_size=300)
    true = np.triu(cosines(vectors, vectors), 1)
    pairs = collection.duplicate_pairs(0.95)
    left, right, scores = map(np.array, zip(*pairs, strict=True))
    np.testing.assert_allclose(scores, true[left, right], atol=4e-3)
    assert (np.diff(scores) <= 0).all()
    assert len({*zip(left, right, strict=True)}) == len(pairs)
    assert (true[left, right] > 0.955).sum() >= 0.99 * (true > 0.955).sum() > 1000
    group_of = {id: n for n, group in enumerate(collection.duplicates(0.95)) for id in group}
    assert group_of.keys() == {*left, *right}
    assert all(group_of[a] == group_of[b] for a, b, _ in pairs)


def test_at_one_only_equal_content_counts(tmp_path):
    texts = ["C++ developer", "C# developer", "cable 1.5 m", "cable 5.1 m", "c++  Developer", ""]
    with pytest.warns(UserWarning, match="nothing to be found by"):
        jobs = Collection.build([{"t": t} for t in [*texts, "", texts[0]]], tmp_path, text="t")
    assert jobs.duplicates(1) == [[0, 4, 7]]
    assert jobs.duplicate_pairs(1) == [(a, b, 1.0) for a, b in itertools.combinations([0, 4, 7], 2)]
    assert jobs.duplicates(0.99) == [[0, 1, 4, 7], [2, 3]]
    with pytest.warns(UserWarning, match="nothing to be found by: number 4, 5"):
        vectors = build([[1, 2], [2, 4], [1, 2], [0, 0], [0, 0], [5, -1]], tmp_path / "v")
    with pytest.raises(ValueError, match="all zeros"):
        vectors.search(vector=[0, 0])
    assert (vectors.duplicates(1), vectors.duplicates(0.99)) == ([[0, 2]], [[0, 1, 2]])


def test_records_are_compared_by_what_both_have(tmp_path):
    rows = [{"t": "hat", "v": [1, 0]}, {"t": "hat", "v": [0, 1]}, {"t": "hat"}, {"v": [0, 1]}]
    shop = Collection.build(rows, tmp_path, text="t", vectors="v")
    assert shop.duplicate_pairs(1) == []
    assert [pair[:2] for pair in shop.duplicate_pairs(0.999)] == [(0, 2), (1, 2), (1, 3)]
    assert shop.duplicate_pairs(0.4)[3:] == [(0, 1, 0.5)]


class Words:
    """An embedder that knows only ASCII words, and counts the texts that it is given."""

    n_texts = 0

    def encode(self, texts):
        self.n_texts += len(texts)
        rows = np.zeros((len(texts), 32))
        for row, text in zip(rows, texts, strict=True):
            for word in filter(str.isascii, text.split()):
                row += np.random.default_rng(zlib.crc32(word.encode())).normal(size=32)
        return rows


def test_texts_that_an_embedder_does_not_know_are_no_duplicates(tmp_path):
    rows = [{"t": t} for t in ("red hat", "hat red", "blue bag", "шляпа", "туфли", "туфли")]
    shop = Collection.build(rows, tmp_path, text="t", text_model=Words())
    assert shop.duplicates() == [[0, 1], [4, 5]]


@pytest.mark.filterwarnings("ignore:.*has new codes")
def test_no_network_runs_for_an_update_or_a_rebuild(tmp_path):
    words = Words()
    rows = [{"t": f"hat number{n}", "kind": n % 2, "price": n} for n in range(30)]
    shop = Collection.build(rows, tmp_path, text="t", labels="kind", text_model=words)
    shop.search("hat")
    before = words.n_texts
    shop.update([{"id": 1, "price": 5}, {"id": 2, "kind": 1}, {"id": 3, "t": "red sock"}])
    shop.rebuild()
    assert words.n_texts == before + 1
    assert shop.search("sock red")[0].id == 3


@pytest.fixture
def album(tmp_path, a2lh):
    """A folder of photos with one copy and one near copy, and the flags of a tiny network."""
    transformers = pytest.importorskip("transformers", reason="needs a2lh[media]")
    from PIL import Image

    sizes = {"hidden_size": 64, "num_hidden_layers": 1, "num_attention_heads": 1}
    transformers.set_seed(0)
    config = transformers.ViTConfig(**sizes, image_size=16, patch_size=8, initializer_range=0.05)
    transformers.ViTModel(config).save_pretrained("network")
    processor = '{"image_processor_type": "ViTImageProcessor", "size": {"height": 16, "width": 16}}'
    Path("network/preprocessor_config.json").write_text(processor)
    Path("album/trip").mkdir(parents=True)
    pixels = np.random.default_rng(0).integers(1, 255, size=(12, 16, 16, 3), dtype="u1")
    for number, own in enumerate(pixels):
        Image.fromarray(own).save(f"album/{number}.png")
    Image.fromarray(pixels[1]).save("album/trip/copy.png")
    pixels[2, 0, 0] -= 1
    Image.fromarray(pixels[2]).save("album/trip/near.png")
    a2lh("collection build album -o photos --image-model network")
    return Collection.open("photos")


def test_two_commands_lead_from_a_folder_to_its_duplicates(album, a2lh):
    groups = a2lh("collection duplicates photos --threshold 0.999 --html page.html --json")
    assert groups == [
        ["album/1.png", "album/trip/copy.png"],
        ["album/2.png", "album/trip/near.png"],
    ]
    assert Path("page.html").read_text().count("data:image/jpeg") == 4
    assert a2lh("collection duplicates photos --threshold 1 --pairs --json") == [
        {"left": "album/1.png", "right": "album/trip/copy.png", "similarity": 1}
    ]
    assert album.select({"folder": "trip"}) == ["album/trip/copy.png", "album/trip/near.png"]
    assert a2lh("collection add photos album --json")["replaced"] == 14
    assert "already stored as" in a2lh("collection add photos album/trip", fails=True)
    a2lh("collection create -o empty --image image --image-model network")
    assert [a2lh("collection add empty album --json")["added"] for _ in range(2)] == [14, 0]
    Path("other/album").mkdir(parents=True)
    Path("other/album/1.png").write_bytes(Path("album/2.png").read_bytes())
    assert "another folder of the same name" in a2lh(
        "collection add photos other/album", fails=True
    )


@pytest.mark.filterwarnings("ignore:.*has new codes")
def test_a_query_photo_in_any_form_and_a_rebuild_without_the_photos(album):
    from PIL import Image

    data = Path("album/5.png").read_bytes()
    Path("album").rename("gone")
    album.rebuild()
    assert album.duplicates(1) == [["album/1.png", "album/trip/copy.png"]]
    for image in ("gone/5.png", data, io.BytesIO(data), Image.open(io.BytesIO(data))):
        first = album.search(image=image)[0]
        assert (first.id, round(first.score, 3)) == ("album/5.png", 1)
    for image, message in (
        (b"text", "the query's photo: it is not an image"),
        (5, "must be a path"),
    ):
        with pytest.raises(ValueError, match=message):
            album.search(image=image)


def test_writers_of_photos_leave_each_others_work_alone(album):
    from concurrent.futures import ThreadPoolExecutor

    def add(number):
        writer = album if number % 2 else Collection.open("photos")
        for turn in range(15):
            writer.upsert([{"image": f"album/./{'./' * turn}{number}.png"}])

    with pytest.warns(UserWarning, match="outgrown"), ThreadPoolExecutor(4) as pool:
        [*pool.map(add, range(4))]
    assert (len(album), [*Path("photos").glob("unfinished/*")]) == (14 + 60, [])


def test_another_writer_may_remove_the_work_folder_while_it_is_listed(album, monkeypatch):
    listed = []

    def glob(folder, pattern, real=Path.glob):
        if folder.name == "unfinished":
            listed.append(pattern)
            raise FileNotFoundError(folder)
        return real(folder, pattern)

    monkeypatch.setattr(Path, "glob", glob)
    assert album.upsert([{"image": "album/./3.png"}]) == 1
    with pytest.warns(UserWarning, match="new codes"):
        album.rebuild()
    assert (len(album), len({*listed})) == (15, 2)


def test_a_query_that_is_far_from_the_eligible_records_finds_their_nearest(tmp_path):
    rng = np.random.default_rng(0)
    kinds = rng.integers(3, size=6060)
    own = np.einsum("ij,ijk->ik", rng.normal(size=(6060, 12)), rng.normal(size=(3, 12, 96))[kinds])
    stored, queries = np.split(rng.normal(size=(3, 96))[kinds] + 0.25 * own, [6000])
    rows = [{"id": i, "v": stored[i], "kind": int(kinds[i])} for i in range(6000)]
    collection = Collection.build(rows, tmp_path, vectors="v")
    shifted = queries + 3 * rng.normal(size=96)  # As the vectors of another modality are.
    for asked, where in ((queries, {"kind": 0}), (shifted, None)):
        exact = np.where(kinds[:6000] == 0 if where else True, cosines(asked, stored), -1)
        tenth = np.sort(exact, axis=1)[:, [-10]]
        recalls = []
        for shortlist in (200, None):
            hits = [collection.search(vector=q, where=where, shortlist=shortlist) for q in asked]
            found = np.array([[hit.id for hit in own] for own in hits])
            recalls.append(np.mean(np.take_along_axis(exact, found, axis=1) >= tenth))
        assert recalls[0] < 0.9 < 0.94 < recalls[1]
