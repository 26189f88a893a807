"""The figures of photo search:  python -m bench.photos [IMAGE_MODEL ...]"""

import contextlib
import csv
import sys
import tempfile
import time
import zipfile
from pathlib import Path
from unittest import mock

import numpy as np

from a2lh._tools.extractors.backbone import BATCH, Backbone, Extractor
from a2lh.photos import PhotoCollection
from bench.common import below, data_folder, print_table

DEFAULT_MODEL = "facebook/dinov2-small"
TEXT_MODELS = ("tfidf", "sentence-transformers/all-MiniLM-L6-v2")
# With DINOv2, in the order of the table's first four columns.
FLOORS = dict(zip(TEXT_MODELS, [(0.93, 0.83, 0.915, 0.735), (0.91, 0.88, 0.9, 0.84)], strict=True))
# Each query, with the label that a hit must carry. The queries and their labels are model-labelled.
# The defaults were chosen with these in view.
QUERIES = {
    "dog puppy": "dog", "dog": "dog", "cat": "animals", "bird": "bird", "car": "car",
    "flower": "flower", "rose": "flower", "food": "food", "chocolate cake": "food",
    "sunset": "sunset", "night": "night", "city lights": "night", "clouds": "clouds",
    "blue sky": "sky", "beach ocean": "sea", "lake": "lake", "river": "river", "water": "water",
    "forest": "tree", "portrait": "portrait", "woman": "female", "man": "male", "baby": "baby",
    "people": "people", "building": "structures", "train": "transport",
}  # fmt: skip
# These played no part in any choice. Keep it so.
FRESH_QUERIES = {
    "kitten": "animals", "horse": "animals", "seagull": "bird", "old car": "car",
    "tulip": "flower", "pink blossom": "flower", "breakfast": "food", "fruit": "food",
    "sunrise": "sunset", "moon": "night", "storm clouds": "clouds", "waves": "sea",
    "reflection": "water", "autumn trees": "tree", "leaf": "plant_life", "girl": "female",
    "boy": "male", "smile": "people", "bridge": "structures", "church": "structures",
    "airplane": "transport", "bicycle": "transport", "kitchen": "indoor", "face": "portrait",
}  # fmt: skip


def write_table(path, rows):
    with path.open("w", newline="") as file:
        writer = csv.DictWriter(file, ["image", "text", "labels"])
        writer.writeheader()
        writer.writerows(rows)
    return path


def precisions(collection, truth, queries):
    """A query that is refused, because none of its words is known, scores 0."""
    scores = dict.fromkeys(queries, 0.0)
    for query, label in queries.items():
        with contextlib.suppress(ValueError):
            hits = collection.search(query)
            scores[query] = np.mean([label in truth[hit.image.name] for hit in hits])
    return scores


def precision_by_example(collection, truth, photos):
    """The share of the first ten hits that have a label in common with the query."""
    return np.mean([
        bool(truth[hit.image.name] & truth[photo.name])
        for photo in photos
        for hit in collection.search(image=photo)
    ])  # fmt: skip


def extraction_speed(image_model, paths, work):
    """Photos a second, for the bare forward pass and for the extraction, in turns."""
    backbone = Backbone.named(image_model, work)
    torch, bare, whole = backbone._network.torch, [], []
    batch = torch.randn(BATCH, *backbone.preprocessing.pixels(paths[0]).shape)
    for turn in range(5):
        started = time.perf_counter()
        with torch.inference_mode():
            for _ in range(len(paths) // BATCH):
                backbone._model(pixel_values=batch)
        bare.append(time.perf_counter() - started)
        Extractor(lambda: backbone, work / f"speed{turn}").extract(paths, lambda _: None)
        whole.append(time.perf_counter() - started - bare[-1])
    return len(paths) / min(bare), len(paths) / min(whole)


def measure(image_model, root, rows):
    truth = {Path(row["image"]).name: {*row["labels"].split("|")} for row in rows}
    bare, whole = extraction_speed(image_model, [root / row["image"] for row in rows[:64]], root)
    print(f"{image_model}: {whole:.1f} photos a second, {whole / bare:.0%} of the bare pass\n")
    half = write_table(root / "half.csv", rows[::2])
    rest = write_table(root / "rest.csv", [{"image": row["image"]} for row in rows[1::2]])
    table = []
    for text_model in TEXT_MODELS:
        options = {"image_model": image_model, "text_model": text_model, "overwrite": True}
        cells, weak = [], []
        collection = PhotoCollection.build(root / "photos.csv", root / "c", **options)
        for queries in (QUERIES, FRESH_QUERIES):
            scores = precisions(collection, truth, queries)
            cells.append(np.mean([*scores.values()]))
            weak += [f"{query} {score:.1f}" for query, score in scores.items() if score < 0.8]
        collection = PhotoCollection.build(half, root / "c", **options)
        examples = [root / row["image"] for row in rows[1:200:2]]
        by_example = precision_by_example(collection, truth, examples)
        collection.add(rest)
        for queries in (QUERIES, FRESH_QUERIES):
            cells.append(np.mean([*precisions(collection, truth, queries).values()]))
        if image_model == DEFAULT_MODEL:
            yield from below([text_model] * len(cells), cells, FLOORS[text_model])
        table.append([text_model, *(f"{c:.3f}" for c in (*cells, by_example)), ", ".join(weak)])
    header = ["all labelled", "fresh", "half added bare", "fresh", "by example", "below 0.8"]
    print_table(["text", *header], table)


def main():
    # The builds of one backbone share their extracted features.
    with tempfile.TemporaryDirectory() as folder, mock.patch.object(Extractor, "clear"):
        root = Path(folder)
        zipfile.ZipFile(data_folder() / "mirflickr_photos.zip").extractall(root)
        with (root / "photos.csv").open() as file:
            rows = list(csv.DictReader(file))
        models = sys.argv[1:] or [DEFAULT_MODEL]
        return "\n".join([miss for model in models for miss in measure(model, root, rows)]) or None


if __name__ == "__main__":
    sys.exit(main())
