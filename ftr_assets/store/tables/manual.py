"""Writes the manual's page of result tables from the registry: `make docs`."""

from ftr_assets.store.tables import TABLES
from ftr_assets.store.tables.schema import LEGS

_INTRODUCTION = """\
# Result tables

Each is a view in `MARKET/store/market.duckdb`, and shows the current revision unless it says otherwise.
The single calculations write the same tables as CSV, without `legs`. Money is in the currency of the prices.
`make docs` writes this page from the table registry.
"""


def tables_page() -> str:
    parts = [_INTRODUCTION, ", ".join(f"[{name}](#{name})" for name in sorted(TABLES)) + "\n"]
    for name, table in sorted(TABLES.items()):
        key = f" A row for each {', '.join(f'`{column}`' for column in table.key)}." if table.key else ""
        rows = [
            f"| `{field.name}` | {'list' if field.type == LEGS else field.type} | {field.meaning} |\n"
            for field in table.fields
        ]
        parts += [
            f"## {name}\n\n{table.meaning}.{key}\n",
            "| Column | Type | Meaning |\n|---|---|---|\n" + "".join(rows),
        ]
    return "\n".join(parts)


if __name__ == "__main__":
    print(tables_page(), end="")
