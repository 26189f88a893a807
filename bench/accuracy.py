"""The tables of the accuracy page:  python -m bench.accuracy [mirflickr] [deep] [small]"""

import csv
import sys

import numpy as np

from a2lh import A2LH, HammingIndex, load_dataset
from a2lh.evaluation import PROTOCOLS, evaluate
from bench.common import (
    LENGTHS,
    below,
    data_folder,
    default_and_plain,
    mirflickr,
    print_table,
    rows_of,
)

# Learned protocol, as (image to text, text to image); from Table 2 of the paper.
PAPER = {16: (0.7531, 0.8133), 32: (0.7638, 0.8253), 64: (0.7717, 0.8262), 128: (0.7845, 0.8328)}
FLOORS = {
    ("default", "learned"): ((0.788, 0.854), (0.802, 0.869), (0.808, 0.877), (0.813, 0.881)),
    ("default", "encoded"): ((0.696, 0.715), (0.705, 0.727), (0.711, 0.733), (0.716, 0.738)),
    ("default", "unseen"): ((0.665, 0.666), (0.674, 0.673), (0.679, 0.678), (0.681, 0.680)),
    ("refine=False", "learned"): ((0.732, 0.803), (0.744, 0.820), (0.746, 0.829), (0.750, 0.833)),
}
SMALL = ("wikiData", "uci_all", "Handwritten", "emotions_v73", "Cora")


def figure(value):
    return f"{value:.3f}".lstrip("0")


def pair(values):
    return " / ".join(map(figure, values))


def results_of(evaluation, model, protocol):
    return [r for r in evaluation.results if (r.model, r.protocol) == (model, protocol)]


def our_rows(evaluation, protocol):
    for name in ("default", "refine=False"):
        cells = [
            " / ".join(f"{figure(r.mean)}±{figure(r.spread)}" for r in results)
            for results in (results_of(evaluation, f"{name} {n}", protocol) for n in LENGTHS)
        ]
        yield [protocol, name, *cells]
    yield [protocol, "chance", *[figure(evaluation.chance[protocol])] * len(LENGTHS)]


def peer_rows(protocol):
    with (data_folder() / "peers.csv").open() as file:
        peers = [row for row in csv.DictReader(file) if row.get(f"{protocol}_i2t")]
    for method in dict.fromkeys(row["method"] for row in peers):
        scores = {
            int(row["bits"]): pair(float(row[f"{protocol}_{way}"]) for way in ("i2t", "t2i"))
            for row in peers
            if row["method"] == method
        }
        yield [protocol, method, *(scores.get(n, "") for n in LENGTHS)]


def average_precision(hits):
    return np.cumsum(hits) / np.arange(1, len(hits) + 1) @ hits / max(hits.sum(), 1)


def blind_ranking(wanted, held):
    """One order for all queries: first the items that most training items are relevant to."""
    order = np.argsort(-(held @ held[:3000].T > 0).mean(axis=1), kind="stable")
    return np.mean([average_precision(held[order] @ row > 0) for row in wanted])


def weighted_gain(dataset, model):
    """The mAP of the Hamming ranking and of the weighted one, ties in database order in both."""
    (X, wanted), (_, held) = rows_of(dataset, "query"), rows_of(dataset, "train")
    index, cells = HammingIndex(model.n_bits), []
    index.add(model.codes_)
    for name, matrix in X.items():
        queries = {name: matrix[:500]}
        rankings = (
            index.search(model.encode(queries), len(index)),
            index.search_weighted(model.project(queries), len(index)),
        )
        scores = [
            np.mean(
                [
                    average_precision(held[order] @ row > 0)
                    for order, row in zip(ids, wanted, strict=False)
                ]
            )
            for _, ids in rankings
        ]
        cells.append(" → ".join(map(figure, scores)))
    return [str(model.n_bits), *cells]


def below_the_floors(evaluation):
    for (name, protocol), floors in FLOORS.items():
        for n_bits, both in zip(LENGTHS, floors, strict=True):
            results = results_of(evaluation, f"{name} {n_bits}", protocol)
            titles = [f"{r.model}, {protocol}, {r.query}" for r in results]
            yield from below(titles, [r.mean for r in results], both)


def on_mirflickr(deep=False):
    dataset = mirflickr(deep)
    evaluation = evaluate(dataset, default_and_plain(), protocols=PROTOCOLS, n_train=10_000)
    rows = []
    for protocol in PROTOCOLS:
        rows += our_rows(evaluation, protocol)
        if protocol == "learned" and not deep:
            blind = blind_ranking(
                *(rows_of(dataset, s)[1].astype(np.float32) for s in ("query", "train"))
            )
            rows.append([protocol, "ignoring the query", *[figure(blind)] * len(LENGTHS)])
            rows.append([protocol, "the paper's table", *map(pair, PAPER.values())])
        rows += [] if deep else peer_rows(protocol)
    print_table(["protocol", "method", *(f"{n} bits" for n in LENGTHS)], rows)
    if deep:
        return []
    gains = [weighted_gain(dataset, evaluation.models[f"default {n}"]) for n in (16, 64)]
    print_table(["bits", "image → text, weighted", "text → image, weighted"], gains)
    return [*below_the_floors(evaluation)]


def on_small_sets():
    """The mean over all directions, and the default's worst direction against the other two."""
    models = {
        "default": A2LH(),
        "refine=False": A2LH(refine=False),
        "paper": A2LH.paper(64, max_iter=1),
    }
    rows = []
    for name in SMALL:
        evaluation = evaluate(
            load_dataset(data_folder() / "mat" / f"{name}.mat"),
            models,
            seeds=[0],
            protocols=PROTOCOLS[:2],
        )
        for protocol in PROTOCOLS[:2]:
            ours, *others = (
                np.array([r.mean for r in results_of(evaluation, m, protocol)]) for m in models
            )
            cells = [pair(s) if len(s) == 2 else figure(s.mean()) for s in (ours, *others)]
            rows.append([name, protocol, *cells, f"{min((ours - s).min() for s in others):+.3f}"])
            print(*rows[-1], file=sys.stderr)
    print_table(["data", "protocol", *models, "default less the best other"], rows)


if __name__ == "__main__":
    parts = {"mirflickr": on_mirflickr, "deep": lambda: on_mirflickr(True), "small": on_small_sets}
    misses = [miss for part in sys.argv[1:] or parts for miss in parts[part]() or ()]
    sys.exit("\n".join(misses) or 0)
