"""Under an emulated CPU: the expected kernel is chosen, and it searches correctly."""

import importlib.machinery
import importlib.util
import os
import sys


def level_without_numpy():
    """The package imports NumPy, and its compiled module alone does not."""
    folders = importlib.util.find_spec("a2lh").submodule_search_locations
    spec = importlib.machinery.PathFinder.find_spec("_core", folders)
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module.simd_level()


def level_of_a_search():
    import numpy as np

    import a2lh

    bits = np.random.default_rng(0).random((3000, 70)) < 0.5
    index = a2lh.HammingIndex(70)
    index.add(a2lh.pack_bits(bits))
    expected = np.argsort((bits[:5, None] != bits).sum(axis=2), axis=1, kind="stable")[:, :10]
    np.testing.assert_array_equal(index.search(a2lh.pack_bits(bits[:5]), 10)[1], expected)
    return a2lh.simd_level()


wanted = sys.argv[1]
# Some machines tie OpenBLAS to their own CPU. Importing NumPy then crashes on an older one.
lacks_numpy = wanted == "scalar" and "OPENBLAS_CORETYPE" in os.environ
level = level_without_numpy() if lacks_numpy else level_of_a_search()
if level != wanted:
    sys.exit(f"emulated: {level} was chosen, and not {wanted}")
note = ", with no search, since OPENBLAS_CORETYPE is set" if lacks_numpy else ""
print(f"emulated: {level} ok{note}")
