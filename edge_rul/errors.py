"""The package's root exception, and the import of optional packages."""

import importlib
import re
from typing import Any


class EdgeRulError(Exception):
    """The input or a setting cannot be used. The message says where, why and what to do."""


class FieldError(EdgeRulError):
    """A setting cannot be used. The message names it as a field, in backticks."""

    def in_flags(self) -> str:
        """The message with each field spelled as the command line's flag."""
        return re.sub(r"`([a-z_]+)`", lambda field: f"--{field[1].replace('_', '-')}", str(self))


class NotSavedError(EdgeRulError, OSError):
    """A run has ended with work that the disk did not take."""


def require(module: str, extra: str = "train") -> Any:
    """Imports a package of an extra, or says how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise EdgeRulError(
            f'This needs {module}, from the "{extra}" extra. '
            f'In the edge-rul checkout: pip install ".[{extra}]"'
        ) from error
