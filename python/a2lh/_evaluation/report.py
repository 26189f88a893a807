"""An evaluation as tables, and as a page."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from a2lh._base import html
from a2lh._base.types import PathLike
from a2lh._base.version import __version__
from a2lh._evaluation import plots
from a2lh._evaluation.experiment import Evaluation, Result

_MEANINGS = {
    "learned": "the database is the training set with its learned codes, which carry its labels",
    "encoded": "the database is encoded from its features alone",
    "unseen": "the database was not in the training set, and is encoded from its features",
}
_MOST_PLOTTED = 12


@dataclass(frozen=True)
class MapTable:
    caption: list[str]
    header: list[str]
    rows: list[list[str]]


def map_tables(evaluation: Evaluation) -> Iterator[MapTable]:
    """For each protocol, the field's usual table: a row a direction, and a column a model."""
    for protocol, split in evaluation.splits.items():
        directions = _by_direction(evaluation, protocol)
        n_seeds = len(evaluation.results[0].runs)
        spread = f"mean ± standard deviation of {n_seeds} seeds" if n_seeds > 1 else "one seed"
        yield MapTable(
            [f"Protocol {protocol}: {_MEANINGS[protocol]}.", f"{split}.", f"mAP, {spread}."],
            ["query → database", *evaluation.models, "chance"],
            [
                [direction, *map(_cell, results), f"{evaluation.chance[protocol]:.4f}"]
                for direction, results in directions.items()
            ],
        )


def write_report(
    path: PathLike, evaluation: Evaluation, title: str, command: str, ties: str
) -> None:
    body = []
    for protocol, table in zip(evaluation.splits, map_tables(evaluation), strict=True):
        body += [
            html.element("h2", f"Accuracy: {protocol}"),
            html.element("p", " ".join(table.caption)),
        ]
        body += [html.table(table.header, table.rows), html.grid(_curves(evaluation, protocol), 26)]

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


def _by_direction(evaluation: Evaluation, protocol: str) -> dict[str, list[Result]]:
    directions: dict[str, list[Result]] = {}
    for result in evaluation.results:
        if result.protocol == protocol:
            directions.setdefault(f"{result.query} → {result.database}", []).append(result)
    return directions


def _cell(result: Result) -> str:
    return f"{result.mean:.4f}" + (f" ± {result.spread:.4f}" if len(result.runs) > 1 else "")


def precision_at_n(result: Result) -> tuple[list[int], list[float]]:
    depths = [*result.runs[0].precision_at]
    return depths, [float(np.mean([run.precision_at[n] for run in result.runs])) for n in depths]


def _curves(evaluation: Evaluation, protocol: str) -> Iterator[str]:
    for direction, results in [*_by_direction(evaluation, protocol).items()][:_MOST_PLOTTED]:
        top = {result.model: precision_at_n(result) for result in results}
        yield _figure(top, f"Precision at n: {direction}", "n", "precision", log_x=True)
        by_radius = {
            result.model: (
                np.mean([run.recall_by_radius for run in result.runs], axis=0),
                np.mean([run.precision_by_radius for run in result.runs], axis=0),
            )
            for result in results
        }
        title = f"Precision against recall: {direction}"
        yield _figure(
            by_radius, title, "recall within a radius", "precision (0 if nothing is found)"
        )


def _figure(lines: plots.Lines, title: str, x_label: str, y_label: str, log_x: bool = False) -> str:
    drawing = plots.svg(lines, title, x_label, y_label, log_x)
    return f"<figure>{html.image(drawing, 'image/svg+xml', title)}</figure>"
