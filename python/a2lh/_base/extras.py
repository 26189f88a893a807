"""Optional dependencies, imported on use."""

import importlib
from typing import Any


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
