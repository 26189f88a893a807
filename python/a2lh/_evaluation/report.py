"""An evaluation as tables, and as a page."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from a2lh._base import html
from a2lh._base.types import PathLike
from a2lh._base.version import __version__
from a2lh._evaluation import plots
from a2lh._evaluation.results import Evaluation, Result

_MEANINGS = {
    "learned": "the database is the training set with its learned codes, which carry its labels",
    "encoded": "the database is encoded from its features alone",
    "unseen": "the database was not in the training set, and is encoded from its features",
    "new-classes": "the queries ask for classes that were held out of training",
}
_MOST_PLOTTED = 12


@dataclass(frozen=True)
class Table:
    caption: list[str]
    header: list[str]
    rows: list[list[str]]


def map_table(evaluation: Evaluation, protocol: str) -> Table:
    """The field's usual table: a row for each direction, and a column for each model."""
    n_seeds, split = len(evaluation.results[0].runs), evaluation.splits[protocol]
    spread = f"mean ± standard deviation of {n_seeds} seeds" if n_seeds > 1 else "one seed"
    directions = _by_direction([*evaluation.results, *evaluation.baselines], protocol)
    return Table(
        [f"Protocol {protocol}: {_MEANINGS[protocol]}.", f"{split}.", f"mAP, {spread}."],
        [
            "query → database",
            *(result.model for result in next(iter(directions.values()))),
            "chance",
        ],
        [
            [direction, *map(_cell, results), f"{evaluation.chance[protocol]:.4f}"]
            for direction, results in directions.items()
        ],
    )


def first_hits_table(evaluation: Evaluation, protocol: str, at: Sequence[int] = ()) -> Table:
    """What a person who searches would see, laid out as `map_table` is."""
    directions = _by_direction([*evaluation.results, *evaluation.baselines], protocol)
    rows = []
    for direction, results in directions.items():
        columns = [measures(result, at) for result in results]
        for key in columns[0]:
            title = key.replace("_", " ").replace("ndcg", "NDCG").replace("map", "mAP")
            rows.append([direction, title, *(f"{column[key]:.4f}" for column in columns)])
    return Table([], ["query → database", "first hits", *(r.model for r in results)], rows)


def measures(result: Result, at: Sequence[int] = ()) -> dict[str, float]:
    """The measures of the first hits, as means over the seeds."""
    runs, values = result.runs, {}
    for depth in sorted({10, *at} & runs[0].precision_at.keys()):
        values[f"precision_at_{depth}"] = [run.precision_at[depth] for run in runs]
    values |= {f"map_at_{depth}": [run.map_at[depth] for run in runs] for depth in at}
    return {key: float(np.mean(each)) for key, each in (values | result.first_hits).items()}


def curves(result: Result) -> dict[str, list[Any]]:
    """Precision at each depth, and precision against recall as the radius grows.

    The second starts at the first radius within which anything relevant is found.
    """
    depths, precisions = precision_at_n(result)
    recall = np.mean([run.recall_by_radius for run in result.runs], axis=0)
    precision = np.mean([run.precision_where_found for run in result.runs], axis=0)
    radii = np.flatnonzero(recall)
    return {
        "n": depths,
        "precision_at_n": precisions,
        "radius": radii.tolist(),
        "recall": recall[radii].tolist(),
        "precision": precision[radii].tolist(),
    }


def write_report(
    path: PathLike, evaluation: Evaluation, title: str, command: str, ties: str
) -> None:
    body = []
    for protocol in evaluation.splits:
        tables = map_table(evaluation, protocol), first_hits_table(evaluation, protocol)
        body += [
            html.element("h2", f"Accuracy: {protocol}"),
            html.element("p", " ".join(tables[0].caption)),
            *(html.table(table.header, table.rows) for table in tables),
            html.grid(_figures(evaluation, protocol), 26),
        ]

    models = evaluation.models
    gaps = {
        n: (np.arange(1, m.n_iter_ + 1), m.objective_ / m.objective_[0] - 1)
        for n, m in models.items()
    }
    settings = [
        [
            name,
            modality,
            f"{weight:.3f}",
            m.scaling_[modality],
            m.kernel_width_[modality],
            m.ridge_[modality],
            "yes" if m.refined_ else "no",
        ]
        for name, m in models.items()
        for modality, weight in m.modality_weights_.items()
    ]
    parameters = next(iter(models.values())).get_params()
    shared = ", ".join(
        f"{k}={v!r}" for k, v in parameters.items() if k not in ("n_bits", "random_state")
    )
    body += [
        html.element("h2", "Convergence"),
        html.grid(
            [
                _figure(
                    gaps, "Objective of step one, first seed", "iteration", "change since the first"
                )
            ],
            26,
        ),
        html.element("h2", "Modality weights and chosen settings, first seed"),
        html.table(
            ["model", "modality", "weight μ", "scaling", "kernel width", "ridge", "refined"],
            settings,
        ),
        html.element("h2", "To reproduce"),
        html.element("pre", command),
        html.element("p", f"a2lh {__version__}. Ties: {ties}. Parameters: {shared}."),
    ]
    html.write_page(path, title, body)


def _by_direction(results: Sequence[Result], protocol: str) -> dict[str, list[Result]]:
    directions: dict[str, list[Result]] = {}
    for result in results:
        if result.protocol == protocol:
            directions.setdefault(f"{result.query} → {result.database}", []).append(result)
    return directions


def _cell(result: Result) -> str:
    return f"{result.mean:.4f}" + (f" ± {result.spread:.4f}" if len(result.runs) > 1 else "")


def precision_at_n(result: Result) -> tuple[list[int], list[float]]:
    depths = [*result.runs[0].precision_at]
    return depths, [float(np.mean([run.precision_at[n] for run in result.runs])) for n in depths]


def _figures(evaluation: Evaluation, protocol: str) -> Iterator[str]:
    chance = [evaluation.chance[protocol]] * 2
    directions = _by_direction(evaluation.results, protocol)
    for direction, results in [*directions.items()][:_MOST_PLOTTED]:
        points = {result.model: curves(result) for result in results}
        top = {name: (c["n"], c["precision_at_n"]) for name, c in points.items()}
        top["chance"] = [1, max(points[results[0].model]["n"])], chance
        yield _figure(top, f"Precision at n: {direction}", "n", "precision", log_x=True)
        by_radius = {name: (c["recall"], c["precision"]) for name, c in points.items()}
        by_radius["chance"] = [0, 1], chance
        title = f"Precision against recall: {direction}"
        yield _figure(by_radius, title, "recall within a radius", "precision")


def _figure(lines: plots.Lines, title: str, x_label: str, y_label: str, log_x: bool = False) -> str:
    drawing = plots.svg(lines, title, x_label, y_label, log_x)
    return f"<figure>{html.image(drawing, 'image/svg+xml', title)}</figure>"
