"""Released programs must keep working: lines may be added to interface.txt, but never changed.

`python -m tests.test_interface` prints the current lines.
"""

import argparse
import dataclasses
import importlib
import inspect
import re
from pathlib import Path

from a2lh._tools.cli.parser import build_parser

MODULES = (
    "a2lh",
    "a2lh.metrics",
    "a2lh.evaluation",
    "a2lh.cluster",
    "a2lh.photos",
    "a2lh.collection",
)
MADE_BY_US = (
    "Collection",
    "Encoder",
    "IdFilter",
    "PhotoCollection",
)  # Their constructors are private.
OPERATORS = ("__init__", "__len__", "__iter__", "__contains__", "__getitem__")


def parameters(name, function):
    """A line for each parameter, so that a new one adds a line and changes none."""
    yield f"{name}()"
    for place, parameter in enumerate(inspect.signature(function).parameters.values()):
        where = "" if parameter.kind == parameter.KEYWORD_ONLY else f"{place}: "
        if parameter.name not in ("self", "cls"):
            yield f"{name}({where}{parameter.replace(annotation=parameter.empty)})"


def members(name, kind):
    yield from (f"{name} is a {b.__name__}" for b in kind.__mro__ if b.__module__ == "builtins")
    if dataclasses.is_dataclass(kind):
        yield from (f"{name}.{field.name}" for field in dataclasses.fields(kind))
    for attribute, value in vars(kind).items():
        private_constructor = attribute == "__init__" and kind.__name__ in MADE_BY_US
        if (attribute.startswith("_") and attribute not in OPERATORS) or private_constructor:
            continue
        if isinstance(value, property):
            yield f"{name}.{attribute}"
        elif inspect.isfunction(function := getattr(value, "__func__", value)):
            yield from parameters(f"{name}.{attribute}", function)


def flags(parser):
    for action in parser._actions:
        if isinstance(action, argparse._SubParsersAction):
            for command in action.choices.values():
                yield from flags(command)
        elif action.dest != "help":
            for flag in action.option_strings or [action.dest.upper()]:
                yield f"{parser.prog} {flag} takes {action.nargs}, default {action.default}"
            yield from (f"{parser.prog} {flag} {choice}" for choice in action.choices or ())


def interface():
    for module in map(importlib.import_module, MODULES):
        for name in module.__all__:
            value, full = getattr(module, name), f"{module.__name__}.{name}"
            if inspect.isclass(value):
                yield from members(full, value)
            else:
                yield from parameters(full, value) if callable(value) else [full]
    yield from flags(build_parser())


def test_the_public_interface_is_pinned():
    pinned = set(Path(__file__).with_name("interface.txt").read_text().splitlines())
    current = set(interface())
    # A parameter may gain a default, since every old call still gives it.
    required = {re.sub(r"=[^=]*\)$", ")", line) for line in current}
    assert not pinned - current - required, "a released name, parameter or flag has changed"
    assert not current - pinned, "add what is new to interface.txt, if it is meant to stay"


def test_the_fitted_attributes_are_pinned(model):
    names = "classes codes kernel_width modalities modality_weights n_features_in n_iter objective"
    expected = {f"{name}_" for name in f"{names} encoder space_id refined ridge scaling".split()}
    assert {name for name in vars(model) if name.endswith("_")} == expected


if __name__ == "__main__":
    print(*interface(), sep="\n")
