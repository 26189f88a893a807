"""a2lh duplicates and a2lh search."""

import itertools
from argparse import Namespace
from pathlib import Path

import numpy as np

from a2lh._base.errors import warn
from a2lh._base.types import Array
from a2lh._cli import data
from a2lh._cli.indexing import items_in_file, saved_kind
from a2lh._cli.output import guard_output, print_facts, print_json, print_table, remark
from a2lh._datasets.code_files import read_codes, split_variable
from a2lh._datasets.hash_files import are_hashes, parse_hashes
from a2lh._datasets.pipes import is_stream
from a2lh._datasets.writing import check_suffix, write_table
from a2lh._encoder.encoder import Encoder
from a2lh._index.index import HammingIndex, require_length, snapshot_of
from a2lh._index.named import add_items, has_names, titles_of
from a2lh._index.partitions import check_recall


def duplicates(arguments: Namespace) -> None:
    path = split_variable(arguments.source)[0]
    guard_output(arguments.output, [path])
    if arguments.output:
        check_suffix(arguments.output)
    if saved_kind(path):
        index = HammingIndex.load(path, mmap=True, verify=True)
    else:
        items = items_in_file(arguments, None)
        index = HammingIndex(items.n_bits)
        add_items(index, items)
    if arguments.groups:
        groups = index.groups(arguments.radius, n_threads=arguments.threads)
        sizes = [*map(len, groups)]
        members = titles_of(index, np.concatenate([index.ids[:0], *groups]))
        columns = {"group": np.repeat(np.arange(len(groups)) + 1, sizes), "item": members}
    else:
        left, right, distances = index.pairs(arguments.radius, n_threads=arguments.threads)
        columns = {
            "left": titles_of(index, left),
            "right": titles_of(index, right),
            "distance": distances,
        }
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
        guard_output(arguments.output, [arguments.index, arguments.model, *_query_files(arguments)])
        check_suffix(arguments.output)
    if arguments.weighted and (arguments.radius is not None or not arguments.model):
        raise ValueError("--weighted needs --model, and does not go with --radius")
    if arguments.recall is not None and arguments.radius is not None:
        raise ValueError("--recall does not go with --radius: a search by radius is always exact")
    recall = check_recall(arguments.recall)
    index = HammingIndex.load(arguments.index, mmap=True, verify=True)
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
        offsets, distances, ids = (
            np.arange(len(queries) + 1) * ids.shape[1],
            found.ravel(),
            ids.ravel(),
        )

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
    encoder, threads = Encoder.load(arguments.model), arguments.threads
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
