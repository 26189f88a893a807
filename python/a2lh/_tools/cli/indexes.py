"""a2lh index, search and duplicates."""

import contextlib
import itertools
from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np

from a2lh import Encoder, HammingIndex
from a2lh._base.for_tools import Array, Codes, container, locked, warn, working
from a2lh._index.for_tools import (
    check_recall,
    index_over,
    is_folder_of_an_index,
    require_length,
    snapshot_of,
    verified_snapshot_of,
)
from a2lh._tools.cli import data
from a2lh._tools.cli.output import guard_output, print_facts, print_json, print_table, remark
from a2lh._tools.datasets.code_files import read_codes, read_ids, split_variable
from a2lh._tools.datasets.formats.tables import TableOptions
from a2lh._tools.datasets.hash_lists import are_hashes, parse_hashes
from a2lh._tools.datasets.readers import STANDARD_INPUT, is_stream
from a2lh._tools.datasets.writing import TABLE_SUFFIXES, write_table
from a2lh._tools.named import Items, change_items, has_names, share_their_names, titles_of


def build_or_change(arguments: Namespace) -> None:
    source = split_variable(arguments.source)[0]
    is_index = _saved_kind(source) == "index"
    if is_index and (arguments.add_to or arguments.data or arguments.ids):
        raise ValueError(
            f"{source} is an index, but only codes can be added: give FILE --add-to INDEX"
        )
    start = source if is_index else arguments.add_to
    output = arguments.output or start
    if output is None:
        raise ValueError("say where to write the index with -o, or add to one with --add-to")
    if arguments.remove and start is None:
        raise ValueError("--remove needs an index, as the source or with --add-to")
    if arguments.queries and not arguments.partitions:
        raise ValueError("--queries is the sample for --partitions, so give that too")
    others = [None if is_index else arguments.source, arguments.ids, arguments.queries]
    inputs = [split_variable(other)[0] for other in others if other]
    if inputs.count(Path(STANDARD_INPUT)) > 1:
        raise ValueError("standard input is named twice, but can be read only once")
    is_in_a_folder = start is not None and output.is_dir() and output.samefile(start)
    if is_folder_of_an_index(output) and not is_in_a_folder:
        raise ValueError(f"{output} holds an index; to add to it, give FILE --add-to {output}")
    if not is_in_a_folder:
        guard_output(output, [*inputs, *data.paths_of(arguments)])

    # The input is read before the lock is taken, since a pipe may take any time to fill.
    known_bits = None if start is None else _length_in(start)
    items = None if is_index else _items(arguments, known_bits)
    if is_in_a_folder:
        with HammingIndex.open(output) as index:
            facts = _change(arguments, index, items, is_new=False)
    else:
        # Two commands that change one file at once must not lose each other's items.
        with contextlib.nullcontext() if start is None else locked(output.resolve().parent):
            index = _copy_of(start, items)
            facts = _change(arguments, index, items, is_new=start is None)
            with working("saving"):
                index.save(output)
    print_facts({"index": output, **facts}, arguments.json)


def _open(folder: Path) -> HammingIndex:
    if not is_folder_of_an_index(folder):
        raise IsADirectoryError(f"{folder} is a folder, but not one that an index lives in")
    return HammingIndex.open(folder)


def _length_in(path: Path) -> int:
    with _open(path) if path.is_dir() else HammingIndex.load(path, mmap=True) as index:
        return index.n_bits


def checked_index(path: Path) -> HammingIndex:
    """The index in a file or a folder, as it is now, with all its checksums read."""
    if not path.is_dir():
        return HammingIndex.load(path, mmap=True, verify=True)
    with _open(path) as index:
        return index_over(verified_snapshot_of(index))


def _copy_of(start: Path | None, items: Items | None) -> HammingIndex:
    if start is not None:
        return checked_index(start) if start.is_dir() else HammingIndex.load(start)
    assert items is not None
    return HammingIndex(items.n_bits)


def _change(
    arguments: Namespace, index: HammingIndex, items: Items | None, is_new: bool
) -> dict[str, int]:
    """Makes the changes, and returns what there is to say of the index."""
    sample = _sample(arguments, index)
    if items is not None:
        require_length(index, items.n_bits)
    counts = {}
    if items is not None or arguments.remove:
        n_removed, n_replaced = change_items(index, arguments.remove or (), items)
        if arguments.remove:
            counts["removed"] = n_removed
        if items is not None and not is_new:
            counts |= {"given": len(items.codes), "replaced": n_replaced}
    if arguments.optimize:
        with working("optimizing"):
            index.optimize(arguments.threads)
    if arguments.tables:
        with working("building the tables"):
            index.build_tables(n_threads=arguments.threads)
    if arguments.partitions:
        index.build_partitions(sample, n_threads=arguments.threads)
    return {"items": len(index), "bits": index.n_bits, **counts}


def _sample(arguments: Namespace, index: HammingIndex) -> Codes | None:
    """The queries to measure the recall on: the given ones, or those that the index has kept."""
    if not arguments.queries:
        partitions = snapshot_of(index).partitions
        return None if partitions is None else partitions.queries
    file = read_codes(arguments.queries, TableOptions(), arguments.form, index.n_bits, None)
    require_length(index, file.n_bits)
    return file.codes


def _items(arguments: Namespace, known_bits: int | None) -> Items:
    path = split_variable(arguments.source)[0]
    if _saved_kind(path):
        items = _encoded_items(path, arguments)
    elif arguments.data:
        raise ValueError(f"{path} is not a model, so it cannot encode {arguments.data[0]}")
    else:
        items = _items_in_file(arguments, known_bits)
    if not arguments.ids:
        return items
    options = TableOptions() if arguments.data else data.table_options(arguments)
    return items._replace(ids=read_ids(arguments.ids, options), ids_are_names=False)


def _encoded_items(model: Path, arguments: Namespace) -> Items:
    encoder = Encoder.load(model)
    if arguments.bits not in (None, encoder.n_bits):
        remark(f"not using --bits: the model's codes have {encoder.n_bits}")
    origin: dict[str, Any] = {"space_id": encoder.space_id, "revision": encoder.revision}
    if not arguments.data:
        from a2lh import A2LH
        from a2lh._training.for_tools import fitted_model

        fitted = fitted_model(A2LH.load(model))
        return Items(fitted.codes, encoder.n_bits, fitted.ids, fitted.names, **origin)
    chosen = data.select_for(encoder, arguments, ("database", "train"))
    ids, names = data.numbers_and_names(chosen.own_ids, None if arguments.add_to else chosen.rows)
    with working("encoding"):
        codes = encoder.encode(
            chosen.X, chosen.labels, present=chosen.present, n_threads=arguments.threads
        )
    return Items(
        codes, encoder.n_bits, ids, names, ids_are_names=chosen.own_ids is not None, **origin
    )


def _items_in_file(arguments: Namespace, known_bits: int | None) -> Items:
    """The codes or hashes of the command's source, with their names."""
    options = data.table_options(arguments)
    n_bits = arguments.bits or known_bits
    with working("reading the codes"):
        file = read_codes(arguments.source, options, arguments.form, n_bits, arguments.items)
    ids, names = data.numbers_and_names(file.ids, None)
    return Items(file.codes, file.n_bits, ids, names, ids_are_names=True)


def _saved_kind(path: Path) -> str | None:
    """What a file of ours holds. A pipe is not looked into, as that would use it up."""
    if is_folder_of_an_index(path):
        return "index"
    return container.kind_of(path) if path.is_file() else None


def duplicates(arguments: Namespace) -> None:
    path = split_variable(arguments.source)[0]
    guard_output(arguments.output, [path], TABLE_SUFFIXES)
    if _saved_kind(path):
        index = checked_index(path)
    else:
        items = _items_in_file(arguments, None)
        index = HammingIndex(items.n_bits)
        change_items(index, (), items)
    if arguments.groups:
        groups = index.groups(arguments.radius, n_threads=arguments.threads)
        sizes = [*map(len, groups)]
        ids = {"id": np.concatenate([index.ids[:0], *groups])}
        members = titles_of(index, ids["id"])
        columns = {"group": np.repeat(np.arange(len(groups)) + 1, sizes), "item": members}
    else:
        left, right, distances = index.pairs(arguments.radius, n_threads=arguments.threads)
        columns = {
            "left": titles_of(index, left),
            "right": titles_of(index, right),
            "distance": distances,
        }
        ids = {"left_id": left, "right_id": right}
    if share_their_names(index, np.concatenate([*ids.values()])):
        columns |= ids
    if arguments.output:
        write_table(arguments.output, columns)
        counts = {"groups": len(groups)} if arguments.groups else {"pairs": len(left)}
        print_facts({"results": arguments.output, **counts}, arguments.json)
    elif arguments.json and arguments.groups:
        print_json(np.split(members, np.cumsum(sizes))[:-1])
    else:
        rows = zip(*(column.tolist() for column in columns.values()), strict=True)
        if arguments.json:
            print_json([dict(zip(columns, row, strict=True)) for row in rows])
        else:
            print_table([*columns], rows)


def search(arguments: Namespace) -> None:
    if arguments.output:
        inputs = [arguments.index, arguments.model, *_query_files(arguments)]
        guard_output(arguments.output, inputs, TABLE_SUFFIXES)
    if arguments.weighted and (arguments.radius is not None or not arguments.model):
        raise ValueError("--weighted needs --model, and does not go with --radius")
    if arguments.recall is not None and arguments.radius is not None:
        raise ValueError("--recall does not go with --radius: a search by radius is always exact")
    recall = check_recall(arguments.recall)
    index = checked_index(arguments.index)
    if recall < 1 and not index.has_partitions:
        remark(f"the search is exact, since {arguments.index} was built without --partitions")
    queries, names = _queries(arguments, index)
    distances: Array
    if arguments.radius is not None:
        offsets, distances, ids = index.range_search(
            queries, arguments.radius, n_threads=arguments.threads
        )
    else:
        nearest = index.search_weighted if arguments.weighted else index.search
        found, ids = nearest(queries, arguments.k, recall=recall, n_threads=arguments.threads)
        offsets = np.arange(len(queries) + 1) * ids.shape[1]
        distances = found.ravel()
        ids = ids.ravel()

    counts = np.diff(offsets)
    ranks = np.arange(len(ids)) - np.repeat(offsets[:-1], counts) + 1
    columns = {"query": np.repeat(names, counts), "rank": ranks, "id": ids, "distance": distances}
    lists = {"ids": ids, "distances": distances}
    if has_names(index):
        columns["name"] = lists["names"] = titles_of(index, ids)
    if arguments.output:
        write_table(arguments.output, columns)
        print_facts(
            {"results": arguments.output, "queries": len(names), "hits": len(ids)}, arguments.json
        )
    elif arguments.json:
        spans = zip(names, itertools.pairwise(offsets), strict=True)
        print_json(
            [
                {"query": q} | {key: values[a:b] for key, values in lists.items()}
                for q, (a, b) in spans
            ]
        )
    else:
        print_table([*columns], zip(*columns.values(), strict=True))


def _query_files(arguments: Namespace) -> list[Path]:
    if arguments.model:
        return data.paths_of(arguments)
    if are_hashes(arguments.data, "hex", 1):
        return []
    return [split_variable(arguments.data[0])[0]]


def _queries(arguments: Namespace, index: HammingIndex) -> tuple[Array, Array]:
    """Codes, or real values for a weighted search; and what to call each query."""
    if not arguments.model:
        if are_hashes(arguments.data, arguments.form, index.n_bits):
            codes, n_bits = parse_hashes(arguments.data, arguments.form, index.n_bits)
            require_length(index, n_bits)
            return codes, np.array(arguments.data)
        if len(arguments.data) > 1:
            raise ValueError("give hashes, or one file of codes, or --model to encode data files")
        path = split_variable(arguments.data[0])[0]
        if not (is_stream(path) or path.exists() or path.suffix):
            raise ValueError(f"{path} is neither a file nor a hash of {index.n_bits} bits")
        options = data.table_options(arguments)
        file = read_codes(arguments.data[0], options, arguments.form, index.n_bits, arguments.items)
        require_length(index, file.n_bits)
        return file.codes, np.arange(len(file.codes)) if file.ids is None else file.ids
    encoder = Encoder.load(arguments.model)
    threads = arguments.threads
    require_length(index, encoder.n_bits)
    snapshot_of(index).in_space(encoder.space_id)
    if not encoder.revision.startswith(index.revision):
        warn(
            "the index holds classes that this model has not learned, so it will find them badly: "
            "search with the model that encoded the latest items"
        )
    chosen = data.select_for(encoder, arguments, ("query",))
    if not arguments.weighted:
        return encoder.encode(
            chosen.X, chosen.labels, present=chosen.present, n_threads=threads
        ), chosen.names
    padding = ((0, 0), (0, index.n_bits - encoder.n_bits))
    return np.pad(
        encoder.project(chosen.X, chosen.labels, present=chosen.present, n_threads=threads), padding
    ), chosen.names
