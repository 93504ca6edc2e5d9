"""Writes the manual's reference pages from the declarations in the code: `make docs`."""

import argparse
import ast
import inspect
import json
from collections.abc import Iterable, Iterator, Sequence
from itertools import pairwise
from pathlib import Path
from typing import Any, get_args, get_origin

from pydantic import BaseModel

from ftr_assets.inputs.registry import INPUT_TABLES, MEANINGS
from ftr_assets.inputs.settings import Settings
from ftr_assets.inputs.values import Column
from ftr_assets.store.tables import TABLES
from ftr_assets.store.tables.schema import LEGS
from pipelines.cli import build_parser

_INPUTS = """\
The tables of a market folder, each a `.csv`, `.xlsx` or `.parquet` file.
A column in **bold** must be there. [The market folder](../inputs.md) has the units and conventions."""
_SETTINGS = "Every key of `market.toml`. An unknown key is an error that suggests the nearest one."
_TABLES = """\
Each is a view in `MARKET/store/market.duckdb`, and shows the current revision unless it says otherwise.
The single calculations write the same tables as CSV, without `legs`.
Money is in the currency of the prices."""
_COMMANDS = """\
`ftr COMMAND --help` says the same. Errors and progress go to standard error.
The exit status is 0 when done, 1 if a check or a solve failed, and 2 for bad input or usage."""
_TYPES = {"name": "text", "word": "keyword", "limit": "number or `inf`", "flag": "true or false"}
_BOUNDS = {"minimum": "≥", "exclusiveMinimum": ">", "maximum": "≤"}


def pages() -> dict[str, str]:
    """By file name. Raises a `ValueError` for anything that has no meaning."""
    return {
        "inputs.md": _page("Input files", _INPUTS, _inputs()),
        "settings.md": _page("Settings", _SETTINGS, _sections(Settings, "")),
        "tables.md": _page("Result tables", _TABLES, _results()),
        "commands.md": _page("Commands", _COMMANDS, _commands(build_parser(), "ftr")),
    }


def _page(title: str, introduction: str, sections: Iterable[tuple[str, str]]) -> str:
    sections = list(sections)
    index = ", ".join(f"[{name}](#{name.lower().replace(' ', '-').replace('.', '')})" for name, _ in sections)
    top = [f"# {title}", f"{introduction} `make docs` writes this page from the code.", index]
    return "\n\n".join([*top, *(f"## {name}\n\n{body}" for name, body in sections)]) + "\n"


def _table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    """The last column is the meaning."""
    if unexplained := [row[0] for row in rows if not row[-1]]:
        raise ValueError(f"no meaning is given for {', '.join(unexplained)}")
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(cell.replace("|", "\\|") for cell in line) + " |" for line in lines)


def _inputs() -> Iterator[tuple[str, str]]:
    def row(column: Column) -> list[str]:
        name = f"**`{column.name}`**" if column.required else f"`{column.name}`"
        least = "" if column.least is None else f", ≥ {column.least:g}"
        return [name, _TYPES.get(column.type, column.type) + least, _value(column.default), column.meaning]

    shared = INPUT_TABLES["holdings"]
    for name, meaning in sorted(MEANINGS.items()):
        columns, text = INPUT_TABLES[name], f"{meaning}."
        if name != "holdings" and columns[: len(shared)] == shared:
            columns, text = columns[len(shared) :], f"{text} The columns of [holdings](#holdings), and:"
        yield name, f"{text}\n\n" + _table(["Column", "Type", "Default", "Meaning"], [*map(row, columns)])
    if unexplained := INPUT_TABLES.keys() - MEANINGS.keys():
        raise ValueError(f"no meaning is given for {', '.join(unexplained)}")


def _sections(model: type[BaseModel], path: str) -> Iterator[tuple[str, str]]:
    meanings, schemas, rows = _docstrings(model), model.model_json_schema()["properties"], []
    inner: list[tuple[str, str]] = []
    for name, field in model.model_fields.items():
        by_name = get_origin(field.annotation) is dict
        kind = get_args(field.annotation)[1] if by_name else field.annotation
        if get_origin(kind) is None and isinstance(kind, type) and issubclass(kind, BaseModel):
            inner += _sections(kind, f"{path}.{name}{'.NAME' * by_name}".lstrip("."))
        else:
            default = "required" if field.is_required() else _value(field.default)
            rows.append([f"`{name}`", default, _allowed(schemas[name]), meanings.get(name, "").rstrip(".")])
    yield path or "Top level", _table(["Setting", "Default", "Values", "Meaning"], rows)
    yield from inner


def _docstrings(model: type[BaseModel]) -> dict[str, str]:
    """The text under each field. Pydantic can read it too, but then does so at every start."""
    [definition] = ast.parse(inspect.getsource(model)).body
    assert isinstance(definition, ast.ClassDef)
    return {
        ast.unparse(field.target): " ".join(ast.literal_eval(text.value).split())
        for field, text in pairwise(definition.body)
        if isinstance(field, ast.AnnAssign) and isinstance(text, ast.Expr)
    }


def _allowed(schema: dict[str, Any]) -> str:
    schema = schema.get("anyOf", [schema])[0]
    if choices := schema.get("enum") or schema.get("examples") or ("const" in schema and [schema["const"]]):
        return ", ".join(map(_value, choices))
    if schema.get("type") == "array":
        return f"list of {_allowed(schema['items'])}"
    kind = schema.get("format") or schema.get("type", "")
    kind = {"string": "text", "boolean": "true or false", "object": "table"}.get(kind, kind)
    return ", ".join(
        [kind, *(f"{sign} {schema[key]:,.10g}" for key, sign in _BOUNDS.items() if key in schema)]
    )


def _value(value: object) -> str:
    if value is None or value in ([], {}, ()):
        return ""
    return f"`{value:g}`" if isinstance(value, float) else f"`{json.dumps(value)}`"


def _results() -> Iterator[tuple[str, str]]:
    for name, table in sorted(TABLES.items()):
        key = f" A row for each {', '.join(f'`{column}`' for column in table.key)}." if table.key else ""
        rows = [[f"`{each.name}`", each.type.replace(LEGS, "list"), each.meaning] for each in table.fields]
        yield name, f"{table.meaning}.{key}\n\n" + _table(["Column", "Type", "Meaning"], rows)


def _commands(parser: argparse.ArgumentParser, name: str) -> Iterator[tuple[str, str]]:
    # argparse has no public way to list a parser's arguments.
    actions = [each for each in parser._actions if each.dest not in ("help", "version")]
    if groups := [each for each in actions if isinstance(each, argparse._SubParsersAction)]:
        for word, inner in sorted(groups[0].choices.items()):
            yield from _commands(inner, f"{name} {word}")
        return
    rows = []
    for each in sorted(actions, key=lambda action: bool(action.option_strings)):
        value = each.metavar or "|".join(map(str, each.choices or [each.dest.upper()]))
        words = [
            ", ".join(each.option_strings),
            *([value] if isinstance(value, str) else value) * (each.nargs != 0),
        ]
        spelt = " ".join(words).strip() + "..." * (each.nargs in ("+", "*"))
        optional = not each.option_strings and not each.required
        rows.append([f"`[{spelt}]`" if optional else f"`{spelt}`", (each.help or "") % vars(each)])
    description = " ".join((parser.description or "").split())
    yield name, f"{description}\n\n" + _table(["Argument", "Meaning"], rows)


if __name__ == "__main__":
    folder = Path(__file__).parents[1] / "docs" / "reference"
    folder.mkdir(exist_ok=True)
    for file, page in pages().items():
        (folder / file).write_text(page, encoding="utf-8")
