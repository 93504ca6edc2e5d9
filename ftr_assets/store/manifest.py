"""The manifest: which files make up the published state. Replacing it is the one atomic switch."""

import json
import os
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from ftr_assets.errors import InputError

FORMAT_VERSION = 1
LEDGER = "ledger"


@dataclass(frozen=True)
class Revision:
    """One publication of one step for one partition."""

    number: int
    inputs: str  # fingerprint of everything that it was computed from
    files: dict[str, str]  # by table, relative to the store
    digests: dict[str, str]  # of each table's content
    summary: dict[str, Any]
    checks: dict[str, str | None]  # by check: null if it passed, else what it found
    published_at: str
    version: str


@dataclass(frozen=True)
class Manifest:
    sequence: int = 0  # rises with every publication
    parts: dict[str, list[Revision]] = field(default_factory=dict)  # by "step/partition", oldest first

    def files(self, table: str) -> list[str]:
        """The current files of a table. The ledger is never superseded, so it has every revision's."""
        parts = sorted(self.parts.items(), key=lambda item: item[0].split("/")[::-1])
        revisions = [each for _, history in parts for each in (history if table == LEDGER else history[-1:])]
        return [revision.files[table] for revision in revisions if table in revision.files]


def load_manifest(path: Path) -> Manifest:
    try:
        stored = json.loads(path.read_text(encoding="utf-8"))
        if stored["format"] > FORMAT_VERSION:
            cause = f"is of store format {stored['format']}, but this ftr-market reads up to {FORMAT_VERSION}"
            raise InputError.at(path, cause)
        parts = {part: [Revision(**each) for each in history] for part, history in stored["parts"].items()}
        return Manifest(stored["sequence"], parts)
    except FileNotFoundError:
        return Manifest()
    except (ValueError, KeyError, TypeError) as error:
        raise InputError.at(path, f"is damaged: {error}") from error


def save_manifest(manifest: Manifest, path: Path) -> None:
    replace_text(path, json.dumps({"format": FORMAT_VERSION, **vars(manifest)}, default=vars))


def replace_text(path: Path, text: str) -> None:
    """A reader, or the next run after a crash, finds all of the old text or all of the new."""
    draft = path.with_suffix(".draft")
    draft.write_text(text, encoding="utf-8")
    flush(draft)
    draft.replace(path)
    flush(path.parent)


def flush(path: Path) -> None:
    """Makes a file's content, or a folder's list of names, survive a power cut."""
    if path.is_dir() and os.name == "nt":
        return
    descriptor = os.open(path, os.O_RDONLY if path.is_dir() else os.O_RDWR)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
