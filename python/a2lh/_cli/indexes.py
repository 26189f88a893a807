"""a2lh index, and a2lh search."""

import itertools
from argparse import Namespace
from dataclasses import replace

import numpy as np

import a2lh
from a2lh._base import container
from a2lh._base.types import Array, Codes
from a2lh._cli import data
from a2lh._cli.output import guard_output, print_facts, print_json, print_table, remark
from a2lh._codes import words_for
from a2lh._files.code_files import read_codes, split_variable
from a2lh._files.readers import read_variables
from a2lh._files.tables import TableOptions
from a2lh._files.writing import check_suffix, write_table
from a2lh._index.index import HammingIndex


def build(arguments: Namespace) -> None:
    inputs = [split_variable(source)[0] for source in (arguments.source, arguments.ids) if source]
    guard_output(arguments.output, [*inputs, arguments.add_to, *data.paths_of(arguments)])
    start = HammingIndex.load(arguments.add_to) if arguments.add_to else None
    codes, n_bits, ids = _items(arguments, None if start is None else start.n_bits)
    if arguments.ids:
        ids = _read_ids(
            arguments.ids, TableOptions() if arguments.data else data.table_options(arguments)
        )
    index = HammingIndex(n_bits) if start is None else start
    _require_same_length(index, n_bits)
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
    model = a2lh.A2LH.load(path).set_params(n_threads=arguments.threads)
    if arguments.bits not in (None, model.n_bits):
        remark(f"not using --bits: the model's codes have {model.n_bits}")
    if not arguments.data:
        return model.codes_, model.n_bits, model._fitted.ids
    chosen = data.select_for(model, arguments, ("database", "train"))
    ids = data.integer_ids(chosen.own_ids, None) if arguments.add_to else chosen.numbers
    return model.encode(chosen.X, chosen.labels), model.n_bits, ids


def _read_ids(source: str, options: TableOptions) -> Array:
    path, name = split_variable(source)
    variables = read_variables(path, replace(options, id_column=False))
    found = [v for v in variables if v.is_numeric and name in (None, v.name)]
    if len(found) != 1 or np.prod(found[0].shape) != max(found[0].shape):
        raise ValueError(f"{path} must hold one vector of ids; FILE:VARIABLE picks one")
    ids = found[0].vector()
    if ids.dtype.kind == "f" and not ((ids == np.round(ids)) & (abs(ids) < 2**53)).all():
        raise ValueError(f"the ids in {path} must be whole numbers, below 2**53 unless in .npy")
    return ids.astype(np.int64) if ids.dtype.kind == "f" else ids


def _require_same_length(index: HammingIndex, n_bits: int) -> None:
    """A file of packed codes does not tell their length, so an index of them may be longer."""
    padded = index.n_bits == 64 * words_for(n_bits) and not any(
        blocks[:, n_bits:].any() for blocks in index._snapshot.planes.used_blocks()
    )
    if index.n_bits != n_bits and not padded:
        raise ValueError(f"the index has codes of {index.n_bits} bits, but these have {n_bits}")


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
        _require_same_length(index, file.n_bits)
        return file.codes, np.arange(len(file.codes)) if file.ids is None else file.ids
    model = a2lh.A2LH.load(arguments.model).set_params(n_threads=arguments.threads)
    _require_same_length(index, model.n_bits)
    chosen = data.select_for(model, arguments, ("query",))
    if not arguments.weighted:
        return model.encode(chosen.X, chosen.labels), chosen.names
    padding = ((0, 0), (0, index.n_bits - model.n_bits))
    return np.pad(model.project(chosen.X, chosen.labels), padding), chosen.names
