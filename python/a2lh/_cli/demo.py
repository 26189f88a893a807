"""a2lh demo: the halves of handwritten digits, as two modalities."""

import time
from argparse import Namespace
from typing import Any

import numpy as np
from sklearn.datasets import load_digits
from sklearn.model_selection import train_test_split

from a2lh._base.machine import simd_level
from a2lh._base.types import Array
from a2lh._cli.output import print_json, print_table
from a2lh._index.index import HammingIndex
from a2lh._metrics.ranking import chance_level, mean_average_precision
from a2lh._training.estimator import A2LH

_SHOWN = 5
_DRAWN = 3
_INK = ("  ", "..", "++", "##", "##")


def run(arguments: Namespace) -> None:
    pixels, digits = load_digits(return_X_y=True)
    items, queries, item_digits, query_digits = train_test_split(
        pixels, digits, test_size=300, random_state=0
    )
    halves = {"upper": slice(0, 32), "lower": slice(32, 64)}

    clock = [time.perf_counter()]
    model = A2LH(n_bits=64, content=0.5, n_anchors=500, random_state=0)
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
        print(f"a2lh has learned {model.n_bits}-bit codes for {len(items):,} handwritten digits.")
        print("Each query is the upper half of a new digit, and finds whole digits like it.\n")
        for row in range(_DRAWN):
            hits = zip(items[ids[row]], item_digits[ids[row]], distances[row], strict=True)
            shown = (f"query: a {query_digits[row]}", queries[row] * (np.arange(64) < 32))
            _draw([shown, *((f"{d}, {bits} bits away", image) for image, d, bits in hits)][:4])
        print(f"Over all {len(queries)} queries, in mean average precision (1 is perfect):")
        _show(result)


def _draw(pictures: list[tuple[str, Array]]) -> None:
    """Side by side, each under its title. A pixel has a value from 0 to 16."""
    columns = [
        [title, *("".join(_INK[int(value) // 4] for value in row) for row in image.reshape(8, 8))]
        for title, image in pictures
    ]
    for cells in zip(*columns, strict=True):
        print(" | ".join(cell.ljust(16) for cell in cells).rstrip())
    print()


def _show(result: dict[str, Any]) -> None:
    print_table(
        ["query → database", "codes from the fit", "codes from that half alone", "chance"],
        [
            [name, *(f"{value:.3f}" for value in row.values())]
            for name, row in result["map"].items()
        ],
    )
    times = ", ".join(
        f"{name} {1000 * seconds:,.1f} ms" for name, seconds in result["seconds"].items()
    )
    print(f"\nTimes: {times}.\nInstruction set: {result['simd']}.")
