"""a2lh demo: the halves of handwritten digits, as two modalities."""

import contextlib
import tempfile
import time
from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from sklearn.datasets import load_digits
from sklearn.model_selection import train_test_split

from a2lh import A2LH, Encoder, HammingIndex, simd_level
from a2lh._base.for_tools import Array
from a2lh._metrics import chance_level, mean_average_precision
from a2lh._tools.cli.output import print_json, print_table

_HALVES = {"upper": slice(0, 32), "lower": slice(32, 64)}
_SHOWN = 5
_DRAWN = 3
_INK = ("  ", "..", "++", "##", "##")


def run(arguments: Namespace) -> None:
    pixels, digits = load_digits(return_X_y=True)
    items, queries, item_digits, query_digits = train_test_split(
        pixels, digits, test_size=300, random_state=0
    )
    seconds: dict[str, float] = {}
    with _timed(seconds, "fit"):
        model = A2LH(n_bits=64, random_state=0)
        model.fit({name: items[:, half] for name, half in _HALVES.items()}, item_digits)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "encoder.a2lh")
        model.encoder_.save(path)
        encoder = Encoder.load(path)
        n_bytes = path.stat().st_size
    with _timed(seconds, "encode"):
        codes = {name: encoder.encode({name: queries[:, half]}) for name, half in _HALVES.items()}
    stored = {name: encoder.encode({name: items[:, half]}) for name, half in _HALVES.items()}
    with _timed(seconds, "search"):
        index = HammingIndex(encoder.n_bits)
        index.add(stored["lower"])
        distances, ids = index.search(codes["upper"], k=8)

    scores = {}
    for query, other in (("upper", "lower"), ("lower", "upper")):
        labels = query_digits, item_digits
        scores[f"{query} → {other}"] = {
            "learned": mean_average_precision(codes[query], model.codes_, *labels),
            "encoded": mean_average_precision(codes[query], stored[other], *labels),
            "chance": chance_level(*labels),
        }
    neighbours = [
        {"digit": query_digits[row], "found": item_digits[ids[row]], "distances": distances[row]}
        for row in range(_SHOWN)
    ]
    result = {"map": scores, "neighbours": neighbours, "seconds": seconds, "simd": simd_level()}
    if arguments.json:
        print_json(result)
        return
    print(f"a2lh has learned {model.n_bits}-bit codes for {len(items):,} handwritten digits,")
    print(f"saved its encoder in {n_bytes / 1e6:.1f} MB, and indexed the digits' lower halves.")
    print("Each query is the upper half of a new digit, and finds lower halves of that digit.\n")
    is_upper = np.arange(64) < 32
    for row in range(_DRAWN):
        pictures = [(f"query: a {query_digits[row]}", queries[row] * is_upper)]
        for hit, distance in zip(ids[row, :3], distances[row], strict=False):
            pictures.append((f"{item_digits[hit]}, {distance} bits away", items[hit] * ~is_upper))
        _draw(pictures)
    print(f"Over all {len(queries)} queries, in mean average precision (1 is perfect):")
    _show(result)


@contextlib.contextmanager
def _timed(seconds: dict[str, float], name: str) -> Iterator[None]:
    started = time.perf_counter()
    yield
    seconds[name] = time.perf_counter() - started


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
    rows = [[name, *(f"{v:.3f}" for v in row.values())] for name, row in result["map"].items()]
    header = ["query → database", "codes from the fit", "codes from that half alone", "chance"]
    print_table(header, rows)
    times = ", ".join(f"{name} {1000 * t:,.1f} ms" for name, t in result["seconds"].items())
    print(f"\nTimes: {times}.\nInstruction set: {result['simd']}.")
