import json
import struct

import numpy as np
import pytest
from PIL import Image

from a2lh._tools.extractors import images
from a2lh._tools.extractors.images import Preprocessing
from a2lh._tools.extractors.tfidf import Tfidf, words_of
from a2lh._tools.photos import Photo, list_photos, without_repeats

SQUASH = Preprocessing(32, 48, None, 2, [0] * 3, [1] * 3)
RAMP = np.add.outer(np.arange(32) * 4, np.arange(48) * 2).astype(np.uint8)
GREY = Image.fromarray(RAMP)


def rotated(path):
    exif = Image.Exif()
    exif[0x0112] = 6
    GREY.transpose(Image.Transpose.ROTATE_90).convert("RGB").save(path, exif=exif, quality=98)


def transparent(path):
    black = np.zeros((32, 48, 4), np.uint8)
    black[..., 3] = 255 - RAMP
    Image.fromarray(black).save(path)


@pytest.mark.parametrize(
    ("name", "save"),
    [
        ("rotated.jpg", rotated),
        ("grey.JPG", lambda path: GREY.save(path, quality=98)),
        ("cmyk.jpeg", lambda path: GREY.convert("CMYK").save(path, quality=98)),
        ("transparent.png", transparent),
        ("deep.png", lambda path: Image.fromarray(RAMP.astype(np.uint16) * 257).save(path)),
        ("写真 é.webp", lambda path: GREY.save(path, lossless=True)),
        ("palette.gif", GREY.save),
    ],
)
def test_every_kind_of_photo_gives_the_same_pixels(tmp_path, name, save):
    save(tmp_path / name)
    np.testing.assert_allclose(
        255 * SQUASH.pixels(tmp_path / name), np.stack([RAMP] * 3), atol=3.01
    )
    assert list_photos(tmp_path, None) == [Photo(tmp_path / name)]


def test_unusable_photos_say_why(tmp_path, monkeypatch):
    GREY.save(tmp_path / "whole.jpg")
    (tmp_path / "cut.jpg").write_bytes((tmp_path / "whole.jpg").read_bytes()[:-60])
    (tmp_path / "text.jpg").write_text("hello")
    Image.new("1", (100, 100)).save(tmp_path / "large.png")
    monkeypatch.setattr(images, "MAX_PIXELS", 5000)
    reasons = {
        "cut.jpg": "truncated",
        "text.jpg": "not an image",
        "no.jpg": "no such",
        "large.png": "pixels",
    }
    for name, reason in reasons.items():
        with pytest.raises(ValueError, match=reason):
            SQUASH.pixels(tmp_path / name)


@pytest.mark.parametrize("name", ["CLIP", "DeiT", "MobileViT", "EfficientNet", "ConvNext"])
def test_a_photo_gets_the_models_own_processing(name, tmp_path):
    transformers = pytest.importorskip("transformers")
    kind = f"{name}ImageProcessor"
    own = (getattr(transformers, f"{kind}Pil", None) or getattr(transformers, kind))()
    photo = Image.fromarray(np.random.default_rng(0).integers(256, size=(90, 70, 3), dtype="u1"))
    photo.save(tmp_path / "photo.png")
    pixels = images.Processor(json.loads(own.to_json_string())).pixels(tmp_path / "photo.png")
    np.testing.assert_allclose(pixels, own(photo)["pixel_values"][0], atol=1e-6)


def test_odd_exif_does_not_cost_a_photo(tmp_path):
    tags = [(274, 3, 1, b"\x06\0\0\0"), (282, 2, 3, b"72\0\0")]  # Turned; a resolution as text.
    block = b"II*\0\x08\0\0\0\x02\0" + b"".join(struct.pack("<HHI4s", *t) for t in tags) + bytes(4)
    for name, exif, size in (("a.jpg", block, (32, 48)), ("b.png", b"nonsense", (48, 32))):
        GREY.save(tmp_path / name, exif=b"Exif\0\0" + exif)
        assert images.open_photo(tmp_path / name, 48).size == size


@pytest.mark.parametrize(
    "content",
    [
        b"image,text,labels\na/1.jpg,caf\xc3\xa9 007,x| y\n2.jpg,,\n",
        "My photos;;\r\n\r\nLabels;IMAGE;Text\r\nx|y;a\\1.jpg;café 007\r\n;;\r\n;2.jpg;\r\n".encode(
            "cp1252"
        ),
        "a/1.jpg\tcafé 007\tx|y|x\n2.jpg\t\t\n".encode("utf-16"),
        ',image,text,labels\n0,./a/1.jpg,"café 007",x|y\n1,2.jpg,,\n'.encode("utf-8-sig"),
    ],
)
def test_the_table_is_read_tolerantly(tmp_path, content):
    (tmp_path / "a").mkdir()
    (tmp_path / "a/1.jpg").touch()
    (tmp_path / "photos.csv").write_bytes(content)
    expected = [Photo(tmp_path / "a/1.jpg", "café 007", ("x", "y")), Photo(tmp_path / "2.jpg")]
    assert list_photos(tmp_path / "photos.csv", None) == expected


def test_rows_without_text_and_repeated_rows_lose_nothing(tmp_path):
    rows = "a.jpg,,\nb.jpg,a dog,\"['dog', 'pet']\"\nb.jpg,asleep,sofa\nb.jpg,a dog,dog\n"
    (tmp_path / "photos.csv").write_text(rows + "c.jpg,,dog\n" * 5)
    photos, skipped = without_repeats(
        list_photos(tmp_path / "photos.csv", None), {tmp_path / "c.jpg"}
    )
    merged = Photo(tmp_path / "b.jpg", "a dog asleep", ("dog", "pet", "sofa"))
    assert photos == [Photo(tmp_path / "a.jpg"), merged]
    assert [reason for _, reason in skipped[:2]] == [
        "it is listed twice",
        "it is already in the collection",
    ]


def test_words_keep_their_marks_unless_the_vocabulary_did_not():
    assert words_of("किताब, Café ❤️") == ["किताब", "café"]
    assert Tfidf.fit(["किताब"]).familiarity("कातिब") == 0
    assert Tfidf({"name": "tfidf", "words": ["क"], "weights": [1.0]}).familiarity("किताब") > 0
