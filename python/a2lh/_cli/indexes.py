"""a2lh index, and a2lh search."""

import itertools
from argparse import Namespace

import numpy as np

from a2lh._base import container
from a2lh._base.types import Array, Codes
from a2lh._cli import data
from a2lh._cli.output import guard_output, print_facts, print_json, print_table, remark
from a2lh._datasets.code_files import read_codes, read_ids, split_variable
from a2lh._datasets.formats.tables import TableOptions
from a2lh._datasets.writing import check_suffix, write_table
from a2lh._encoder.encoder import Encoder
from a2lh._index.index import HammingIndex, require_length


def build(arguments: Namespace) -> None:
    inputs = [split_variable(source)[0] for source in (arguments.source, arguments.ids) if source]
    guard_output(arguments.output, [*inputs, arguments.add_to, *data.paths_of(arguments)])
    start = HammingIndex.load(arguments.add_to) if arguments.add_to else None
    codes, n_bits, ids = _items(arguments, None if start is None else start.n_bits)
    if arguments.ids:
        ids = read_ids(
            arguments.ids, TableOptions() if arguments.data else data.table_options(arguments)
        )
    index = HammingIndex(n_bits) if start is None else start
    require_length(index, n_bits)
    index.add(codes, ids)
    index.save(arguments.output)
    print_facts(
        {"index": arguments.output, "items": len(index), "bits": index.n_bits}, arguments.json
    )


def _items(arguments: Namespace, known_bits: int | None) -> tuple[Codes, int, Array | None]:
    path = split_variable(arguments.source)[0]
    if container.kind_of(path) is None:
        if arguments.data:
            raise ValueError(f"{path} is not a model, so it cannot encode {arguments.data[0]}")
        file = read_codes(
            arguments.source,
            data.table_options(arguments),
            arguments.form,
            arguments.bits or known_bits,
            arguments.items,
        )
        return file.codes, file.n_bits, data.integer_ids(file.ids, None)
    encoder = Encoder.load(path)
    if arguments.bits not in (None, encoder.n_bits):
        remark(f"not using --bits: the model's codes have {encoder.n_bits}")
    if not arguments.data:
        from a2lh._training.estimator import A2LH, fitted_model

        fitted = fitted_model(A2LH.load(path))
        return fitted.codes, encoder.n_bits, fitted.ids
    chosen = data.select_for(encoder, arguments, ("database", "train"))
    ids = data.integer_ids(chosen.own_ids, None if arguments.add_to else chosen.rows)
    return (
        encoder.encode(
            chosen.X, chosen.labels, present=chosen.present, n_threads=arguments.threads
        ),
        encoder.n_bits,
        ids,
    )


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
    if arguments.output:
        write_table(arguments.output, columns)
        print_facts(
            {"results": arguments.output, "queries": len(names), "hits": len(ids)}, arguments.json
        )
    elif arguments.json:
        spans = zip(names, itertools.pairwise(offsets), strict=True)
        print_json(
            [{"query": q, "ids": ids[a:b], "distances": distances[a:b]} for q, (a, b) in spans]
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
    chosen = data.select_for(encoder, arguments, ("query",))
    if not arguments.weighted:
        return encoder.encode(
            chosen.X, chosen.labels, present=chosen.present, n_threads=threads
        ), chosen.names
    padding = ((0, 0), (0, index.n_bits - encoder.n_bits))
    return np.pad(
        encoder.project(chosen.X, chosen.labels, present=chosen.present, n_threads=threads), padding
    ), chosen.names
