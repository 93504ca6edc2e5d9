"""Writes a market folder."""

import shutil
from collections.abc import Mapping
from pathlib import Path

import polars as pl

from ftr_assets.errors import InputError

Files = Mapping[str, str | pl.DataFrame]  # by path within the folder


def write_folder(folder: Path, files: Files) -> None:
    """Into a new or empty folder only, so that nobody's work is overwritten."""
    if not is_vacant(folder):
        raise InputError.at(folder, "already exists and is not an empty folder")
    existed = folder.exists()
    try:
        # The settings mark a folder as a market, so they come last.
        for name in sorted(files, key=lambda name: name.endswith(".toml")):
            path, content = folder / name, files[name]
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_text(content if isinstance(content, str) else content.write_csv(), encoding="utf-8")
    except BaseException:
        if not existed:
            shutil.rmtree(folder, ignore_errors=True)
        raise


def is_vacant(folder: Path) -> bool:
    return not folder.exists() or (folder.is_dir() and not any(folder.iterdir()))
