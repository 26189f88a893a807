"""a2lh demo: the halves of handwritten digits, as two modalities."""

import time
from argparse import Namespace
from typing import Any

from sklearn.datasets import load_digits
from sklearn.model_selection import train_test_split

from a2lh._base.machine import simd_level
from a2lh._cli.output import print_json, print_table
from a2lh._index.index import HammingIndex
from a2lh._metrics.ranking import chance_level, mean_average_precision
from a2lh._training.estimator import A2LH

_SHOWN = 5


def run(arguments: Namespace) -> None:
    pixels, digits = load_digits(return_X_y=True)
    items, queries, item_digits, query_digits = train_test_split(
        pixels, digits, test_size=300, random_state=0
    )
    halves = {"upper": slice(0, 32), "lower": slice(32, 64)}

    clock = [time.perf_counter()]
    model = A2LH(n_bits=64, n_anchors=500, random_state=0)
    model.fit({name: items[:, half] for name, half in halves.items()}, item_digits)
    clock.append(time.perf_counter())
    codes = {name: model.encode({name: queries[:, half]}) for name, half in halves.items()}
    clock.append(time.perf_counter())
    index = HammingIndex(model.n_bits)
    index.add(model.codes_)
    distances, ids = index.search(codes["upper"], k=8)
    clock.append(time.perf_counter())

    scores = {}
    for query, other in (("upper", "lower"), ("lower", "upper")):
        databases = {
            "learned": model.codes_,
            "encoded": model.encode({other: items[:, halves[other]]}),
        }
        scores[f"{query} → {other}"] = {
            protocol: mean_average_precision(codes[query], database, query_digits, item_digits)
            for protocol, database in databases.items()
        } | {"chance": chance_level(query_digits, item_digits)}
    result = {
        "map": scores,
        "neighbours": [
            {"digit": query_digits[i], "found": item_digits[ids[i]], "distances": distances[i]}
            for i in range(_SHOWN)
        ],
        "seconds": {
            name: clock[i + 1] - clock[i] for i, name in enumerate(("fit", "encode", "search"))
        },
        "simd": simd_level(),
    }
    if arguments.json:
        print_json(result)
    else:
        print(f"The upper and lower halves of handwritten digits, as {model.n_bits}-bit codes:")
        print(f"{len(items):,} items to learn from and search, and {len(queries)} queries.\n")
        _show(result)


def _show(result: dict[str, Any]) -> None:
    print_table(
        ["mAP", "learned codes", "encoded halves", "chance"],
        [
            [name, *(f"{value:.3f}" for value in row.values())]
            for name, row in result["map"].items()
        ],
    )
    print()
    print_table(
        ["upper half of a", "nearest neighbours", "Hamming distances"],
        [
            [row["digit"], *(" ".join(map(str, row[key])) for key in ("found", "distances"))]
            for row in result["neighbours"]
        ],
    )
    times = ", ".join(
        f"{name} {1000 * seconds:,.1f} ms" for name, seconds in result["seconds"].items()
    )
    print(f"\nTimes: {times}.\nInstruction set: {result['simd']}.")
