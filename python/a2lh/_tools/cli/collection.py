"""a2lh collection."""

import math
import re
from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np

from a2lh._tools.cli.output import guard_output, print_facts, print_json, print_table, remark
from a2lh._tools.collection import COLLECTION_FILE
from a2lh._tools.collection.collection import Collection, as_hits
from a2lh._tools.collection.output import Card, write_groups, write_sheet
from a2lh._tools.collection.searching.search import Hit

_CONDITION = re.compile(r"(.+?)(>=|<=|==|!=|=|>|<)(.*)", re.DOTALL)
_WIDEST_CELL = 70
_MOST_COLUMNS = 8
_MOST_CARDS = 2000  # On one page. A browser is slow with more thumbnails.


def build(arguments: Namespace) -> None:
    names = "id text image vectors labels text_model image_model overwrite encoding image_root"
    given = {name: value for name in names.split() if (value := getattr(arguments, name, None))}
    collection = Collection.build(
        getattr(arguments, "table", []),
        arguments.output,
        n_bits=arguments.bits,
        random_state=arguments.seed,
        types=_types(getattr(arguments, "type", [])),
        **given,
    )
    _report(collection, collection.describe(), arguments.json)


def add(arguments: Namespace) -> None:
    collection = Collection.open(arguments.collection)
    before = len(collection)
    n_written = collection.upsert(
        arguments.table,
        learn=arguments.learn or None,
        types=_types(arguments.type),
        encoding=arguments.encoding,
        image_root=arguments.image_root,
    )
    n_added = len(collection) - before
    facts = {"added": n_added, "replaced": n_written - n_added, "records": before + n_added}
    _report(collection, facts, arguments.json)


def update(arguments: Namespace) -> None:
    collection = Collection.open(arguments.collection)
    n_written = collection.update(
        arguments.table,
        types=_types(arguments.type),
        encoding=arguments.encoding,
        image_root=arguments.image_root,
    )
    _report(collection, {"updated": n_written, "records": len(collection)}, arguments.json)


def rebuild(arguments: Namespace) -> None:
    collection = Collection.open(arguments.collection)
    collection.rebuild()
    _report(collection, collection.describe(), arguments.json)


def remove(arguments: Namespace) -> None:
    collection = Collection.open(arguments.collection)
    facts = {"removed": collection.remove(arguments.ids), "records": len(collection)}
    print_facts(facts, arguments.json)


def search(arguments: Namespace) -> None:
    guard_page(arguments)
    text = " ".join(filter(None, [*arguments.words, arguments.text])) or None
    query = {"text": text, "image": arguments.image, "vector": _vector(arguments.vector)}
    collection = Collection.open(arguments.collection)
    options: dict[str, Any] = {"k": arguments.k, "where": _where(arguments.where, collection)}
    if arguments.similar is None:
        hits = collection.search(**query, **options)
    elif any(part is not None for part in query.values()):
        raise ValueError("--similar takes the place of a query, so give only one of them")
    else:
        hits = collection.similar(arguments.similar, **options)

    roles = collection.describe()["columns"]
    if arguments.html:
        title = f"Hits for “{text}”" if text else "Similar records"
        cards = [_card(hit, roles, f"score {hit.score:.3f}") for hit in hits]
        write_sheet(arguments.html, title, arguments.image, cards)
    if arguments.json:
        print_json([{"id": hit.id, "score": hit.score, "record": hit.record} for hit in hits])
    elif hits:
        columns = _columns([hit.record for hit in hits], roles)
        rows = [[f"{hit.score:.3f}", hit.id, *_cells(hit.record, columns)] for hit in hits]
        print_table(["score", "id", *columns], rows)
    else:
        remark("no record matches")


def select(arguments: Namespace) -> None:
    collection = Collection.open(arguments.collection)
    ids = collection.select(_where(arguments.where, collection))
    if arguments.json:
        print_json(ids)
    elif ids:
        print_table([], [[id] for id in ids])
    else:
        remark("no record matches")


def duplicates(arguments: Namespace) -> None:
    collection = Collection.open(arguments.collection)
    if arguments.pairs:
        _print_pairs(collection.duplicate_pairs(arguments.threshold), arguments.json)
        return
    guard_page(arguments)
    groups = collection.duplicates(arguments.threshold)
    if arguments.html:
        _write_groups(arguments, collection, groups)
    if arguments.json:
        print_json(groups)
    elif groups:
        members = [(n, id, collection[id]) for n, ids in enumerate(groups, start=1) for id in ids]
        columns = _columns([record for *_, record in members], collection.describe()["columns"])
        rows = [[n, id, *_cells(record, columns)] for n, id, record in members]
        print_table(["group", "id", *columns], rows)
    else:
        remark("there are no duplicates")


def _print_pairs(pairs: list[tuple[Any, Any, float]], as_json: bool) -> None:
    titles = ("left", "right", "similarity")
    if as_json:
        print_json([dict(zip(titles, pair, strict=True)) for pair in pairs])
    elif pairs:
        # Rounding down leaves 1.000 to equal content.
        print_table(titles, [(a, b, f"{math.floor(1000 * s) / 1000:.3f}") for a, b, s in pairs])
    else:
        remark("there are no duplicates")


def _write_groups(arguments: Namespace, collection: Collection, groups: list[list[Any]]) -> None:
    roles = collection.describe()["columns"]
    sizes = np.cumsum([*map(len, groups)])
    shown = groups[: max(int(np.searchsorted(sizes, _MOST_CARDS, side="right")), 1)]
    cards = [[_card(hit, roles, "") for hit in as_hits(collection, ids)] for ids in shown]
    title = f"Duplicates in {collection.folder.name}, at a similarity of {arguments.threshold:g}"
    write_groups(arguments.html, title, cards, len(groups) - len(shown))


def export(arguments: Namespace) -> None:
    guard_output(arguments.output, [arguments.collection / COLLECTION_FILE])
    collection = Collection.open(arguments.collection)
    collection.export(arguments.output)
    facts = {name: collection.describe()[name] for name in ("records", "bits")}
    print_facts({"output": str(arguments.output), **facts}, arguments.json)


def guard_page(arguments: Namespace) -> None:
    inputs = [getattr(arguments, "image", None), arguments.collection / COLLECTION_FILE]
    guard_output(arguments.html, inputs, [".html", ".htm"])


def _report(collection: Collection, facts: dict[str, Any], as_json: bool) -> None:
    unreadable = [{"image": str(path), "reason": reason} for path, reason in collection.skipped]
    shown = {name: value for name, value in facts.items() if as_json or value not in (None, [])}
    print_facts(shown | ({"unreadable": unreadable} if as_json else {}), as_json)


def _types(statements: list[str]) -> dict[str, str]:
    for statement in statements:
        if "=" not in statement:
            raise ValueError(f"--type looks like added=day-first, not {statement!r}")
    return dict(statement.rsplit("=", 1) for statement in statements)


def _where(conditions: list[str], collection: Collection) -> dict[str, Any]:
    """Several values for one column are alternatives, and several bounds make one range."""
    where: dict[str, Any] = {}
    for condition in conditions:
        match = _CONDITION.fullmatch(condition)
        if match is None:
            raise ValueError(f"a condition looks like gender=Men or year>=2012, not {condition!r}")
        column, sign, value = (part.strip() for part in match.groups())
        column = next((name for name in where if name.casefold() == column.casefold()), column)
        is_value = sign in ("=", "==")
        own = where.setdefault(column, [] if is_value else {})
        if isinstance(own, list) != is_value:
            raise ValueError(f"give values or a range for {column!r}, and not both")
        if is_value:
            own += _alternatives(value, column, collection)
        elif sign == "!=":
            own[sign] = own.get(sign, []) + _alternatives(value, column, collection)
        elif own.setdefault(sign, value) != value:
            raise ValueError(f"{column!r} has two bounds with {sign}; give one")
    return where


def _alternatives(value: str, column: str, collection: Collection) -> list[str]:
    """The values that bars part. In a column of text, a cell may also be the whole."""
    if "|" not in value:
        return [value]
    types = {name.casefold(): kind for name, kind in collection.describe()["types"].items()}
    is_text = types.get(column.casefold()) in ("text", "list of text")
    return [value, *value.split("|")] if is_text else value.split("|")


def _vector(given: str | None) -> Any:
    if given is not None and given.endswith(".npy"):
        return np.load(Path(given), allow_pickle=False)
    return given


def _columns(records: list[dict[str, Any]], roles: dict[str, Any]) -> list[str]:
    """The columns that were searched come first."""
    names = [*roles.get("text", ()), *roles.get("labels", ()), *(n for r in records for n in r)]
    return [name for name in dict.fromkeys(names) if name != roles.get("id")][:_MOST_COLUMNS]


def _cells(record: dict[str, Any], columns: list[str]) -> list[str]:
    values = (record.get(column) for column in columns)
    texts = (
        "|".join(map(str, v)) if isinstance(v, list) else "" if v is None else str(v)
        for v in values
    )
    return [t if len(t) <= _WIDEST_CELL else t[: _WIDEST_CELL - 3] + "..." for t in texts]


def _card(hit: Hit, roles: dict[str, Any], score: str) -> Card:
    texts = roles.get("text", [])
    others = [c for c in _columns([hit.record], roles) if c not in (*texts, roles.get("image"))]
    cells = zip(others, _cells(hit.record, others), strict=True)
    caption = " ".join(str(hit.record[c]) for c in texts if hit.record.get(c) is not None)
    # Without text, the id is the caption.
    facts = ", ".join(filter(None, [caption and f"id {hit.id}", score]))
    details = [facts, *(f"{column}: {value}" for column, value in cells if value)]
    return Card(hit.image, caption or str(hit.id), [*filter(None, details)])
