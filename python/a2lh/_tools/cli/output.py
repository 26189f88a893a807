"""Results on stdout, remarks on stderr, and the guard on output paths."""

import json
import re
import shlex
import sys
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from a2lh._base.for_tools import check_writable

_FLAGS = {
    "features=": "--features",
    "labels=": "--labels",
    "items=": "--items",
    "id_column=": "--id-column",
    "id_column=False": "--no-id-column",
    "header=": "--header or --no-header",
    "header=True": "--header",
    "header=False": "--no-header",
    "encoding=": "--encoding",
    "decimal=": "--decimal",
    "split=": "--split",
    "modalities=": "--modality",
    "modality=": "--modality",
    "protocol=": "--protocol",
    "content=": "--content",
    "labels=False": "--labels ''",
    "form=": "--form",
    "n_bits=": "--bits",
    "id=": "--id",
    "text=": "--text",
    "image=": "--image",
    "vector=": "--vector",
    "vectors=": "--vectors",
    "types=": "--type",
    "learn=True": "--learn",
    "overwrite=True": "--overwrite",
}
_WIDEST_COLUMN = 300
_STATEMENT = re.compile(r"""types=\{['"](.*)['"]: '(.*)'\}""")
_ARGUMENT = re.compile(r"`(\w+=)([^`]*)`")


def remark(text: str) -> None:
    print(f"a2lh: {printable(_with_flags(text))}", file=sys.stderr)


def print_json(value: Any) -> None:
    print(
        json.dumps(
            value, default=lambda other: other.tolist() if hasattr(other, "tolist") else str(other)
        )
    )


def print_table(header: Sequence[object], rows: Iterable[Sequence[object]]) -> None:
    lines = [[printable(cell) for cell in row] for row in (header, *rows) if len(row)]
    # One very long cell must not widen every line.
    lengths = ([*map(len, column)] for column in zip(*lines, strict=True))
    widths = [max((n for n in own if n <= _WIDEST_COLUMN), default=0) for own in lengths]
    for line in lines:
        print("  ".join(cell.ljust(w) for cell, w in zip(line, widths, strict=True)).rstrip())


def print_facts(facts: Mapping[str, Any], as_json: bool) -> None:
    if as_json:
        print_json(facts)
        return
    rows = []
    for name, value in facts.items():
        lines = (
            [f"{k}: {_text(v)}" for k, v in value.items()]
            if isinstance(value, dict)
            else [_text(value)]
        )
        rows += [[name.replace("_", " ") if i == 0 else "", line] for i, line in enumerate(lines)]
    print_table([], rows)


def guard_output(
    output: Path | None, inputs: Iterable[Path | None], suffixes: Sequence[str] = ()
) -> None:
    """Before any work: it must be writable, none of the inputs, and of the right kind."""
    if output is None:
        return
    check_writable(output)
    for given in filter(None, inputs):
        for path in given.iterdir() if given.is_dir() else [given]:
            if output.exists() and path.exists() and output.samefile(path):
                raise ValueError(f"{output} is also an input; choose another output")
    if suffixes and output.suffix.lower() not in suffixes:
        raise ValueError(f"{output} must end in {' or '.join(suffixes)}")


def _text(value: Any) -> str:
    if isinstance(value, dict):
        return ", ".join(f"{key.replace('_', ' ')} {_text(entry)}" for key, entry in value.items())
    if isinstance(value, list):
        entries = [_text(entry)[:_WIDEST_COLUMN] for entry in value[:30]]
        return ", ".join(entries) + (", ..." if len(value) > 30 else "")
    return f"{value:.6g}" if isinstance(value, float) else "none" if value is None else str(value)


def printable(cell: object) -> str:
    """Text from users' files must not steer the terminal."""
    return "".join(character if character.isprintable() else " " for character in str(cell))


def _with_flags(message: str) -> str:
    """The library writes an argument between backticks, with or without a value."""

    def flag(argument: re.Match[str]) -> str:
        name, value = argument.groups()
        statement = _STATEMENT.fullmatch(name + value)
        if statement is not None:
            return "--type " + shlex.quote(f"{statement[1]}={statement[2].replace(' ', '-')}")
        if name + value in _FLAGS:
            return _FLAGS[name + value]
        return _FLAGS[name] + " " + value.strip("'") if name in _FLAGS else argument[0]

    return _ARGUMENT.sub(flag, message)
