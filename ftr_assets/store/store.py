"""A market's results on disk. Files are only ever added; the manifest says which are current."""

import hashlib
import uuid
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from datetime import UTC, datetime
from importlib.metadata import version
from pathlib import Path
from typing import Any

import polars as pl
from filelock import FileLock, Timeout

from ftr_assets.store import catalog
from ftr_assets.store.manifest import LEDGER, Manifest, Revision, flush, load_manifest, save_manifest
from ftr_assets.store.tables import TABLES

STORE_FOLDER = "store"
_VERSION = version("ftr-market")


class Store:
    def __init__(self, market_folder: Path) -> None:
        self.root = market_folder.resolve() / STORE_FOLDER
        self._manifest_path = self.root / "manifest.json"
        self.manifest = load_manifest(self._manifest_path)

    def current(self, step: str, partition: str) -> Revision | None:
        history = self.manifest.parts.get(f"{step}/{partition}")
        return history[-1] if history else None

    def read(self, table: str, step: str, partition: str) -> pl.DataFrame:
        """One step's rows of a table: its current revision's, or for the ledger all its revisions'."""
        history = self.manifest.parts.get(f"{step}/{partition}", [])
        revisions = history if table == LEDGER else history[-1:]
        return self._read(table, [each.files[table] for each in revisions if table in each.files])

    def read_all(self, table: str) -> pl.DataFrame:
        return self._read(table, self.manifest.files(table))

    def _read(self, table: str, files: list[str]) -> pl.DataFrame:
        frames = [pl.read_parquet(self.root / file, glob=False, hive_partitioning=False) for file in files]
        return pl.concat(frames) if frames else TABLES[table].schema.to_frame()

    @contextmanager
    def writing(self, wait: bool = True) -> Iterator[None]:
        """Writers take turns, and each starts from what the last one published."""
        self.root.mkdir(exist_ok=True)
        with FileLock(self.root / "writer.lock", blocking=wait):
            self.manifest = load_manifest(self._manifest_path)
            yield

    def publish(
        self,
        step: str,
        partition: str,
        inputs: str,
        tables: Mapping[str, pl.DataFrame],
        summary: dict[str, Any],
        checks: dict[str, str | None],
    ) -> Revision:
        """Adds a revision, all of its tables or none. The caller is `writing`.

        The views show it after `mend_catalog`.
        """
        part, files, digests = f"{step}/{partition}", {}, {}
        history = self.manifest.parts.get(part, [])
        name = f"{partition}.{step}.r{len(history) + 1}.{uuid.uuid4().hex[:8]}.parquet"
        for table, frame in tables.items():
            if frame.is_empty():
                continue
            path = self.root / "tables" / table / name
            path.parent.mkdir(parents=True, exist_ok=True)
            TABLES[table].conform(frame).rechunk().write_parquet(path, compression_level=1)
            flush(path)
            flush(path.parent)
            files[table] = path.relative_to(self.root).as_posix()
            with path.open("rb") as written:
                digests[table] = hashlib.file_digest(written, "sha256").hexdigest()
        published_at = datetime.now(UTC).isoformat(timespec="seconds")
        revision = Revision(len(history) + 1, inputs, files, digests, summary, checks, published_at, _VERSION)
        manifest = Manifest(self.manifest.sequence + 1, self.manifest.parts | {part: [*history, revision]})
        save_manifest(manifest, self._manifest_path)
        self.manifest = manifest
        return revision

    def mend_catalog(self) -> None:
        """Brings the views up to date, as after a move of the folder or a crash between two renames."""
        if catalog.is_current(self.root, self.manifest):
            return
        try:
            with self.writing(wait=not (self.root / catalog.CATALOG).exists()):
                catalog.refresh(self.root, self.manifest)
        except Timeout:
            pass  # a writer is at work, and refreshes the catalog itself
