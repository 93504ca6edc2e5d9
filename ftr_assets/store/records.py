"""The manifest as SQL: the definitions behind `revisions`, `input_files`, `history()` and `changes()`."""

import glob
import json
from pathlib import Path
from typing import Any

from ftr_assets.store.manifest import HELD_CHANGES, LEDGER, Manifest
from ftr_assets.store.tables import TABLES


def literal(text: str) -> str:
    return "'" + text.replace("'", "''") + "'"


def file_list(root: Path, files: list[str]) -> str:
    return ", ".join(literal(glob.escape(str(root / file))) for file in files)


def record_views(manifest: Manifest) -> dict[str, str]:
    revisions = [
        {
            "step": part.partition("/")[0],
            "partition_key": part.partition("/")[2],
            "revision": each.number,
            "sequence": each.sequence,
            "is_current": each is history[-1],
            "published_at": each.published_at,
            "version": each.version,
            "fingerprint": each.inputs or None,
            "recleared": each.recleared,
            "pruned": each.files.keys() != each.digests.keys(),
            "warnings": "\n".join(filter(None, each.checks.values())) or None,
        }
        for part, history in manifest.parts.items()
        for each in history
    ]
    contents = [
        {"file": file, "sha256": digest, "first_sequence": sequence}
        for file, versions in manifest.sources.items()
        for sequence, digest in versions
    ]
    return {
        "internal.published_revisions": _rows_view("published_revisions", "revisions", revisions),
        "internal.file_contents": _rows_view("file_contents", "input_files", contents),
    }


def history_macros(template: str, root: Path, manifest: Manifest) -> str:
    files: dict[str, list[str]] = {}
    for file in sorted(manifest.all_files()):
        files.setdefault(file.split("/")[1], []).append(file)
    cases = [
        f"WHEN {literal(table)} THEN [{file_list(root, names)}]"
        for table, names in files.items()
        if table not in (LEDGER, HELD_CHANGES)
    ]
    ledger = f"WHEN '{LEDGER}' THEN error('the ledger already holds every revision; query it by its name')"
    unknown = "ELSE error('no revision has stored rows of a table called ' || table_name)"
    return template.format(
        files=" ".join(["CASE table_name", *cases, ledger, unknown, "END::VARCHAR[]"]),
        bulk=f"({', '.join(literal(table.name) for table in TABLES.values() if table.hourly)})",
    )


def _rows_view(name: str, like: str, rows: list[dict[str, Any]]) -> str:
    types = json.dumps([{field.name: field.type for field in TABLES[like].fields}])
    source = f"from_json({literal(json.dumps(rows))}, {literal(types)})"
    return f"CREATE OR REPLACE VIEW internal.{name} AS SELECT unnest({source}, recursive := true);"
