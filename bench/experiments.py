"""The paper's experiments, on any data set:  python -m bench.experiments DATA... -o FOLDER

It prints the tables, and writes the plots to the folder.
"""

import argparse
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from a2lh import A2LH, load_dataset
from a2lh._tools.evaluation.report import draw, precision_at_n
from a2lh.evaluation import evaluate
from bench.common import LENGTHS, print_table

POWERS = [10.0**p for p in range(-5, 6)]
SWEEPS = {
    "alpha": POWERS,
    "beta": POWERS,
    "eta": POWERS,
    "zeta": [0, *range(2, 10)],
    "ridge": POWERS[::2],
}
SYMBOLS = {"alpha": "α", "beta": "β", "eta": "η", "zeta": "ζ", "ridge": "ω"}


def plain(n_bits, **options):
    return A2LH(n_bits, refine=False, **options)


def run(dataset, models):
    """Each model's results by direction, and the fitted models."""
    evaluation = evaluate(dataset, models, seeds=[0])
    results = {name: {} for name in models}
    for result in evaluation.results:
        results[result.model][f"{result.query} → {result.database}"] = result
    return results, evaluation.models


def cell(directions):
    return " / ".join(f"{result.mean:.3f}".lstrip("0") for result in directions.values())


def panels(count, columns):
    figure = Figure(figsize=(4 * columns, 3 * -(-count // columns)), layout="constrained")
    return figure, [figure.add_subplot(-(-count // columns), columns, i + 1) for i in range(count)]


def tables_and_curves(dataset, folder, full_lengths):
    kinds = {"refine=False": None, "variant K": "K", "variant M": "M", "variant B": "B"}
    models = {f"{kind} {n}": plain(n, variant=v) for kind, v in kinds.items() for n in LENGTHS}
    models |= {f"A2LH.paper() {n}": A2LH.paper(n) for n in full_lengths}
    models |= {f"default {n}": A2LH(n) for n in LENGTHS}
    results, fitted = run(dataset, models)
    directions = [*results["default 64"]]
    methods = dict.fromkeys(name.rpartition(" ")[0] for name in models)
    rows = [[m, *(cell(results.get(f"{m} {n}", {})) for n in LENGTHS)] for m in methods]
    print_table([" / ".join(directions), *(f"{n} bits" for n in LENGTHS)], rows)
    for name in (name for name in models if name.endswith(" 64")):
        print(f"{name}: {fitted[name].n_iter_} iterations, μ = {fitted[name].modality_weights_}")

    figure, axes = panels(len(directions[:2]), 2)
    for direction, panel in zip(directions, axes, strict=False):
        lines = {
            m: precision_at_n(results[f"{m} 64"][direction])
            for m in methods
            if f"{m} 64" in results
        }
        draw(panel, lines, f"{direction}, 64 bits", "n", "precision at n", log_x=True)
        panel.get_legend().remove()
    figure.legend(
        axes[0].lines, lines, loc="outside lower center", ncols=6, frameon=False, fontsize=8
    )
    figure.savefig(folder / "top-n.png", dpi=110)


def sensitivity_and_convergence(dataset, folder):
    _, fitted = run(
        dataset, {"first": plain(64), **{f"{n} bits": plain(n, tol=0) for n in (16, 64)}}
    )
    chosen = fitted.pop("first")
    fixed = {
        "scaling": chosen.scaling_,
        "kernel_width": chosen.kernel_width_,
        "ridge": chosen.ridge_,
    }
    models = {
        f"{name} {v}": plain(64, **fixed | {name: v}, max_iter=3)
        for name, values in SWEEPS.items()
        for v in values
    }
    results, _ = run(dataset, models)

    figure, axes = panels(len(SWEEPS) + 1, 3)
    for (name, values), panel in zip(SWEEPS.items(), axes, strict=False):
        print(name, {f"{v:g}": cell(results[f"{name} {v}"]) for v in values})
        lines = {
            d: (values, [results[f"{name} {v}"][d].mean for v in values])
            for d in results[f"{name} {values[0]}"]
        }
        draw(
            panel,
            lines,
            f"Sensitivity to {SYMBOLS[name]}",
            SYMBOLS[name],
            "mAP",
            log_x=name != "zeta",
        )
    for panel in axes[1:-1]:
        panel.sharey(axes[0])
        panel.autoscale(axis="y")
    curves = {
        n: (np.arange(m.n_iter_) + 1, 1e6 * (m.objective_ / m.objective_[0] - 1))
        for n, m in fitted.items()
    }
    draw(
        axes[-1], curves, "Convergence", "iteration", "objective, parts per million from the first"
    )
    figure.savefig(folder / "sensitivity.png", dpi=100)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", nargs="+")
    parser.add_argument("-o", "--output", type=Path, required=True)
    parser.add_argument(
        "--full-size",
        nargs="*",
        type=int,
        default=LENGTHS,
        metavar="BITS",
        help="the lengths at which A2LH.paper() runs too (default: all)",
    )
    arguments = parser.parse_args()
    arguments.output.mkdir(exist_ok=True)
    dataset = load_dataset(arguments.data)
    tables_and_curves(dataset, arguments.output, arguments.full_size)
    sensitivity_and_convergence(dataset, arguments.output)


if __name__ == "__main__":
    main()
