"""The best unlearned code's figures for the tables of accuracy:  python -m bench.unlearned_rows

Nothing ties one modality's unlearned bits to another's, so across modalities they are near chance.
"""

import numpy as np

from a2lh.metrics import mean_average_precision
from bench import pairs
from bench.common import mirflickr, rows_of
from bench.tasks import Banking, Fashion, Mirflickr
from bench.unlearned import unlearned_encoders


def show(title, runs):
    print(title, np.max(runs, axis=0).round(3), flush=True)


def papers_task(deep, n_bits):
    dataset = mirflickr(deep)
    dataset.features.update({n: x.astype(np.float32) for n, x in dataset.features.items()})
    (queries, wanted), (items, held) = rows_of(dataset, "query"), rows_of(dataset, "train")
    return [
        [
            mean_average_precision(encode({a: queries[a]}), encode({b: items[b]}), wanted, held)
            for a, b in (("image", "text"), ("text", "image"))
        ]
        for encode in unlearned_encoders(items, slice(None), n_bits)
    ]


def main():
    for deep, n_bits in ((False, 64), (False, 128), (True, 64)):
        show(f"MIRFlickr, deep={deep}, {n_bits} bits, I → T and T → I", papers_task(deep, n_bits))
    for task in (Banking(0), Fashion(0), Mirflickr(0)):
        X = {name: x.astype(np.float32) for name, x in task.X.items()}
        scores = [task.score(encode) for encode in unlearned_encoders(X, task.train, 128)]
        show(f"{type(task).__name__}, {[*scores[0]]}", [[*own.values()] for own in scores])
    X, topics = pairs.sentences()
    encoders = unlearned_encoders(X, pairs.TRAIN, 128)
    for language in ("fin", "hin"):
        runs = [pairs.scores(encode, X, topics, language) for encode in encoders]
        show(f"Few pairs, {language}, first and topic", runs)


if __name__ == "__main__":
    main()
