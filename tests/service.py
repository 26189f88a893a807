"""What a service does, in an install that has only NumPy. Run it in an empty folder."""

import contextlib
import importlib
import io
import pickle
import pydoc
import sys
from pathlib import Path

import numpy as np

import a2lh
import a2lh.metrics
from a2lh import Encoder, HammingIndex
from a2lh._tools.cli.main import main

FIXTURES = Path(__file__).parent / "fixtures"
REMEDY = "pip install scipy scikit-learn pandas threadpoolctl tqdm"


class Terminal(io.StringIO):
    def isatty(self):
        return True


def serve():
    encoder = pickle.loads(pickle.dumps(Encoder.load(FIXTURES / "v3/grown.a2lh")))
    rng = np.random.default_rng(0)
    rows = {name: rng.random((30, width)) for name, width in encoder.modalities.items()}
    codes = encoder.encode(rows)
    np.testing.assert_array_equal(codes, a2lh.pack_bits(encoder.project(rows)))
    others = a2lh.pack_bits(rng.random((20_000, encoder.n_bits)) < 0.5)
    with HammingIndex.open("products", encoder.n_bits, space_id=encoder.space_id) as index:
        index.add(codes)
        index.add(others)
        index.build_partitions()
        index.build_tables()
        index.remove([1])
        index.optimize()
        index.save("copy.a2lh")
        allow = index.filter([0], exclude=True)
        distances, ids = index.search(codes[:1], 5, allow=allow)
        assert index.search(codes[:1], 5, recall=0.9)[0][0, 0] == 0
        assert index.search_weighted(encoder.project(rows)[:1], 1)[1] == 0
    exact = a2lh.hamming_distances(codes[:1], np.vstack([codes, others]))[0]
    assert ids[0].tolist() == (2 + np.argsort(exact[2:], kind="stable")[:5]).tolist()
    assert distances[0].tolist() == exact[ids[0]].tolist()
    assert len(HammingIndex.load("copy.a2lh", mmap=True)) == 20_029


def refusal_of(work):
    try:
        work()
    except ModuleNotFoundError as error:
        return str(error)
    return "it was not refused"


if __name__ == "__main__":
    with contextlib.redirect_stderr(Terminal()):  # There, a progress bar would need tqdm.
        serve()
    for name in ("A2LH", "Dataset", "load_dataset"):
        assert REMEDY in refusal_of(lambda name=name: getattr(a2lh, name)), name
    for name in ("a2lh.collection", "a2lh.photos", "a2lh.evaluation"):
        assert REMEDY in refusal_of(lambda name=name: importlib.import_module(name)), name
    assert REMEDY in refusal_of(lambda: a2lh.metrics.chance_level([0, 1], [0, 1]))
    assert "class HammingIndex" in pydoc.plain(pydoc.render_doc(a2lh))
    with contextlib.redirect_stderr(io.StringIO()) as errors:
        assert main(["fit", "data.npz", "-o", "model.a2lh"]) == 1
    assert REMEDY in errors.getvalue()
    sys.stdout.write("service: ok\n")
