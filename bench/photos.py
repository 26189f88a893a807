"""The figures of docs/photos.md:  python -m bench.photos [IMAGE_MODEL ...]"""

import csv
import shutil
import sys
import tempfile
import time
import zipfile
from pathlib import Path
from unittest import mock

import numpy as np

from a2lh._photos.backbone import Backbone
from a2lh._photos.extraction import BATCH, Extractor
from a2lh.photos import PhotoCollection
from bench.common import data_folder, print_table

TEXT_MODELS = ("tfidf", "sentence-transformers/all-MiniLM-L6-v2")
# Each query, with the label that a hit must carry.
QUERIES = {
    "dog puppy": "dog", "dog": "dog", "cat": "animals", "bird": "bird", "car": "car",
    "flower": "flower", "rose": "flower", "food": "food", "chocolate cake": "food",
    "sunset": "sunset", "night": "night", "city lights": "night", "clouds": "clouds",
    "blue sky": "sky", "beach ocean": "sea", "lake": "lake", "river": "river", "water": "water",
    "forest": "tree", "portrait": "portrait", "woman": "female", "man": "male", "baby": "baby",
    "people": "people", "building": "structures", "train": "transport",
}  # fmt: skip


def write_table(path, rows):
    with path.open("w", newline="") as file:
        writer = csv.DictWriter(file, ["image", "text", "labels"])
        writer.writeheader()
        writer.writerows(rows)
    return path


def precisions(collection, truth):
    return {
        query: sum(label in truth[hit.image.name] for hit in collection.search(query)) / 10
        for query, label in QUERIES.items()
    }


def extraction_speed(image_model, paths, work):
    """Photos a second, for the bare forward pass and for the extraction, in turns."""
    backbone = Backbone.named(image_model, work)
    torch, bare, whole = backbone._network.torch, [], []
    batch = torch.randn(BATCH, 3, backbone.preprocessing.height, backbone.preprocessing.width)
    for turn in range(3):
        started = time.perf_counter()
        with torch.inference_mode():
            for _ in range(len(paths) // BATCH):
                backbone._model(pixel_values=batch)
        bare.append(time.perf_counter() - started)
        extractor = Extractor(backbone, work / f"speed{turn}")
        extractor.extract(paths, lambda _: None)
        whole.append(time.perf_counter() - started - bare[-1])
        extractor.clear()
    return len(paths) / min(bare), len(paths) / min(whole)


def measure(image_model, root, rows):
    truth = {Path(row["image"]).name: row["labels"].split("|") for row in rows}
    bare, whole = extraction_speed(image_model, [root / row["image"] for row in rows[:64]], root)
    print(f"{image_model}: {whole:.1f} photos a second, {whole / bare:.0%} of the bare pass\n")
    half = write_table(root / "half.csv", rows[::2])
    rest = write_table(root / "rest.csv", [{"image": row["image"]} for row in rows[1::2]])
    table = []
    for text_model in TEXT_MODELS:
        options = {"image_model": image_model, "text_model": text_model, "overwrite": True}
        full = precisions(PhotoCollection.build(root / "photos.csv", root / "c", **options), truth)
        collection = PhotoCollection.build(half, root / "c", **options)
        by_example = (
            [
                np.mean([bool({*hit.labels} & {*truth[Path(row["image"]).name]}) for hit in hits])
                for row in rows[1:400:2]
                for hits in [collection.search(image=root / row["image"])]
            ]
            if text_model == "tfidf"
            else None
        )
        collection.add(rest)
        mixed = precisions(collection, truth)
        table.append([
            text_model,
            f"{np.mean([*full.values()]):.3f}",
            ", ".join(f"{query} {p:.1f}" for query, p in full.items() if p < 0.8) or "none",
            f"{np.mean([*mixed.values()]):.3f}",
            f"{np.mean(by_example):.3f}" if by_example else "",
        ])  # fmt: skip
    print_table(["text", "all labelled", "below 0.8", "half added bare", "by example"], table)


def main():
    # The builds of one backbone share their extracted features.
    with tempfile.TemporaryDirectory() as folder, mock.patch.object(Extractor, "clear"):
        root = Path(folder)
        zipfile.ZipFile(data_folder() / "mirflickr_photos.zip").extractall(root)
        with (root / "photos.csv").open() as file:
            rows = list(csv.DictReader(file))
        for image_model in sys.argv[1:] or ("facebook/dinov2-small", "microsoft/resnet-50"):
            measure(image_model, root, rows)
            for work in root.glob("speed*"):
                shutil.rmtree(work)


if __name__ == "__main__":
    main()
