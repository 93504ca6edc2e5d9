"""Imports what only an extra installs."""

from importlib import import_module
from types import ModuleType

from ftr_assets.errors import InputError


def require(module: str, extra: str, needed_by: str) -> ModuleType:
    try:
        return import_module(module)
    except ImportError as error:
        raise InputError.at(
            needed_by,
            f"needs {module}, which is not installed. Install it with: pip install 'ftr-market[{extra}]' "
            f"(in a clone: pip install '.[{extra}]')",
        ) from error
