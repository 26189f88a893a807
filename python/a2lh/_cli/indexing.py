"""a2lh index."""

import contextlib
from argparse import Namespace
from pathlib import Path
from typing import Any

from a2lh._base import container
from a2lh._base.atomic import locked
from a2lh._base.progress import working
from a2lh._base.types import Codes
from a2lh._cli import data
from a2lh._cli.output import guard_output, print_facts, remark
from a2lh._datasets.code_files import read_codes, read_ids, split_variable
from a2lh._datasets.formats.tables import TableOptions
from a2lh._datasets.pipes import STANDARD_INPUT
from a2lh._encoder.encoder import Encoder
from a2lh._index.index import HammingIndex, require_length, snapshot_of
from a2lh._index.named import Items, add_items, remove_named


def run(arguments: Namespace) -> None:
    source = split_variable(arguments.source)[0]
    is_index = saved_kind(source) == "index"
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
    guard_output(output, [*inputs, *data.paths_of(arguments)])

    # The input is read before the lock is taken, since a pipe may take any time to fill.
    known_bits = None if start is None else HammingIndex.load(start, mmap=True).n_bits
    items = None if is_index else _items(arguments, known_bits)
    # Two commands that change one file at once must not lose each other's items.
    with contextlib.nullcontext() if start is None else locked(output.resolve().parent):
        facts = _write(arguments, start, items, output)
    print_facts({"index": output, **facts}, arguments.json)


def _write(
    arguments: Namespace, start: Path | None, items: Items | None, output: Path
) -> dict[str, int]:
    """Makes the changes, saves the index, and returns what there is to say of it."""
    if start is not None:
        index = HammingIndex.load(start)
    else:
        assert items is not None
        index = HammingIndex(items.n_bits)
    sample = _sample(arguments, index)
    counts = {}
    if arguments.remove:
        counts["removed"] = remove_named(index, arguments.remove)
    if items is not None:
        require_length(index, items.n_bits)
        n_replaced = add_items(index, items)
        if start is not None:
            counts |= {"given": len(items.codes), "replaced": n_replaced}
    if arguments.tables:
        with working("building the tables"):
            index.build_tables(n_threads=arguments.threads)
    if arguments.partitions:
        index.build_partitions(sample, n_threads=arguments.threads)
    with working("saving"):
        index.save(output)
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
    if saved_kind(path):
        items = _encoded_items(path, arguments)
    elif arguments.data:
        raise ValueError(f"{path} is not a model, so it cannot encode {arguments.data[0]}")
    else:
        items = items_in_file(arguments, known_bits)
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
        from a2lh._training.estimator import A2LH, fitted_model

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


def items_in_file(arguments: Namespace, known_bits: int | None) -> Items:
    """The codes or hashes of the command's source, with their names."""
    options = data.table_options(arguments)
    n_bits = arguments.bits or known_bits
    with working("reading the codes"):
        file = read_codes(arguments.source, options, arguments.form, n_bits, arguments.items)
    ids, names = data.numbers_and_names(file.ids, None)
    return Items(file.codes, file.n_bits, ids, names, ids_are_names=True)


def saved_kind(path: Path) -> str | None:
    """What a file of ours holds. A pipe is not looked into, as that would use it up."""
    return container.kind_of(path) if path.is_file() else None
