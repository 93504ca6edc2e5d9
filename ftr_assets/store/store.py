"""A market's results on disk. Files are only ever added; the manifest says which are current."""

import glob
import hashlib
import io
import uuid
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from importlib.metadata import version
from pathlib import Path
from typing import Any

import polars as pl
from filelock import FileLock, Timeout

from ftr_assets.errors import InputError
from ftr_assets.store import catalog
from ftr_assets.store.durable import flush, replace_bytes
from ftr_assets.store.manifest import (
    HELD_CHANGES,
    LEDGER,
    Hold,
    Manifest,
    Revision,
    load_manifest,
    save_manifest,
)
from ftr_assets.store.tables import TABLES

STORE_FOLDER = "store"
_VERSION = version("ftr-market")


class Store:
    def __init__(self, market_folder: Path) -> None:
        if market_folder.is_file():
            raise InputError.at(market_folder, "is not a folder")
        self.root = market_folder.resolve() / STORE_FOLDER
        self._manifest_path = self.root / "manifest.json"
        self._unfinished = self.root / "unfinished"  # holds the name of the files that are being written
        self.manifest = load_manifest(self._manifest_path)

    def published(self) -> dict[tuple[str, str], Revision]:
        """The current revisions, by step and partition."""
        parts = ((part.partition("/"), history) for part, history in self.manifest.parts.items())
        return {(step, partition): history[-1] for (step, _, partition), history in parts}

    def history(self, step: str, partition: str) -> list[Revision]:
        """Oldest first."""
        return self.manifest.parts.get(f"{step}/{partition}", [])

    def current(self, step: str, partition: str) -> Revision | None:
        history = self.history(step, partition)
        return history[-1] if history else None

    def hold(self, step: str, partition: str) -> Hold | None:
        return self.manifest.holds.get(f"{step}/{partition}")

    def read(self, table: str, step: str, partition: str) -> pl.DataFrame:
        """One step's rows of a table: its current revision's, or for the ledger all its revisions'."""
        history = self.history(step, partition)
        revisions = history if table == LEDGER else history[-1:]
        return self._read(table, [each.files[table] for each in revisions if table in each.files])

    def read_all(self, table: str) -> pl.DataFrame:
        return self._read(table, self.manifest.files(table))

    def _read(self, table: str, files: list[str]) -> pl.DataFrame:
        frames = [pl.read_parquet(self.root / file, glob=False, hive_partitioning=False) for file in files]
        return pl.concat(frames) if frames else TABLES[table].schema.to_frame()

    @contextmanager
    def taking_turn(self, waiting: Callable[[], None] = lambda: None) -> Iterator[None]:
        """For a whole run, from before it reads the inputs, so that old inputs never overtake new ones."""
        self.root.mkdir(exist_ok=True)
        if self.is_busy():
            waiting()
        with FileLock(self.root / "run.lock"):
            self.manifest = load_manifest(self._manifest_path)
            yield

    def is_busy(self) -> bool:
        """Whether a run has its turn."""
        with suppress(Timeout), FileLock(self.root / "run.lock", blocking=False):
            return False
        return True

    @contextmanager
    def writing(self) -> Iterator[None]:
        """For one step. Each writer starts from what the last one published."""
        self.root.mkdir(exist_ok=True)
        with FileLock(self.root / "writer.lock"):
            if not self._manifest_path.exists():
                if (self.root / "tables").exists():  # starting afresh would clear closed auctions again
                    cause = f"is missing; restore it from a backup, or delete {self.root} to start afresh"
                    raise InputError.at(self._manifest_path, cause)
                save_manifest(Manifest(), self._manifest_path)
            self._discard_unfinished()
            try:
                yield
            finally:
                if self._unfinished.exists():
                    self._discard_unfinished()

    def publish(
        self,
        step: str,
        partition: str,
        inputs: str,
        tables: Mapping[str, pl.DataFrame],
        summary: dict[str, Any],
        checks: dict[str, str | None],
        *,
        read: dict[str, str] | None = None,
        sources: dict[str, str] | None = None,
        recleared: bool = False,
    ) -> Revision:
        """Adds a revision, all of its tables or none. The caller is `writing`.

        The views show it after `mend_catalog`.
        """
        part, old = f"{step}/{partition}", self.manifest
        history = old.parts.get(part, [])
        files, digests = self._write(f"{partition}.{step}.r{len(history) + 1}", tables)
        revision = Revision(
            number=len(history) + 1,
            sequence=old.sequence + 1,
            inputs=inputs,
            read=read or {},
            files=files,
            digests=digests,
            summary=summary,
            checks=checks,
            recleared=recleared,
            published_at=datetime.now(UTC).isoformat(timespec="seconds"),
            version=_VERSION,
        )
        self._switch(
            Manifest(
                revision.sequence,
                old.parts | {part: [*history, revision]},
                {name: hold for name, hold in old.holds.items() if name != part},
                old.sources if sources is None else old.sources_with(sources),
            )
        )
        return revision

    def place_hold(self, step: str, partition: str, inputs: str, summary: str, changes: pl.DataFrame) -> None:
        files, _ = self._write(f"{partition}.{step}.held", {HELD_CHANGES: changes})
        hold = Hold(inputs, summary, files.get(HELD_CHANGES))
        self._switch(replace(self.manifest, holds=self.manifest.holds | {f"{step}/{partition}": hold}))

    def lift_hold(self, step: str, partition: str) -> None:
        holds = {name: hold for name, hold in self.manifest.holds.items() if name != f"{step}/{partition}"}
        self._switch(replace(self.manifest, holds=holds))

    def missing(self, revision: Revision) -> list[str]:
        """The tables whose file has been deleted by hand."""
        return [table for table, file in revision.files.items() if not (self.root / file).exists()]

    def restore(self, revision: Revision, table: str, frame: pl.DataFrame) -> bool:
        """Puts a missing file back, if `frame` gives the very bytes that were published."""
        content, path = _parquet(table, frame), self.root / revision.files[table]
        if hashlib.sha256(content).hexdigest() != revision.digests[table]:
            return False
        path.parent.mkdir(parents=True, exist_ok=True)
        replace_bytes(path, content)
        return True

    def prune(self, age: timedelta, dry_run: bool = False) -> dict[str, int]:
        """Deletes the hourly tables of revisions superseded at least `age` ago. Returns bytes by file."""
        bulk = [table.name for table in TABLES.values() if table.hourly and table.name != LEDGER]
        cutoff = datetime.now(UTC) - age

        def pruned(revision: Revision, successor: Revision) -> Revision:
            if datetime.fromisoformat(successor.published_at) > cutoff:
                return revision
            return replace(
                revision, files={key: file for key, file in revision.files.items() if key not in bulk}
            )

        with self.writing():
            parts = {
                part: [*map(pruned, history, history[1:]), history[-1]]
                for part, history in self.manifest.parts.items()
            }
            manifest = replace(self.manifest, parts=parts)
            # By what is on disk, so that this also finishes a pruning that was cut short.
            found = [path for table in (*bulk, HELD_CHANGES) for path in self._on_disk(table, "*.parquet")]
            sizes = {file: (self.root / file).stat().st_size for file in set(found) - manifest.all_files()}
            if not dry_run:
                self._switch(manifest)
                self.mend_catalog()
                for file in sizes:
                    (self.root / file).unlink()
        return sizes

    def mend_catalog(self) -> None:
        """Brings the views up to date: after steps were published, a crash, or a move of the folder."""
        if not catalog.is_current(self.root, self.manifest):
            self.root.mkdir(exist_ok=True)
            with FileLock(self.root / "catalog.lock"):
                self.manifest = load_manifest(self._manifest_path)
                catalog.refresh(self.root, self.manifest)

    def _write(self, stem: str, tables: Mapping[str, pl.DataFrame]) -> tuple[dict[str, str], dict[str, str]]:
        name, files, digests = f"{stem}.{uuid.uuid4().hex[:8]}.parquet", {}, {}
        self._unfinished.write_text(name, encoding="utf-8")
        for table, frame in tables.items():
            if frame.is_empty():
                continue
            content = _parquet(table, frame)
            path = self.root / "tables" / table / name
            if not path.parent.exists():
                path.parent.mkdir(parents=True)
                flush(path.parent.parent)
            path.write_bytes(content)
            flush(path)
            flush(path.parent)
            files[table] = path.relative_to(self.root).as_posix()
            digests[table] = hashlib.sha256(content).hexdigest()
        return files, digests

    def _switch(self, manifest: Manifest) -> None:
        save_manifest(manifest, self._manifest_path)
        self.manifest = manifest
        self._unfinished.unlink(missing_ok=True)

    def _discard_unfinished(self) -> None:
        """Deletes the files of a publication that was cut short before its switch."""
        self.manifest = load_manifest(self._manifest_path)
        if self._unfinished.exists():
            if name := self._unfinished.read_text(encoding="utf-8", errors="replace").strip("\0"):
                for file in set(self._on_disk("*", glob.escape(name))) - self.manifest.all_files():
                    (self.root / file).unlink()
            self._unfinished.unlink()

    def _on_disk(self, table: str, name: str) -> list[str]:
        return [path.relative_to(self.root).as_posix() for path in self.root.glob(f"tables/{table}/{name}")]


def _parquet(table: str, frame: pl.DataFrame) -> memoryview:
    """Through memory, so that a full disk is a plain OSError."""
    content = io.BytesIO()
    TABLES[table].conform(frame).rechunk().write_parquet(content, compression_level=1)
    return content.getbuffer()
