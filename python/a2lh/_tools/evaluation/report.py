"""An evaluation as tables, and as a page with plots."""

import io
import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from a2lh import A2LH
from a2lh._base.for_tools import PathLike, __version__, require
from a2lh._tools import html
from a2lh._tools.evaluation.experiment import Evaluation, Result

_MEANINGS = {
    "learned": "the database is the training set with its learned codes, which carry its labels",
    "encoded": "the database is encoded from its features alone",
    "unseen": "the database was not in the training set, and is encoded from its features",
    "new-classes": "the queries ask for classes that were held out of training",
}
_MOST_PLOTTED = 12

Lines = Mapping[str, tuple[ArrayLike, ArrayLike]]


@dataclass(frozen=True)
class Table:
    caption: list[str]
    header: list[str]
    rows: list[list[str]]


def map_table(evaluation: Evaluation, protocol: str) -> Table:
    """The field's usual table: a row for each direction, and a column for each model."""
    n_seeds = len(evaluation.results[0].runs)
    spread = f"mean ± standard deviation of {n_seeds} seeds" if n_seeds > 1 else "one seed"
    caption = [
        f"Protocol {protocol}: {_MEANINGS[protocol]}.",
        f"{evaluation.splits[protocol]}.",
        f"mAP, {spread}.",
    ]
    names, directions = _by_direction([*evaluation.results, *evaluation.baselines], protocol)
    rows = []
    for direction, results in directions.items():
        cells = [_cell(results[name]) if name in results else "" for name in names]
        rows.append([direction, *cells, f"{evaluation.chance[protocol]:.4f}"])
    return Table(caption, ["query → database", *names, "chance"], rows)


def first_hits_table(evaluation: Evaluation, protocol: str, at: Sequence[int] = ()) -> Table:
    """What a person who searches would see, laid out as `map_table` is."""
    names, directions = _by_direction([*evaluation.results, *evaluation.baselines], protocol)
    rows = []
    for direction, results in directions.items():
        columns = [measures(results[name], at) if name in results else {} for name in names]
        for key in columns[0]:
            title = key.replace("_", " ").replace("ndcg", "NDCG").replace("map", "mAP")
            cells = [f"{column[key]:.4f}" if key in column else "" for column in columns]
            rows.append([direction, title, *cells])
    return Table([], ["query → database", "first hits", *names], rows)


def measures(result: Result, at: Sequence[int] = ()) -> dict[str, float]:
    """The measures of the first hits, as means over the seeds."""
    runs = result.runs
    values = {}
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
    body += _how_the_fits_went(evaluation.models)
    parameters = next(iter(evaluation.models.values())).get_params()
    del parameters["n_bits"], parameters["random_state"]
    shared = ", ".join(f"{name}={value!r}" for name, value in parameters.items())
    body += [
        html.element("h2", "To reproduce"),
        html.element("pre", command),
        html.element("p", f"a2lh {__version__}. Ties: {ties}. Parameters: {shared}."),
    ]
    html.write_page(path, title, body)


def _how_the_fits_went(models: Mapping[str, A2LH]) -> list[str]:
    changes = {}
    rows = []
    for name, model in models.items():
        first = model.objective_[0] or 1
        changes[name] = np.arange(model.n_iter_) + 1, model.objective_ / first - 1
        refined = "yes" if model.refined_ else "no"
        for modality, weight in model.modality_weights_.items():
            chosen = [own[modality] for own in (model.scaling_, model.kernel_width_, model.ridge_)]
            rows.append([name, modality, f"{weight:.3f}", *chosen, refined])
    title = "Objective of step one, first seed"
    header = ["model", "modality", "weight μ", "scaling", "kernel width", "ridge", "refined"]
    return [
        html.element("h2", "Convergence"),
        html.grid([_figure(changes, title, "iteration", "change since the first")], 26),
        html.element("h2", "Modality weights and chosen settings, first seed"),
        html.table(header, rows),
    ]


def _by_direction(
    results: Sequence[Result], protocol: str
) -> tuple[list[str], dict[str, dict[str, Result]]]:
    """The names of the models, and each direction's results by those names."""
    own = [result for result in results if result.protocol == protocol]
    directions: dict[str, dict[str, Result]] = {}
    for result in own:
        directions.setdefault(f"{result.query} → {result.database}", {})[result.model] = result
    return [*dict.fromkeys(result.model for result in own)], directions


def _cell(result: Result) -> str:
    return f"{result.mean:.4f}" + (f" ± {result.spread:.4f}" if len(result.runs) > 1 else "")


def precision_at_n(result: Result) -> tuple[list[int], list[float]]:
    depths = [*result.runs[0].precision_at]
    return depths, [float(np.mean([run.precision_at[n] for run in result.runs])) for n in depths]


def _figures(evaluation: Evaluation, protocol: str) -> Iterator[str]:
    chance = [evaluation.chance[protocol]] * 2
    _, directions = _by_direction(evaluation.results, protocol)
    for direction, results in [*directions.items()][:_MOST_PLOTTED]:
        points = {name: curves(result) for name, result in results.items()}
        top = {name: (c["n"], c["precision_at_n"]) for name, c in points.items()}
        top["chance"] = [1, max(next(iter(points.values()))["n"])], chance
        yield _figure(top, f"Precision at n: {direction}", "n", "precision", log_x=True)
        by_radius = {name: (c["recall"], c["precision"]) for name, c in points.items()}
        by_radius["chance"] = [0, 1], chance
        title = f"Precision against recall: {direction}"
        yield _figure(by_radius, title, "recall within a radius", "precision")


def _figure(lines: Lines, title: str, x_label: str, y_label: str, log_x: bool = False) -> str:
    drawing = svg(lines, title, x_label, y_label, log_x)
    return f"<figure>{html.image(drawing, 'image/svg+xml', title)}</figure>"


def draw(
    axes: Any, lines: Lines, title: str, x_label: str, y_label: str, log_x: bool = False
) -> None:
    handles = [axes.plot(x, y, marker="o", markersize=3)[0] for x, y in lines.values()]
    # Names come from users' files, where a dollar sign does not start a formula.
    axes.set_title(title, parse_math=False, fontsize=10)
    axes.set(xlabel=x_label, ylabel=y_label, xscale="log" if log_x else "linear")
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(alpha=0.25)
    for text in axes.legend(handles, [*lines], frameon=False, fontsize=8).get_texts():
        text.set_parse_math(False)


def svg(lines: Lines, title: str, x_label: str, y_label: str, log_x: bool = False) -> bytes:
    figure = require("matplotlib.figure", "report").Figure(figsize=(5, 3.4), layout="constrained")
    draw(figure.subplots(), lines, title, x_label, y_label, log_x)
    buffer = io.BytesIO()
    # Text stays text, so the browser's fonts draw any script that Matplotlib's lack.
    with (
        require("matplotlib", "report").rc_context({"svg.fonttype": "none"}),
        warnings.catch_warnings(),
    ):
        warnings.filterwarnings("ignore", "Glyph")
        figure.savefig(buffer, format="svg", metadata={"Date": None})
    return buffer.getvalue()
