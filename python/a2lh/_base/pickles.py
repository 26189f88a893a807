"""Keeping the pickles of one release valid in the next, while private modules move."""

import dataclasses
import importlib
import sys
import types
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

_T = TypeVar("_T")

# Each module that a release's pickles name, with the module that now has its names.
_MOVED = {
    "a2lh._codes": "a2lh",
    "a2lh._datasets.account": "a2lh._tools.datasets.dataset",
    "a2lh._datasets.dataset": "a2lh._tools.datasets.dataset",
    "a2lh._files": "a2lh",
    "a2lh._files.dataset": "a2lh",
    "a2lh._files.loading": "a2lh",
    "a2lh._model": "a2lh",
    "a2lh._model.estimator": "a2lh",
    "a2lh._model.inputs": "a2lh",
    "a2lh._photos.hits": "a2lh.photos",
    "a2lh._photos.sheet": "a2lh.photos",
}
# The classes of these old modules only carry their state to `PhotoCollection`, which converts it.
_GONE = tuple(f"a2lh._photos.{name}" for name in ("catalogue", "stored", "text"))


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


class WithImagePath:
    """A dataclass whose ``image`` is pickled as text. One system cannot make another's Path."""

    def __getstate__(self) -> dict[str, Any]:
        state = vars(self)
        return state | {"image": state["image"] and str(state["image"])}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, image=state["image"] and Path(state["image"]))


class _State:
    pass


class _Alias(types.ModuleType):
    def __getattr__(self, name: str) -> object:
        if name.startswith("__"):  # Tools that walk `sys.modules` must not trigger imports.
            raise AttributeError(name)
        if self.__name__ in _GONE:
            return _State
        return getattr(importlib.import_module(_MOVED[self.__name__]), name)


def register_old_modules() -> None:
    """Unpickling imports the package first, and then finds the old module already there."""
    sys.modules.update({name: _Alias(name) for name in (*_MOVED, *_GONE)})
