"""a2lh evaluate."""

import shlex
from argparse import Namespace
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from a2lh._base.for_tools import Array, require, warn
from a2lh._data.for_tools import Labels, check_codes
from a2lh._metrics import chance_level, ndcg, score_ranking
from a2lh._tools.cli import data
from a2lh._tools.cli.models import configure
from a2lh._tools.cli.output import guard_output, print_facts, print_json, print_table, remark
from a2lh._tools.datasets.code_files import (
    CodeFile,
    ids_to_join,
    labels_in_order,
    read_codes,
    split_variable,
)
from a2lh._tools.datasets.dataset import Dataset, labels_of, training_rows
from a2lh._tools.datasets.formats.tables import TableOptions
from a2lh._tools.datasets.loading import read_labels
from a2lh._tools.datasets.writing import TABLE_SUFFIXES, write_table
from a2lh._tools.evaluation.experiment import Evaluation, Result, evaluate
from a2lh._tools.evaluation.other_methods import Direction, OtherCodes, score_other_methods
from a2lh._tools.evaluation.protocols import PROTOCOLS, usual_protocols
from a2lh._tools.evaluation.report import (
    curves,
    first_hits_table,
    map_table,
    measures,
    write_report,
)


def run(arguments: Namespace) -> None:
    a = arguments
    given = [a.query_codes, a.database_codes, a.query_labels, a.database_labels]
    compared = [source for *_, queries, database in a.compare for source in (queries, database)]
    inputs = data.paths_of(a) + [split_variable(s)[0] for s in (*given, *compared) if s]
    guard_output(a.output, inputs, TABLE_SUFFIXES)
    guard_output(a.report, inputs)
    if a.output and a.report and a.report.resolve() == a.output.resolve():
        raise ValueError("--report and --output name the same file")
    if any(given):
        _score_codes(a)
    elif a.data:
        _evaluate_method(a)
    else:
        raise ValueError("give data files, or --query-codes and --database-codes")


def _evaluate_method(a: Namespace) -> None:
    if a.report:
        require("matplotlib", "report")
    dataset = data.read(a)
    labels_of(dataset)
    if not dataset.features:
        raise ValueError(
            "the data has labels but no numeric features: add the files that hold them"
        )
    named = a.protocol or usual_protocols(dataset)
    protocols = [p for name in named for p in (PROTOCOLS if name == "all" else [name])]
    at = a.at if any(word.partition("=")[0] == "--at" for word in a.argv) else []

    # A mistake in the other methods' files should not wait for our fits.
    others = [_read_other(a, dataset, protocols, *words) for words in a.compare]
    theirs = score_other_methods(dataset, others, a.ties, at)
    lengths = a.bits or sorted({other.queries.n_bits for other in others}) or (16, 32, 64, 128)
    prefix = "a2lh, " if others else ""
    models = {f"{prefix}{bits} bits": configure(a, bits) for bits in lengths}
    if any(other.title in models for other in others):
        raise ValueError("a2lh is the name of our own columns; give --compare another")
    names = ", ".join(f"{bits} bits" for bits in lengths)
    remark(f"fitting {names} on {', '.join(dataset.features)}, with {a.seeds} seed(s)")
    evaluation = evaluate(
        dataset,
        models,
        seeds=range(a.seeds),
        protocols=protocols,
        ties=a.ties,
        n_train=a.train_size,
        at=at,
        baselines=not a.no_baselines,
    )
    evaluation.results.extend(theirs)
    ours = {"method": "a2lh"} if others else {}
    origins = {name: ours | {"bits": model.n_bits} for name, model in models.items()}
    origins |= {own.title: {"method": own.method, "bits": own.queries.n_bits} for own in others}
    _show(a, evaluation, origins, at)


def _read_other(
    a: Namespace, dataset: Dataset, protocols: list[str], method: str, way: str, *sources: str
) -> OtherCodes:
    direction = Direction.parse(way, [*dataset.features], protocols)
    queries, database = (
        _read_recognised(source, a.form, (len(rows), len(dataset)))
        for source, rows in zip(sources, direction.rows(dataset), strict=True)
    )
    files = [queries.laid_out_like(database), database.laid_out_like(queries)]
    # Words and bytes do not tell how many of their bits are in use.
    for n_bits in sorted(a.bits or ()):
        if all(file.is_padded_from(n_bits) for file in files):
            files = [replace(file, n_bits=n_bits) for file in files]
            break
    for source, file in zip(sources, files, strict=True):
        n_used = file.n_bits_in_use
        if n_used < file.n_bits - 1:
            warn(
                f"{source} counts as {file.n_bits} bits, but its codes use only the first "
                f"{n_used}; if they are shorter ones, give their length with --bits"
            )
    return OtherCodes(method, direction, *files)


def _read_recognised(source: str, form: str | None, counts: tuple[int, int]) -> CodeFile:
    """The methods' files may differ in form, so --form is for those that do not show theirs."""
    try:
        return read_codes(source, TableOptions(), None, None, None, counts)
    except ValueError:
        if form is None:
            raise
    return read_codes(source, TableOptions(), form, None, None, counts)


def _show(
    a: Namespace, evaluation: Evaluation, origins: dict[str, dict[str, Any]], at: list[int]
) -> None:
    """``origins`` has the method and the length of each result that is no baseline."""

    def record(result: Result) -> dict[str, Any]:
        return {
            "protocol": result.protocol,
            "query": result.query,
            "database": result.database,
            **origins.get(result.model, {"baseline": result.model}),
            "map": result.mean,
            "spread": result.spread,
            "chance": evaluation.chance[result.protocol],
            **measures(result, at),
        }

    if a.output:
        rows = [*map(record, evaluation.results)]
        keys = dict.fromkeys(key for row in rows for key in row)
        write_table(a.output, {k: np.array([row.get(k, np.nan) for row in rows]) for k in keys})
    if a.report:
        title = "a2lh on " + ", ".join(path.name for path in data.paths_of(a))
        write_report(a.report, evaluation, title, shlex.join(["a2lh", *a.argv]), a.ties)
    if a.json:
        facts = {"ties": a.ties, "seeds": a.seeds, "splits": evaluation.splits}
        facts["results"] = [record(r) | {"curves": curves(r)} for r in evaluation.results]
        facts["baselines"] = [*map(record, evaluation.baselines)]
        print_json(facts)
        return
    for protocol in evaluation.splits:
        tables = map_table(evaluation, protocol), first_hits_table(evaluation, protocol, at)
        print(*tables[0].caption, sep="\n", end=f" Ties: {a.ties}.\n\n")
        for table in tables:
            print_table(table.header, table.rows)
            print()


def _score_codes(a: Namespace) -> None:
    if not (a.query_codes and a.database_codes) or a.report or a.compare or len(a.bits or ()) > 1:
        raise ValueError(
            "scoring codes alone needs --query-codes and --database-codes, and takes one --bits "
            "and no --report; to put codes beside ours, give them with --compare instead"
        )
    dataset = data.read(a) if a.data else None
    options = TableOptions() if a.data else data.table_options(a)
    query_labels = _Labelled.read(a.query_labels, options, dataset, "query")
    item_labels = _Labelled.read(a.database_labels, options, dataset, "database")
    n_bits = a.bits[0] if a.bits else None
    queries = read_codes(
        a.query_codes, options, a.form, n_bits, a.items, [len(query_labels.labels)]
    )
    database = read_codes(
        a.database_codes, options, a.form, queries.n_bits, a.items, [len(item_labels.labels)]
    )
    check_codes(queries.codes, database.n_bits, "query codes")
    queries, database = queries.laid_out_like(database), database.laid_out_like(queries)
    of_queries = query_labels.in_the_order_of(queries)
    of_items = item_labels.in_the_order_of(database)
    ranking = queries.codes, database.codes, of_queries, of_items
    scores = score_ranking(*ranking, at=a.at, ties=a.ties, n_threads=a.threads)
    facts = {
        "queries": len(of_queries),
        "database": len(of_items),
        "bits": database.n_bits,
        "ties": a.ties,
    }
    facts |= {"map": scores.map, "chance": chance_level(of_queries, of_items)}
    facts |= {f"ndcg_at_{n}": ndcg(*ranking, at=n, ties=a.ties, n_threads=a.threads) for n in a.at}
    facts |= {f"map_at_{n}": value for n, value in scores.map_at.items()}
    facts |= {f"precision_at_{n}": value for n, value in scores.precision_at.items()}
    if a.output:
        write_table(a.output, {key: np.array([value]) for key, value in facts.items()})
    print_facts(facts, a.json)


class _Labelled(NamedTuple):
    """The labels of some codes: a file of their own, or some rows of a data set."""

    labels: Labels
    dataset: Dataset
    rows: Array | None

    @classmethod
    def read(
        cls, source: str | None, options: TableOptions, dataset: Dataset | None, split: str
    ) -> "_Labelled":
        if source:
            own = read_labels(*split_variable(source), options)
            return cls(labels_of(own), own, None)
        if dataset is None:
            raise ValueError(f"give --{split}-labels, or data with labels and a split")
        rows = dataset.splits.get(split, training_rows(dataset) if split == "database" else None)
        if rows is None:
            raise ValueError(f"the data has no {split} split: give --{split}-labels")
        return cls(labels_of(dataset)[rows], dataset, rows)

    def in_the_order_of(self, file: CodeFile) -> Labels:
        ids = self.dataset.ids if self.rows is None else ids_to_join(file, self.dataset, self.rows)
        return labels_in_order(file, self.labels, ids)
