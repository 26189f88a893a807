"""Line plots, through Matplotlib."""

import io
import warnings
from collections.abc import Mapping
from typing import Any

from numpy.typing import ArrayLike

from a2lh._base.extras import require

Lines = Mapping[str, tuple[ArrayLike, ArrayLike]]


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
