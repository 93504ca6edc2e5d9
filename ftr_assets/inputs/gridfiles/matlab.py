"""The little of MATLAB that case files use: tables, arithmetic, and assignments to parts of a table.

The text is interpreted here and never run. Any other statement is refused with its line.
"""

import operator
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from ftr_assets.arrays import Floats, Ints
from ftr_assets.errors import InputError
from ftr_assets.inputs.text import read_lines

_NUMBERED_FROM_ONE = (
    "PQ PV REF NONE",
    "BUS_I BUS_TYPE PD QD GS BS BUS_AREA VM VA BASE_KV ZONE VMAX VMIN",
    "F_BUS T_BUS BR_R BR_X BR_B RATE_A RATE_B RATE_C TAP SHIFT BR_STATUS ANGMIN ANGMAX",
    "GEN_BUS PG QG QMAX QMIN VG MBASE GEN_STATUS PMAX PMIN",
    "PW_LINEAR POLYNOMIAL",
    "MODEL STARTUP SHUTDOWN NCOST COST",
    "CT_TBUS CT_TGEN CT_TBRCH CT_TAREABUS CT_TAREAGEN CT_TAREABRCH CT_TLOAD CT_TAREALOAD "
    "CT_TGENCOST CT_TAREAGENCOST",
    "CT_REP CT_REL CT_ADD",
    "CT_LOAD_ALL_PQ CT_LOAD_FIX_PQ CT_LOAD_DIS_PQ CT_LOAD_ALL_P CT_LOAD_FIX_P CT_LOAD_DIS_P",
)
CONSTANTS = {name: number for names in _NUMBERED_FROM_ONE for number, name in enumerate(names.split(), 1)}
_VALUES = CONSTANTS | {"pi": np.pi, "Inf": np.inf, "inf": np.inf, "NaN": np.nan, "true": 1, "false": 0}
_FUNCTIONS = {name: getattr(np, name) for name in ("sqrt", "abs", "exp", "sin", "cos", "tan")}
_FUNCTIONS |= {"acos": np.arccos, "asin": np.arcsin, "atan": np.arctan}
_OPERATORS = {  # with how tightly each binds
    "+": (2, operator.add),
    "-": (2, operator.sub),
    "*": (3, operator.mul),
    "/": (3, operator.truediv),
    "^": (5, operator.pow),
}
_NAME = r"[A-Za-z]\w*(?:\.[A-Za-z]\w*)*"
_TOKEN = re.compile(rf"(?:\d+(?:\.(?![*/^])\d*)?|\.\d+)(?:[eE][-+]?\d+)?|{_NAME}|\[[^\]]*\]|\.[*/^]|\S")
_TEXT_OR_COMMENT = re.compile(r"""(?<![\w\])}.])'(?:[^']|'')*'|"[^"]*"|[%#].*|\.\.\..*""")
_HARMLESS = re.compile(
    r"function\b.*|end(function)?|define_constants(\(\))?|\[[\w\s,~]*\]\s*=\s*idx_\w+(\(\))?"
)
_JOINED = "\r"  # marks a line that `...` continues, so that lines can still be counted


@dataclass
class Script:
    """The variables of a file, without the name of their struct. Text and cell arrays are left out."""

    values: dict[str, Floats] = field(default_factory=dict)
    lines: dict[str, Ints] = field(default_factory=dict)  # of each row of a table


class _Unreadable(Exception):
    def __init__(self, cause: str = "", line: int | None = None) -> None:
        self.cause, self.line = cause, line


def read_script(path: Path) -> Script:
    script = Script()
    skipping: list[bool] = []  # for each open `if`
    for line, statement in _statements(path):
        word = re.match(r"\w*", statement)[0]  # type: ignore[index]
        try:
            with np.errstate(all="ignore"):
                if word == "if":
                    skipping.append(any(skipping) or not _Expression(statement[2:], script).whole().all())
                elif word in ("end", "endif") and skipping:
                    skipping.pop()
                elif word in ("else", "elseif", "for", "while", "switch", "try"):
                    raise _Unreadable
                elif any(skipping) or _HARMLESS.fullmatch(statement):
                    pass
                elif statement == "return":
                    break
                else:
                    _assign(statement, line, script)
        except (_Unreadable, ValueError, IndexError, RecursionError) as error:
            shown = " ".join(statement[:60].split())
            cause = f"has code that cannot be applied, as a case is read and never run: {shown}"
            known = error if isinstance(error, _Unreadable) else _Unreadable()
            raise InputError.at(path, known.cause or cause, known.line or line) from None
    return script


def _statements(path: Path) -> Iterator[tuple[int, str]]:
    """Each with the line on which it starts."""

    def blanked(match: re.Match[str]) -> str:
        return {"%": "", "#": "", ".": _JOINED}.get(match[0][0], "''")

    lines, commented = [], 0
    for line in read_lines(path):
        commented += line.strip() == "%{"
        plain = not any(map(line.__contains__, ("%", "'", '"', "#", "...")))
        lines.append("" if commented else line if plain else _TEXT_OR_COMMENT.sub(blanked, line))
        commented -= commented > 0 and line.strip() == "%}"
    text = "\n".join(lines).replace(_JOINED + "\n", _JOINED) + "\n"

    outside, inside = re.compile(r"[\[\](){};,\n]"), re.compile(r"[\[\](){}]")
    start, position, depth, number = 0, 0, 0, 1
    while mark := (inside if depth else outside).search(text, position):
        position = mark.end()
        depth = max(depth + (mark[0] in "[({") - (mark[0] in "])}"), 0)
        if mark[0] in ";,\n":
            if statement := text[start : mark.start()].strip():
                yield number, statement
            number += text.count("\n", start, position) + text.count(_JOINED, start, position)
            start = position
    if depth:
        raise InputError.at(path, "has a bracket that is never closed; is the file cut short?", number)


def _assign(statement: str, line: int, script: Script) -> None:
    match = re.match(rf"({_NAME})\s*(\([^=]*\))?\s*=\s*", statement)
    if match is None:
        raise _Unreadable
    name, source = _variable(match[1]), statement[match.end() :]
    if match[2]:
        if name not in script.values:
            raise _Unreadable
        table, value = script.values[name], _Expression(source, script).whole()
        table[_Expression(match[2], script).cells(table)] = value
    elif re.fullmatch(r"''|\{[^{}]*\}|\[[\s;,']*'[\s;,']*\]|struct(\(\))?", source):
        script.values.pop(name, None)
    elif source.startswith("[") and source.find("]") == len(source) - 1:
        first_line = line + match[0].count(_JOINED)
        script.values[name], script.lines[name] = _table(source[1:-1], name, first_line, script)
    else:
        script.values[name] = _Expression(source, script).whole().copy()
        script.lines[name] = np.full(len(script.values[name]), line)


def _variable(name: str) -> str:
    return name.partition(".")[2] or name


def _table(body: str, name: str, line: int, script: Script) -> tuple[Floats, Ints]:
    rows, lines = [], []
    known: dict[str, float] = {}

    def element(text: str) -> float:
        if text not in known:
            try:
                known[text] = float(text) if text.isdigit() else _Expression(text, script).whole().item()
            except (_Unreadable, ValueError, IndexError):
                raise _Unreadable(f"'{text[:40]}' in {name} is not a number", line) from None
        return known[text]

    for text in body.replace(",", " ").split("\n"):
        for cells in filter(None, map(str.split, text.split(";"))):
            try:
                rows.append(list(map(float, cells)))
            except ValueError:
                rows.append(list(map(element, cells)))
            lines.append(line)
        line += 1 + text.count(_JOINED)
    width = int(np.bincount([len(row) for row in rows] or [0]).argmax())
    if name.endswith("cost"):  # each row states its own length
        width = max(map(len, rows), default=0)
        rows = [row + [np.nan] * (width - len(row)) for row in rows]
    for row, at in zip(rows, lines, strict=True):
        if len(row) != width:
            raise _Unreadable(f"this row of {name} has {len(row)} values, but others have {width}", at)
    return np.array(rows, dtype=float).reshape(len(rows), width), np.array(lines, dtype=np.int64)


class _Expression:
    """Every value is a matrix, as in MATLAB."""

    def __init__(self, text: str, script: Script) -> None:
        self._tokens, self._script = ["", *reversed(_TOKEN.findall(text))], script
        self._end: int | None = None  # what `end` means in the index being read

    def whole(self) -> Floats:
        value = self._value(0)
        self._expect("")
        return value

    def cells(self, table: Floats) -> Any:
        """Reads `(rows, columns)`."""
        outer, indices = self._end, []
        for opening, size in zip("(,", table.shape, strict=True):
            self._expect(opening)
            self._end = size
            if self._tokens[-1] == ":":
                self._tokens.pop()
                indices.append(np.arange(size))
                continue
            numbers = self._value(0).ravel()
            if self._tokens[-1] == ":":
                self._tokens.pop()
                numbers = np.arange(max(numbers.item(), 0), min(self._value(0).item(), size + 1) + 1)
            if not np.isin(numbers, np.arange(1, size + 1)).all() or len(numbers) > size:
                raise _Unreadable
            indices.append(numbers.astype(np.int64) - 1)
        self._expect(")")
        self._end = outer
        return np.ix_(*indices)

    def _value(self, binding: int) -> Floats:
        left = self._operand()
        while (symbol := self._tokens[-1].lstrip(".")) in _OPERATORS and _OPERATORS[symbol][0] > binding:
            by_element = self._tokens.pop() != symbol or symbol in "+-"
            right = self._value(_OPERATORS[symbol][0])
            scalar = {"*": min(left.size, right.size), "/": right.size}.get(
                symbol, left.size * right.size
            ) == 1
            if not (scalar or (by_element and (left.shape == right.shape or 1 in (left.size, right.size)))):
                raise _Unreadable
            left = _OPERATORS[symbol][1](left, right)
        return left

    def _operand(self) -> Floats:
        token = self._tokens.pop()
        if token in ("+", "-"):
            return self._value(4) * (-1 if token == "-" else 1)
        if token == "(" or token in _FUNCTIONS:
            if token != "(":
                self._expect("(")
            value = self._value(0)
            self._expect(")")
            return _FUNCTIONS[token](value) if token in _FUNCTIONS else value
        if token.startswith("[") and token.endswith("]"):
            return _table(token[1:-1], "a list", 0, self._script)[0]
        if (table := self._script.values.get(_variable(token))) is not None:
            return table[self.cells(table)] if self._tokens[-1] == "(" else table
        number = self._end if token == "end" and self._end is not None else _VALUES.get(token, token)
        return np.array([[float(number)]])

    def _expect(self, token: str) -> None:
        if self._tokens.pop() != token:
            raise _Unreadable
