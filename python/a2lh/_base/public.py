"""Giving a class or a function the module name under which users import it."""

from collections.abc import Callable
from typing import TypeVar

_T = TypeVar("_T")


def public(module: str = "a2lh") -> Callable[[_T], _T]:
    """Pickles and tracebacks then name the public path, so private modules are free to move."""

    def rename(member: _T) -> _T:
        member.__module__ = module
        return member

    return rename
