import numpy as np
import pytest

from a2lh import A2LH, Dataset, load_dataset
from a2lh.evaluation import PROTOCOLS, evaluate
from a2lh.metrics import mean_average_precision
from tests.samples import make_products, rows


def test_each_protocol_is_what_it_says(items):
    X, y = items
    # As in the field's files, the database holds the training items a second time.
    stored = np.r_[:900, :400]
    splits = {
        "train": np.arange(400),
        "query": np.arange(400, 600),
        "database": np.arange(600, 1300),
    }
    models = {str(n): A2LH(n, n_anchors=60, refine=False) for n in (8, 32)}
    dataset = Dataset(rows(X, stored), y[stored], splits)
    evaluation = evaluate(dataset, models, seeds=[3], protocols=PROTOCOLS)

    model = A2LH(32, n_anchors=60, refine=False, random_state=3).fit(rows(X, slice(400)), y[:400])
    queries = model.encode({"text": X["text"][400:600]})
    found = {r.protocol: r.mean for r in evaluation.results if (r.model, r.query) == ("32", "text")}
    for protocol, held in (
        ("learned", np.r_[:400]),
        ("encoded", stored[600:]),
        ("unseen", np.r_[600:900]),
    ):
        codes = model.codes_ if protocol == "learned" else model.encode({"image": X["image"][held]})
        expected = mean_average_precision(queries, codes, y[400:600], y[held])
        assert found[protocol] == pytest.approx(expected, abs=1e-4)


def test_data_without_a_split_gets_a_seeded_one(items):
    models = {"m": A2LH(8, n_anchors=30, refine=False)}
    first, second = (
        evaluate(Dataset(*items), models, seeds=[0], protocols=["unseen"]) for _ in range(2)
    )
    assert first.splits["unseen"].startswith("405 training items, 90 queries, a database of 405")
    assert first.results[0].mean == second.results[0].mean


def scores(path, **models):
    results = evaluate(load_dataset(path), models, seeds=[0]).results
    return [np.array([r.mean for r in results if r.model == name]) for name in models]


@pytest.mark.slow
def test_accuracy_on_mirflickr(data):
    default, plain = scores(data / "mirflickr25k.npz", default=A2LH(), plain=A2LH(refine=False))
    assert (default >= [0.800, 0.870]).all()
    assert (plain > [0.732, 0.826]).all()  # The first is what ignoring the query scores.


@pytest.mark.slow
def test_accuracy_on_wikipedia(data):
    default, plain = scores(data / "mat/wikiData.mat", default=A2LH(), plain=A2LH(refine=False))
    assert (plain >= [0.36, 0.74]).all()
    assert (default >= plain - 0.005).all()


def test_the_default_is_no_worse_on_a_few_hundred_items(data):
    pytest.importorskip("h5py", reason="needs a2lh[files]")
    models = {"default": A2LH(), "plain": A2LH(refine=False), "paper": A2LH.paper(64)}
    default, *others = scores(data / "mat/emotions_v73.mat", **models)
    assert (default >= np.max(others, axis=0) - 0.005).all()


def test_new_classes_baselines_and_first_hits():
    models = {str(c): A2LH(32, content=c, n_anchors=100, refine=False) for c in (0, 0.5)}
    evaluation = evaluate(
        Dataset(*make_products(1500)),
        models,
        seeds=[0],
        protocols=["unseen", "new-classes"],
        at=[7],
        baselines=True,
    )
    assert "3 of 12 classes are held out" in evaluation.splits["new-classes"]
    every = evaluation.results + evaluation.baselines
    found = {(r.model, r.protocol): r for r in every if r.query == "title"}
    pairs = {name: found[name, "unseen"].first_hits["own_pair_at_10"][0] for name, _ in found}
    assert min(pairs["0.5"], pairs["ITQ"]) > 2 * max(pairs["0"], pairs["classifier"])
    assert found["classifier", "unseen"].mean > found["ITQ", "unseen"].mean + 0.1
    assert found["classifier", "new-classes"].mean < found["classifier", "unseen"].mean - 0.3
    assert 7 in found["0", "unseen"].runs[0].precision_at
