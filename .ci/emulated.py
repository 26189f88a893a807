"""Under an emulated CPU: the expected kernel is chosen, and it searches correctly."""

import sys

import numpy as np

import a2lh

bits = np.random.default_rng(0).random((3000, 70)) < 0.5
index = a2lh.HammingIndex(70)
index.add(a2lh.pack_bits(bits))
expected = np.argsort((bits[:5, None] != bits).sum(axis=2), axis=1, kind="stable")[:, :10]
np.testing.assert_array_equal(index.search(a2lh.pack_bits(bits[:5]), 10)[1], expected)
np.testing.assert_equal(a2lh.simd_level(), sys.argv[1])
print(f"emulated: {a2lh.simd_level()} ok")
