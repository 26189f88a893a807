"""The plain values that a record holds, and those values in JSON."""

import contextlib
import datetime
import decimal
import json
import math
import os
import uuid
from collections.abc import Mapping
from typing import Any

import numpy as np

from a2lh._tools.datasets.variables import MAX_VALUE_NESTING

Row = dict[str, Any]
_DECIMAL = "\0decimal"  # JSON holds a Decimal as an object with this key.
_AS_THEY_ARE = frozenset((str, int, bool, type(None)))


def plain(value: Any, depth: int = 0) -> Any:
    """A value as a record holds it. Dates become ISO text, and every kind of gap becomes None."""
    if type(value) in _AS_THEY_ARE:
        return value
    if isinstance(value, np.ndarray | np.generic):
        value = _from_numpy(value)
    if isinstance(value, float):
        return None if math.isnan(value) else float(value)
    if value is None or isinstance(value, bool):
        return value
    if isinstance(value, str | int):  # An enumeration, for one.
        return json.loads(json.dumps(value))
    if isinstance(value, decimal.Decimal):
        return _from_decimal(value)
    if type(value).__name__ in ("NAType", "NaTType"):
        return None
    if isinstance(value, datetime.date | datetime.time):
        return value.isoformat()
    if isinstance(value, os.PathLike | uuid.UUID | datetime.timedelta):
        return str(value)
    if depth >= MAX_VALUE_NESTING:
        raise ValueError(f"a value is nested more than {MAX_VALUE_NESTING} levels deep")
    if isinstance(value, Mapping):
        entries = {str(name): plain(entry, depth + 1) for name, entry in value.items()}
        if len(entries) < len(value):
            raise ValueError("a dict has two keys that are the same as text, such as 1 and '1'")
        return entries
    if isinstance(value, list | tuple | set | frozenset):
        return [plain(entry, depth + 1) for entry in value]
    raise ValueError(f"a value of the type {type(value).__name__} cannot be stored")


def _from_numpy(value: np.ndarray | np.generic) -> Any:
    if value.dtype.kind == "M":
        is_day = np.datetime_data(value.dtype.str)[0] in ("Y", "M", "W", "D")
        return value.astype("M8[D]" if is_day else "M8[us]").tolist()
    if value.dtype.kind == "m":
        return value.astype("m8[us]").tolist()
    if value.dtype.kind == "f" and value.dtype.itemsize < 8:
        # A float32 stands for its shortest digits: 19.99, and not 19.989999771118164.
        return np.asarray(value).astype(str).astype(np.float64).tolist()
    return value.tolist()


def _from_decimal(value: decimal.Decimal) -> Any:
    """An int or a float, if that has the same digits."""
    if not value.is_finite():
        return None if value.is_nan() else float(value)
    has_no_fraction = str(value).lstrip("-").isdigit()
    if has_no_fraction:
        return int(value)
    return float(value) if decimal.Decimal(repr(float(value))) == value else value


def to_json(value: Any) -> str:
    text = _ENCODER.encode(value)
    return _ENCODER.encode(_escaped(value)) if "\\u0000" in text else text


def from_json(text: str) -> Any:
    return json.loads(text, object_hook=_unescaped) if "\\u0000" in text else json.loads(text)


def _escaped(value: Any) -> Any:
    """A user's own object with the key of a Decimal gets its value wrapped in a list."""
    if isinstance(value, list | tuple):
        return [*map(_escaped, value)]
    if not isinstance(value, dict):
        return value
    entries = {name: _escaped(entry) for name, entry in value.items()}
    return {_DECIMAL: [entries[_DECIMAL]]} if entries.keys() == {_DECIMAL} else entries


def _unescaped(entries: dict[str, Any]) -> Any:
    if entries.keys() == {_DECIMAL}:
        match entries[_DECIMAL]:
            case [value]:
                return {_DECIMAL: value}
            case str(digits):
                with contextlib.suppress(decimal.InvalidOperation):  # Version 0.3 wrapped nothing.
                    return decimal.Decimal(digits)
    return entries


_ENCODER = json.JSONEncoder(default=lambda number: {_DECIMAL: str(number)})
