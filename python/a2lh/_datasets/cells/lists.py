"""Lists in the cells of a text table: as programs print them, or as labels with marks between."""

import ast
import json
import re
import warnings
from collections.abc import Collection
from typing import Any

from a2lh._base.errors import warn

_SEPARATORS = (",", ";")


def parse_list(text: str) -> list[Any] | None:
    """A list as JSON or Python writes it."""
    if not (text.startswith("[") and text.endswith("]")):
        return None
    try:
        return list(json.loads(text))
    except (ValueError, RecursionError):
        pass
    # NumPy prints ['a' 'b'], which Python would read as one word.
    if re.search(r"""['"]\s+['"]""", text):
        text = re.sub(r"""(?<=['"])\s+(?=['"])""", ", ", text) if "," not in text else ""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            parsed = ast.literal_eval(text)
        json.dumps(parsed)
    except (ValueError, SyntaxError, TypeError, RecursionError, MemoryError):
        return None
    return parsed if isinstance(parsed, list) else None


def split_labels(text: str, separator: str = "") -> list[str]:
    """The labels in a cell: ``a|b``, a printed list, several whole numbers, or separated ones."""
    if re.fullmatch(r"""\[\s*((np\.|[-\d'"]).*)?\]""", text):
        matches = re.findall(r"""'([^']*)'|"([^"]*)"|\bnp\.\w+|(-?\d+(?:\.\d*)?)""", text)
        return ["".join(match) for match in matches if any(match)]
    are_numbers = re.fullmatch(r"[\d\s,;|]+", text) and not re.fullmatch(r"\d+,0+", text)
    parts = re.split(r"[\s,;|]+" if are_numbers else f"[|{separator}]", text)
    return [part.strip() for part in parts if part.strip()]


def label_separator(texts: Collection[str], title: str) -> str:
    """The comma or semicolon that parts the labels in these distinct cells, or "".

    A mark may also belong to a name, as in "Paris, France". It parts labels if the pieces also
    stand alone, or if there are fewer pieces than names.
    """
    names = {name for text in texts for name in split_labels(text)}
    for separator in _SEPARATORS:
        joined = {name for name in names if separator in name}
        pieces = {piece for name in joined for piece in split_labels(name, separator)}
        if joined and (2 * len(pieces & names) >= len(pieces) or len(pieces) < len(joined)):
            return separator
    doubtful = sorted(name for name in names if any(mark in name for mark in _SEPARATORS))
    if doubtful:
        warn(
            f"in {title!r}, {doubtful[0]!r} is read as one label; "
            "if such a cell lists several, part them with |"
        )
    return ""
