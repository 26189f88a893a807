import numpy as np
import pytest
from PIL import Image

from a2lh import HammingIndex, from_hex, hamming_distances, to_hex
from a2lh._data.codes import from_digits, from_integers
from tests.samples import random_codes


@pytest.mark.parametrize("n_bits", [1, 6, 64, 68, 256])
def test_every_spelling_of_a_number_gives_the_same_code(n_bits):
    codes = random_codes(30, n_bits)
    numbers = [int.from_bytes(code.tobytes(), "little") for code in codes]
    assert to_hex(codes, n_bits) == [f"{n:0{-(-n_bits // 4)}x}" for n in numbers]
    for found in (
        from_hex(to_hex(codes, n_bits)),
        from_hex([f" 0x{n:X}" for n in numbers], n_bits),
        from_digits([f"{n:0{n_bits}b}" for n in numbers], "binary", None)[0],
        from_integers(numbers, n_bits)[0],
    ):
        np.testing.assert_array_equal(found, codes, strict=True)


def test_distances_are_those_of_imagehash():
    imagehash, rng = pytest.importorskip("imagehash"), np.random.default_rng(0)
    photos = [Image.fromarray(rng.integers(256, size=(40, 40), dtype=np.uint8)) for _ in range(6)]
    for size in (5, 8, 16):
        hashes = [imagehash.phash(photo, size) for photo in photos]
        codes = from_hex(hashes)
        assert hamming_distances(codes, codes).tolist() == [[a - b for b in hashes] for a in hashes]


def test_python_integers_keep_all_their_bits():
    index = HammingIndex(64)
    index.add([[2**63 + 12345], [7], [-2]])
    assert index[[0, 1, 2]].ravel().tolist() == [2**63 + 12345, 7, 2**64 - 2]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: from_hex(["ff", "f"]), "hash 1 has 1 digits.*n_bits="),
        (lambda: from_hex(["ff", "fg"]), "hash 1, 'fg', is not written in hex"),
        (lambda: from_hex(["ff", "fé"]), "hash 1.*not written in hex"),
        (lambda: from_hex(["1ff"], 8), "more than 8 bits"),
        (lambda: from_hex([1234]), "is a number"),
        (lambda: hamming_distances(*np.ones((2, 5), np.uint64)), "reshape"),
    ],
)
def test_bad_hashes(call, message):
    with pytest.raises(ValueError, match=message):
        call()
