"""The package's root exception, and the import of optional packages."""

import importlib
from typing import Any


class EdgeRulError(Exception):
    """The input or a setting cannot be used. The message says where, why and what to do."""


def require(module: str, extra: str = "train") -> Any:
    """Imports a package of an extra, or says how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise EdgeRulError(
            f'This needs {module}, from the "{extra}" extra. '
            f'In the edge-rul checkout: pip install ".[{extra}]"'
        ) from error
