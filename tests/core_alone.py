"""Fits, saves, encodes and searches in a copy of the package that has no tools, without pandas."""

import importlib.util
import json
import pickle
import sys
from pathlib import Path

import numpy as np

import a2lh
from tests.fixtures import answers

FIXTURES = Path(answers.__file__).parent


class WithoutPandas:
    @staticmethod
    def find_spec(name, path=None, target=None):
        if name == "pandas":
            raise ModuleNotFoundError(name)


def learn_and_serve():
    from tests.samples import make_products, rows

    X, y = make_products(400)
    model = a2lh.A2LH(32, n_anchors=60, random_state=0).fit(rows(X, slice(350)), y[:350])
    model.save("model.a2lh")
    queries = a2lh.Encoder.load("model.a2lh").encode(rows(X, slice(350, None)))
    with a2lh.HammingIndex.open("index", 32) as index:
        index.add(a2lh.A2LH.load("model.a2lh").codes_)
        index.optimize()
        assert np.mean(y[index.search(queries, 1)[1][:, 0]] == y[350:]) > 0.7


def open_old_files():
    folders = sorted(FIXTURES.glob("v*"))
    assert len(folders) >= 4
    for folder in folders:
        expected = json.loads((folder / "answers.json").read_text())
        pickled = (FIXTURES / "pickles" / folder.name / "index.pickle").read_bytes()
        for index in (a2lh.HammingIndex.load(folder / "index.a2lh"), pickle.loads(pickled)):
            assert answers.index_answers(index) == expected["index"]
        for name in {"model", "linear", "grown"} & expected.keys():
            model = a2lh.A2LH.load(folder / f"{name}.a2lh")
            assert answers.model_answers(model)["codes"] == expected[name]["codes"]
        for path in (folder / "named.a2lh", folder / "partitioned.a2lh"):
            if path.exists():
                index = a2lh.HammingIndex.load(path, mmap=True, verify=True)
                assert index.search(index[index.ids[:1]], 1)[0] == 0


if __name__ == "__main__":
    sys.meta_path.insert(0, WithoutPandas)
    assert importlib.util.find_spec("a2lh._tools") is None
    learn_and_serve()
    open_old_files()
    print(Path(a2lh.__file__).parent)
