"""What the scripts and the suites share."""

import os
import sys
import time
from pathlib import Path

import numpy as np

from a2lh import A2LH, Dataset, load_dataset

LENGTHS = (16, 32, 64, 128)


def is_quick():
    """`pytest bench --quick` only shows that the benchmarks work."""
    return bool(os.environ.get("A2LH_QUICK"))


def scaled(n):
    return n // 100 if is_quick() else n


def data_folder() -> Path:
    if not os.environ.get("A2LH_DATA"):
        sys.exit(
            "set A2LH_DATA to the folder of benchmark data; docs/benchmarks/data.md describes it"
        )
    return Path(os.environ["A2LH_DATA"])


def mirflickr(deep: bool = False) -> Dataset:
    """With ``deep``, ResNet-18 features stand in for GIST."""
    dataset = load_dataset(data_folder() / "mirflickr25k.npz")
    if deep:
        dataset.features["image"] = np.load(data_folder() / "mirflickr25k_resnet18.npz")["image"]
    return dataset


def rows_of(dataset: Dataset, split: str) -> tuple[dict[str, np.ndarray], np.ndarray]:
    rows = dataset.splits[split]
    return {name: matrix[rows] for name, matrix in dataset.features.items()}, dataset.labels[rows]


def default_and_plain(lengths: tuple[int, ...] = LENGTHS) -> dict[str, A2LH]:
    return {
        f"{name} {n_bits}": A2LH(n_bits, refine=refine)
        for name, refine in (("default", True), ("refine=False", False))
        for n_bits in lengths
    }


def print_table(header: list[str], rows: list[list[str]]) -> None:
    """As Markdown, ready for the docs."""
    print("| " + " | ".join(header) + " |\n|" + "---|" * len(header))
    print("\n".join("| " + " | ".join(row) + " |" for row in rows), end="\n\n", flush=True)


def seconds(function, rounds):
    """The best of a few runs."""
    times = []
    for _ in range(rounds):
        started = time.perf_counter()
        function()
        times.append(time.perf_counter() - started)
    return min(times)


def below(measures, scores, floors):
    """A sentence for each score that is below its floor."""
    for measure, score, floor in zip(measures, scores, floors, strict=True):
        if score < floor:
            yield f"{measure}: {score:.4f} is below {floor}"


def run_parts(*parts):
    """Run the parts that the command line names, or all. Each yields what fell below its floor."""
    chosen = [part for part in parts if part.__name__ in sys.argv[1:] or not sys.argv[1:]]
    return "\n".join([miss for part in chosen for miss in part()]) or None
