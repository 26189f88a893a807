"""Keeping the pickles of public classes valid from one release to the next."""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

_T = TypeVar("_T")


def public(module: str = "a2lh") -> Callable[[_T], _T]:
    """Pickles and tracebacks then name the public path, so private modules are free to move."""

    def rename(member: _T) -> _T:
        member.__module__ = module
        return member

    return rename


class WithDefaults:
    """A dataclass whose older pickles lack some fields, which then get their defaults."""

    def __setstate__(self: Any, state: dict[str, Any]) -> None:
        for field in dataclasses.fields(self):
            if field.default_factory is not dataclasses.MISSING:
                vars(self)[field.name] = field.default_factory()
        vars(self).update(state)
