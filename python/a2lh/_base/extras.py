"""Dependencies that may be absent: the extras, and in a service all but NumPy."""

import importlib
import importlib.util
from typing import Any

_USUAL = "scipy scikit-learn pandas threadpoolctl tqdm"


def require_usual(work: str, *modules: str) -> None:
    """A plain install has these modules, and a service's does not."""
    for module in modules:
        if importlib.util.find_spec(module) is None:
            raise ModuleNotFoundError(
                f"{work} needs {module}, and this install of a2lh can only encode and search: "
                f"add the rest with `pip install {_USUAL}`",
                name=module,
            )


def require(module: str, extra: str) -> Any:
    """Import a module, or name the command that installs it."""
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        raise ModuleNotFoundError(
            f"this needs {error.name}: install a2lh[{extra}], "
            f'with `pip install ".[{extra}]"` in a clone of a2lh',
            name=error.name,
        ) from None


class OnUse:
    """Stands for an optional module, and imports it when one of its names is first needed."""

    def __init__(self, module: str, extra: str) -> None:
        self._module = module
        self._extra = extra

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(require(self._module, self._extra), name)
