"""The private modules that pickles of version 0.1 name, and that have moved since."""

import importlib
import sys
import types

# Each old module, with the module that now has its public names.
_MOVED = {
    "a2lh._codes": "a2lh",
    "a2lh._files": "a2lh",
    "a2lh._files.dataset": "a2lh",
    "a2lh._files.loading": "a2lh",
    "a2lh._model": "a2lh",
    "a2lh._model.estimator": "a2lh",
    "a2lh._model.inputs": "a2lh",
}
# The classes of these old modules only carry their state to `PhotoCollection`, which converts it.
_GONE = tuple(f"a2lh._photos.{name}" for name in ("catalogue", "stored", "text"))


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
