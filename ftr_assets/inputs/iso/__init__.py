"""The files that ISOs publish: day-ahead prices and auction results, recognised by their content."""

from collections.abc import Iterable
from pathlib import Path

from ftr_assets.errors import InputError
from ftr_assets.inputs import limits
from ftr_assets.inputs.sheets import READABLE, is_hidden
from ftr_assets.inputs.table import Source


def files_of(sources: Iterable[Source]) -> list[Source]:
    """Each folder is replaced by the tables and archives in it, at any depth."""
    found: list[Source] = []
    for source in sources:
        if not (isinstance(source, Path) and source.is_dir()):
            found.append(source)
            continue
        paths = []
        for path in source.rglob("*"):
            hidden = any(map(is_hidden, path.relative_to(source).parts))
            if path.suffix.lower() in READABLE and not hidden and path.is_file():
                paths.append(path)
                limits.check(source, len(paths), limits.FILES, "files or more")
        if not paths:
            raise InputError.at(source, "is a folder that holds no table")
        found += sorted(paths)
    return found
