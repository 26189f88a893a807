"""a2lh evaluate."""

import shlex
from argparse import Namespace
from typing import Any

import numpy as np

from a2lh._base.extras import require
from a2lh._base.types import Array
from a2lh._cli import data
from a2lh._cli.models import configure
from a2lh._cli.output import guard_output, print_facts, print_json, print_table, remark
from a2lh._data.codes import check_codes
from a2lh._data.labels import Labels
from a2lh._datasets.code_files import labels_in_order, read_codes, split_variable
from a2lh._datasets.dataset import Dataset, labels_of, training_rows
from a2lh._datasets.formats.tables import TableOptions
from a2lh._datasets.loading import read_labels
from a2lh._datasets.writing import check_suffix, write_table
from a2lh._evaluation.experiment import evaluate
from a2lh._evaluation.protocols import PROTOCOLS, usual_protocols
from a2lh._evaluation.report import curves, first_hits_table, map_table, measures, write_report
from a2lh._evaluation.results import Result
from a2lh._metrics.first_hits import ndcg
from a2lh._metrics.ranking import chance_level, score_ranking


def run(arguments: Namespace) -> None:
    a = arguments
    given = (a.query_codes, a.database_codes, a.query_labels, a.database_labels)
    inputs = data.paths_of(a) + [split_variable(source)[0] for source in given if source]
    for output in (a.output, a.report):
        guard_output(output, inputs)
    if a.output:
        check_suffix(a.output)
        if a.report and a.report.resolve() == a.output.resolve():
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
    models = {f"{bits} bits": configure(a, bits) for bits in a.bits or (16, 32, 64, 128)}
    dataset = data.read(a)
    labels_of(dataset)
    if not dataset.features:
        raise ValueError(
            "the data has labels but no numeric features: add the files that hold them"
        )
    named = a.protocol or usual_protocols(dataset)
    protocols = [p for name in named for p in (PROTOCOLS if name == "all" else [name])]
    at = a.at if any(word.partition("=")[0] == "--at" for word in a.argv) else []
    remark(f"fitting {', '.join(models)} on {', '.join(dataset.features)}, with {a.seeds} seed(s)")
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

    def record(result: Result) -> dict[str, Any]:
        model = models.get(result.model)
        return {
            "protocol": result.protocol,
            "query": result.query,
            "database": result.database,
            **({"bits": model.n_bits} if model else {"baseline": result.model}),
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
        print_json(
            {
                "ties": a.ties,
                "seeds": a.seeds,
                "splits": evaluation.splits,
                "results": [record(r) | {"curves": curves(r)} for r in evaluation.results],
                "baselines": [*map(record, evaluation.baselines)],
            }
        )
        return
    for protocol in evaluation.splits:
        tables = map_table(evaluation, protocol), first_hits_table(evaluation, protocol, at)
        print(*tables[0].caption, sep="\n", end=f" Ties: {a.ties}.\n\n")
        for table in tables:
            print_table(table.header, table.rows)
            print()


def _score_codes(a: Namespace) -> None:
    if not (a.query_codes and a.database_codes) or a.report or len(a.bits or ()) > 1:
        raise ValueError(
            "scoring codes needs --query-codes and --database-codes, "
            "and takes one --bits and no --report"
        )
    dataset = data.read(a) if a.data else None
    options = TableOptions() if a.data else data.table_options(a)
    of_queries, query_ids = _labels(a.query_labels, options, dataset, "query")
    of_items, database_ids = _labels(a.database_labels, options, dataset, "database")
    n_bits = a.bits[0] if a.bits else None
    queries = read_codes(a.query_codes, options, a.form, n_bits, a.items, len(of_queries))
    database = read_codes(a.database_codes, options, a.form, queries.n_bits, a.items, len(of_items))
    check_codes(queries.codes, database.n_bits, "query codes")
    of_queries, of_items = (
        labels_in_order(queries, of_queries, query_ids),
        labels_in_order(database, of_items, database_ids),
    )
    scores = score_ranking(
        queries.codes,
        database.codes,
        of_queries,
        of_items,
        at=a.at,
        ties=a.ties,
        n_threads=a.threads,
    )
    facts = {
        "queries": len(of_queries),
        "database": len(of_items),
        "bits": database.n_bits,
        "ties": a.ties,
    }
    facts |= {"map": scores.map, "chance": chance_level(of_queries, of_items)}
    ranking = queries.codes, database.codes, of_queries, of_items
    facts |= {f"ndcg_at_{n}": ndcg(*ranking, at=n, ties=a.ties, n_threads=a.threads) for n in a.at}
    facts |= {f"map_at_{n}": value for n, value in scores.map_at.items()}
    facts |= {f"precision_at_{n}": value for n, value in scores.precision_at.items()}
    if a.output:
        write_table(a.output, {key: np.array([value]) for key, value in facts.items()})
    print_facts(facts, a.json)


def _labels(
    source: str | None, options: TableOptions, dataset: Dataset | None, split: str
) -> tuple[Labels, Array | None]:
    """With the items' ids, if a table has them."""
    if source:
        own = read_labels(*split_variable(source), options)
        return labels_of(own), own.ids
    if dataset is None:
        raise ValueError(f"give --{split}-labels, or data with labels and a split")
    rows = dataset.splits.get(split, training_rows(dataset) if split == "database" else None)
    if rows is None:
        raise ValueError(f"the data has no {split} split: give --{split}-labels")
    return labels_of(dataset)[rows], None if dataset.ids is None else dataset.ids[rows]
