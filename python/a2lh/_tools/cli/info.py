"""a2lh info."""

from argparse import Namespace
from pathlib import Path
from typing import Any

from scipy import sparse

from a2lh import Encoder
from a2lh._base.for_tools import container, stamp_of
from a2lh._index.for_tools import is_folder_of_an_index
from a2lh._tools.cli import data
from a2lh._tools.cli.indexes import checked_index
from a2lh._tools.cli.output import print_facts
from a2lh._tools.cluster import shards
from a2lh._tools.collection import COLLECTION_FILE
from a2lh._tools.datasets.dataset import Dataset
from a2lh._tools.datasets.readers import is_stream


def run(arguments: Namespace) -> None:
    path, *others = data.paths_of(arguments)
    inside = [
        path / name for name in (COLLECTION_FILE, shards.MANIFEST_FILE) if (path / name).exists()
    ]
    file = inside[0] if inside else path
    kind = None if others or is_stream(file) or file.is_dir() else container.kind_of(file)
    if not others and is_folder_of_an_index(file):
        kind = "index"
    facts = _saved(kind, file) if kind else _dataset(data.read(arguments))
    if not arguments.json:
        facts.pop("roles", None)  # The variables' lines say the same in words.
    print_facts({"kind": kind or "data set", **facts}, arguments.json)


def _saved(kind: str, path: Path) -> dict[str, Any]:
    files = path.iterdir() if path.is_dir() else [path]
    facts: dict[str, Any] = {"bytes": sum(stamp[2] for stamp in map(stamp_of, files) if stamp)}
    if kind == "index":
        index = checked_index(path)
        return facts | {
            "items": len(index),
            "bits": index.n_bits,
            "next_id": index.next_id,
            "tables": index.has_tables,
            "partitions": index.has_partitions,
            "space_id": index.space_id,
            "revision": index.revision or None,
        }
    if kind == "collection":
        from a2lh._tools.collection.collection import Collection
        from a2lh._tools.photos import PhotoCollection, describe_photos, is_of_photos

        if path.name != COLLECTION_FILE:
            raise ValueError(
                f"{path} is a collection's file; to be opened, it must be named {COLLECTION_FILE}"
            )
        with Collection.open(path.parent) as collection:
            if is_of_photos(collection):
                facts |= describe_photos(PhotoCollection(collection))
            return facts | collection.describe()
    if kind == "encoder":
        encoder = Encoder.load(path)
        return facts | {
            "bits": encoder.n_bits,
            "modalities": encoder.modalities,
            "space_id": encoder.space_id,
            "revision": encoder.revision,
        }
    if kind == "model":
        from a2lh import A2LH
        from a2lh._tools.cli.models import describe

        model = A2LH.load(path)
        return facts | describe(model) | {"parameters": model.get_params()}
    saved = shards.Manifest.load(path.parent if path.name == shards.MANIFEST_FILE else path)
    sizes = [len(e.open(path.parent, saved.n_bits, mmap=True, verify=True)) for e in saved.shards]
    return {"items": sum(sizes), "bits": saved.n_bits, "shards": len(sizes)}


def _dataset(dataset: Dataset) -> dict[str, Any]:
    return {
        "items": len(dataset),
        "modalities": {
            name: {
                "features": m.shape[1],
                "type": ("sparse " if sparse.issparse(m) else "") + m.dtype.name,
            }
            for name, m in dataset.features.items()
        },
        "classes": None if dataset.classes is None else dataset.classes.tolist(),
        "splits": {name: len(rows) for name, rows in dataset.splits.items()} or None,
        "variables": dataset.notes,
        "roles": {name: found.role.value for name, found in dataset.findings.items()},
    }
