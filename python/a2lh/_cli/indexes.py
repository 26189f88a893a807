"""a2lh index, a2lh duplicates and a2lh search."""

import itertools
from argparse import Namespace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from a2lh._base import container
from a2lh._base.types import Array, Codes, Ids
from a2lh._cli import data
from a2lh._cli.output import guard_output, print_facts, print_json, print_table, remark
from a2lh._datasets.code_files import read_codes, read_ids, split_variable
from a2lh._datasets.formats.tables import TableOptions
from a2lh._datasets.writing import check_suffix, write_table
from a2lh._encoder.encoder import Encoder
from a2lh._index.index import HammingIndex, add_named, names_of, require_length, snapshot_of


def build(arguments: Namespace) -> None:
    inputs = [split_variable(source)[0] for source in (arguments.source, arguments.ids) if source]
    guard_output(arguments.output, [*inputs, arguments.add_to, *data.paths_of(arguments)])
    start = HammingIndex.load(arguments.add_to) if arguments.add_to else None
    items = _items(arguments, None if start is None else start.n_bits)
    if arguments.ids:
        options = TableOptions() if arguments.data else data.table_options(arguments)
        items = items._replace(ids=read_ids(arguments.ids, options))
    index = HammingIndex(items.n_bits) if start is None else start
    require_length(index, items.n_bits)
    add_named(index, items.codes, items.ids, items.names, items.space_id)
    if arguments.tables:
        index.build_tables(n_threads=arguments.threads)
    index.save(arguments.output)
    print_facts(
        {"index": arguments.output, "items": len(index), "bits": index.n_bits}, arguments.json
    )


class _Items(NamedTuple):
    codes: Codes
    n_bits: int
    ids: Array | None
    names: Array | None
    space_id: str | None = None


def _items(arguments: Namespace, known_bits: int | None) -> _Items:
    path = split_variable(arguments.source)[0]
    if not _is_saved(path):
        if arguments.data:
            raise ValueError(f"{path} is not a model, so it cannot encode {arguments.data[0]}")
        return _codes_in(arguments.source, arguments, known_bits)
    encoder = Encoder.load(path)
    if arguments.bits not in (None, encoder.n_bits):
        remark(f"not using --bits: the model's codes have {encoder.n_bits}")
    if not arguments.data:
        from a2lh._training.estimator import A2LH, fitted_model

        fitted = fitted_model(A2LH.load(path))
        return _Items(fitted.codes, encoder.n_bits, fitted.ids, fitted.names, encoder.space_id)
    chosen = data.select_for(encoder, arguments, ("database", "train"))
    ids, names = data.numbers_and_names(chosen.own_ids, None if arguments.add_to else chosen.rows)
    codes = encoder.encode(
        chosen.X, chosen.labels, present=chosen.present, n_threads=arguments.threads
    )
    return _Items(codes, encoder.n_bits, ids, names, encoder.space_id)


def _is_saved(path: Path) -> bool:
    return not path.is_dir() and container.kind_of(path) is not None


def _codes_in(source: str, arguments: Namespace, known_bits: int | None) -> _Items:
    options, n_bits = data.table_options(arguments), arguments.bits or known_bits
    file = read_codes(source, options, arguments.form, n_bits, arguments.items)
    return _Items(file.codes, file.n_bits, *data.numbers_and_names(file.ids, None))


def duplicates(arguments: Namespace) -> None:
    path = split_variable(arguments.source)[0]
    guard_output(arguments.output, [path])
    if arguments.output:
        check_suffix(arguments.output)
    if _is_saved(path):
        index = HammingIndex.load(path, mmap=True, verify=True)
    else:
        items = _codes_in(arguments.source, arguments, None)
        index = HammingIndex(items.n_bits)
        add_named(index, items.codes, items.ids, items.names, None)

    def titles(ids: Ids) -> Array:
        return ids if (names := names_of(index, ids)) is None else names

    if arguments.groups:
        groups = index.groups(arguments.radius, n_threads=arguments.threads)
        sizes = [*map(len, groups)]
        members = titles(np.concatenate([index.ids[:0], *groups]))
        columns = {"group": np.repeat(np.arange(len(groups)) + 1, sizes), "item": members}
    else:
        left, right, distances = index.pairs(arguments.radius, n_threads=arguments.threads)
        columns = {"left": titles(left), "right": titles(right), "distance": distances}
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
    files = data.paths_of(arguments) if arguments.model else [split_variable(arguments.data[0])[0]]
    guard_output(arguments.output, [arguments.index, arguments.model, *files])
    if arguments.output:
        check_suffix(arguments.output)
    if arguments.weighted and (arguments.radius is not None or not arguments.model):
        raise ValueError("--weighted needs --model, and does not go with --radius")
    index = HammingIndex.load(arguments.index, mmap=True, verify=True)
    queries, names = _queries(arguments, index)
    distances: Array
    if arguments.radius is not None:
        offsets, distances, ids = index.range_search(
            queries, arguments.radius, n_threads=arguments.threads
        )
    else:
        nearest = index.search_weighted if arguments.weighted else index.search
        found, ids = nearest(queries, arguments.k, n_threads=arguments.threads)
        offsets, distances, ids = (
            np.arange(len(queries) + 1) * ids.shape[1],
            found.ravel(),
            ids.ravel(),
        )

    counts = np.diff(offsets)
    ranks = np.arange(len(ids)) - np.repeat(offsets[:-1], counts) + 1
    columns = {"query": np.repeat(names, counts), "rank": ranks, "id": ids, "distance": distances}
    lists = {"ids": ids, "distances": distances}
    if (hit_names := names_of(index, ids)) is not None:
        columns["name"] = lists["names"] = hit_names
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


def _queries(arguments: Namespace, index: HammingIndex) -> tuple[Array, Array]:
    """Codes, or real values for a weighted search; and what to call each query."""
    if not arguments.model:
        if len(arguments.data) > 1:
            raise ValueError("give one file of codes, or --model to encode data files")
        options = data.table_options(arguments)
        file = read_codes(arguments.data[0], options, arguments.form, index.n_bits, arguments.items)
        require_length(index, file.n_bits)
        return file.codes, np.arange(len(file.codes)) if file.ids is None else file.ids
    encoder, threads = Encoder.load(arguments.model), arguments.threads
    require_length(index, encoder.n_bits)
    snapshot_of(index).in_space(encoder.space_id)
    chosen = data.select_for(encoder, arguments, ("query",))
    if not arguments.weighted:
        return encoder.encode(
            chosen.X, chosen.labels, present=chosen.present, n_threads=threads
        ), chosen.names
    padding = ((0, 0), (0, index.n_bits - encoder.n_bits))
    return np.pad(
        encoder.project(chosen.X, chosen.labels, present=chosen.present, n_threads=threads), padding
    ), chosen.names
