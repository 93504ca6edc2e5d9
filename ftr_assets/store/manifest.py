"""The manifest: which files make up the published state. Replacing it is the one atomic switch."""

import json
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from ftr_assets.errors import InputError
from ftr_assets.store.durable import replace_text

FORMAT_VERSION = 1
LEDGER = "ledger"
HELD_CHANGES = "held_changes"


@dataclass(frozen=True)
class Revision:
    """One publication of one step for one partition."""

    number: int
    sequence: int  # the manifest's, once this was in it
    inputs: str  # fingerprint of everything that it was computed from; blank for a withdrawal
    read: dict[str, str]  # by "step/partition", a fingerprint of what it read of that step's tables
    files: dict[str, str]  # by table, relative to the store; a pruned table has none
    digests: dict[str, str]  # of each table's file
    summary: dict[str, Any]
    checks: dict[str, str | None]  # by check: null if it passed, else what it found
    recleared: bool  # it replaced published awards
    published_at: str
    version: str


@dataclass(frozen=True)
class Hold:
    """A closed event whose inputs have changed so that its awards would differ. The published ones stand."""

    inputs: str  # fingerprint of the changed inputs
    summary: str
    file: str | None  # its rows of `held_changes`


@dataclass(frozen=True)
class Manifest:
    sequence: int = 0  # rises with every publication
    parts: dict[str, list[Revision]] = field(default_factory=dict)  # by "step/partition", oldest first
    holds: dict[str, Hold] = field(default_factory=dict)  # by "step/partition"
    # By input file, each content that it has had: from which sequence on, and its SHA-256 or null if gone.
    sources: dict[str, list[tuple[int, str | None]]] = field(default_factory=dict)

    def files(self, table: str) -> list[str]:
        """The current files of a table. The ledger is never superseded, so it has every revision's."""
        if table == HELD_CHANGES:
            return [hold.file for _, hold in sorted(self.holds.items()) if hold.file]
        parts = sorted(self.parts.items(), key=lambda item: item[0].split("/")[::-1])
        revisions = [each for _, history in parts for each in (history if table == LEDGER else history[-1:])]
        return [revision.files[table] for revision in revisions if table in revision.files]

    def all_files(self) -> set[str]:
        kept = (file for history in self.parts.values() for each in history for file in each.files.values())
        return {*kept, *self.files(HELD_CHANGES)}

    def sources_with(self, digests: dict[str, str]) -> dict[str, list[tuple[int, str | None]]]:
        """`sources`, if the next publication is made from the files in `digests`."""
        sources = dict(self.sources)
        for file in sorted({*sources, *digests}):
            contents = sources.get(file, [])
            if not contents or contents[-1][1] != digests.get(file):
                sources[file] = [*contents, (self.sequence + 1, digests.get(file))]
        return sources


def load_manifest(path: Path) -> Manifest:
    try:
        stored = json.loads(path.read_text(encoding="utf-8"))
        if stored["format"] > FORMAT_VERSION:
            cause = f"is of store format {stored['format']}, but this ftr-market reads up to {FORMAT_VERSION}"
            raise InputError.at(path, f"{cause}; install a newer ftr-market")
        parts = {part: [Revision(**each) for each in history] for part, history in stored["parts"].items()}
        holds = {part: Hold(**each) for part, each in stored["holds"].items()}
        return Manifest(stored["sequence"], parts, holds, stored["sources"])
    except FileNotFoundError:
        return Manifest()
    except (ValueError, KeyError, TypeError, AttributeError) as error:
        raise InputError.at(path, f"is damaged: {error}") from error


def save_manifest(manifest: Manifest, path: Path) -> None:
    replace_text(path, json.dumps({"format": FORMAT_VERSION, **vars(manifest)}, default=vars))
