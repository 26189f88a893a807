"""Turning the Python arguments that a message names into the flags that mean the same."""

import re
import shlex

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
_STATEMENT = re.compile(r"""types=\{['"](.*)['"]: '(.*)'\}""")
_ARGUMENT = re.compile(r"`(\w+=)([^`]*)`")


def with_flags(message: str) -> str:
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
