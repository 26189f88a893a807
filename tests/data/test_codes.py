import numpy as np
import pytest

from a2lh import HammingIndex, from_bytes, hamming_distances, pack_bits, to_bytes, unpack_bits
from tests.samples import distances, random_codes


def test_bit_j_is_bit_j_mod_64_of_word_j_div_64():
    values = np.full((1, 70), -0.5)
    values[0, [0, 3, 63, 65]] = 2
    values[0, 1] = 0
    assert pack_bits(values).tolist() == [[2**63 + 9, 2]]


@pytest.mark.parametrize("n_bits", [1, 7, 8, 63, 64, 65, 200])
def test_every_form_round_trips(n_bits):
    bits = np.random.default_rng(0).integers(2, size=(9, n_bits), dtype=np.uint8)
    codes = pack_bits(bits)
    np.testing.assert_array_equal(unpack_bits(codes, n_bits), bits)
    np.testing.assert_array_equal(unpack_bits(codes, n_bits, signed=True), 2.0 * bits - 1)
    np.testing.assert_array_equal(pack_bits(np.asfortranarray(2.0 * bits - 1)), codes)
    for order in ("little", "big"):
        data = np.packbits(bits, axis=1, bitorder=order)
        np.testing.assert_array_equal(to_bytes(codes, n_bits, bit_order=order), data)
        np.testing.assert_array_equal(from_bytes(data, n_bits, bit_order=order), codes)


@pytest.mark.parametrize("n_bits", [5, 64, 130])
def test_distance_matrix(simd, n_bits):
    left, right = random_codes(70, n_bits), random_codes(33_001, n_bits, seed=1)[::2]
    np.testing.assert_array_equal(hamming_distances(left, right), distances(left, right))
    assert hamming_distances(left[:0], right).shape == (0, len(right))
    assert hamming_distances(left, right[:0]).shape == (70, 0)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: HammingIndex(8).add(np.ones((2, 8), np.uint8)), "pack_bits.*from_bytes"),
        (lambda: HammingIndex(8).add(np.ones((2, 1), np.int64)), "astype"),
        (lambda: HammingIndex(8).add(np.full((2, 1), 256, np.uint64)), "padding bits"),
        (lambda: HammingIndex(8).add(np.ones((2, 2), np.uint64)), r"shape \(n, 1\)"),
        (lambda: from_bytes(np.ones((2, 2), np.int8), bit_order="big"), "two ways"),
        (lambda: from_bytes(np.full((1, 1), 128, np.uint8), 3, bit_order="little"), "bit order"),
        (lambda: from_bytes(np.ones((1, 3), np.uint8), 8, bit_order="big"), "take 1 bytes"),
        (lambda: from_bytes(np.ones((1, 1), np.uint8), bit_order="native"), "bit_order"),
        (lambda: pack_bits([[np.nan]]), "NaN"),
        (lambda: pack_bits([["a"]]), "real numbers"),
        (lambda: pack_bits(np.ones((2, 2, 2))), "matrix or one row"),
        (lambda: hamming_distances(random_codes(1, 64), random_codes(1, 65)), "shape"),
    ],
)
def test_unclear_input_is_refused_with_the_fix(call, message):
    with pytest.raises(ValueError, match=message):
        call()
