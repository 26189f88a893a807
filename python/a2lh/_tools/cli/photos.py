"""a2lh photos."""

from argparse import Namespace
from pathlib import Path

from a2lh._tools.cli.collection import guard_page
from a2lh._tools.cli.output import print_facts, print_json, print_table, remark
from a2lh._tools.photos import PhotoCollection, describe_photos, write_contact_sheet


def build(arguments: Namespace) -> None:
    models = {
        name: value for name in ("image_model", "text_model") if (value := getattr(arguments, name))
    }
    collection = PhotoCollection.build(
        arguments.table,
        arguments.output,
        n_bits=arguments.bits,
        random_state=arguments.seed,
        overwrite=arguments.overwrite,
        encoding=arguments.encoding,
        **models,
    )
    _report(collection, len(collection), arguments.json)


def add(arguments: Namespace) -> None:
    collection = PhotoCollection.load(arguments.collection)
    _report(
        collection, collection.add(arguments.source, encoding=arguments.encoding), arguments.json
    )


def _report(collection: PhotoCollection, n_added: int, as_json: bool) -> None:
    skipped = [{"image": _short(path), "reason": reason} for path, reason in collection.skipped]
    facts = {
        "collection": _short(collection.folder),
        "added": n_added,
        **describe_photos(collection),
    }
    print_facts(facts | {"skipped": skipped if as_json else len(skipped)}, as_json)
    for entry in skipped:
        remark(f"skipped {entry['image']}: {entry['reason']}")


def search(arguments: Namespace) -> None:
    guard_page(arguments)
    if arguments.text is None and arguments.image is None:
        raise ValueError("give --text, --image or both")
    collection = PhotoCollection.load(arguments.collection)
    hits = collection.search(text=arguments.text, image=arguments.image, k=arguments.k)
    if arguments.html:
        write_contact_sheet(arguments.html, hits, text=arguments.text, image=arguments.image)
    rows = [
        {
            "image": _short(hit.image),
            "text": hit.text,
            "labels": hit.labels,
            "distance": hit.distance,
        }
        for hit in hits
    ]
    if arguments.json:
        print_json(rows)
    else:
        lines = [[hit.distance, _short(hit.image), "|".join(hit.labels), hit.text] for hit in hits]
        print_table(["distance", "image", "labels", "text"], lines)


def _short(path: Path) -> str:
    return str(path.relative_to(Path.cwd()) if path.is_relative_to(Path.cwd()) else path)
