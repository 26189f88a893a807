"""Checks of scalar arguments."""

import contextlib
import math
import numbers
from collections.abc import Collection
from typing import TypeVar

_T = TypeVar("_T")
_LONGEST_QUOTE = 200


def check_integer(name: str, value: object, low: int, high: int | None = None) -> int:
    # The test for int comes first, as it is several times faster.
    if isinstance(value, (int, numbers.Integral)) and not isinstance(value, bool):
        number = int(value)
        if number >= low and (high is None or number <= high):
            return number
    bounds = f"of at least {low}" if high is None else f"from {low} to {high}"
    raise ValueError(f"{name} must be an integer {bounds}, not {quoted(value)}")


def check_real(name: str, value: object, *, allow_zero: bool = False) -> float:
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        with contextlib.suppress(OverflowError):
            number = float(value)
            if math.isfinite(number) and (number > 0 or (allow_zero and number == 0)):
                return number
    kind = "zero or a positive number" if allow_zero else "a positive number"
    raise ValueError(f"{name} must be {kind}, not {quoted(value)}")


def check_choice(name: str, value: object, choices: Collection[_T]) -> _T:
    for choice in choices:
        if isinstance(value, type(choice)) and value == choice:
            return choice
    raise ValueError(f"{name} must be one of {listing(choices)}, not {quoted(value)}")


def quoted(value: object) -> str:
    """A user's value for a message, without the middle of a long one."""
    text = repr(value)
    return text if len(text) <= _LONGEST_QUOTE else f"{text[:120]} ... {text[-40:]}"


def listing(values: Collection[object], most: int = 12) -> str:
    """The first few values, for a message."""
    shown = [quoted(value) for value, _ in zip(values, range(most), strict=False)]
    return ", ".join(shown) + (f" and {len(values) - most} more" if len(values) > most else "")
