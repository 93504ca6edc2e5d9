"""Collects faults in the inputs, so that one run reports them all."""

from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from difflib import get_close_matches

import polars as pl

from ftr_assets.errors import InputError, Problem
from ftr_assets.inputs.limits import PROBLEMS_OF_A_KIND

_MOST_COMPARED = 100_000  # each suggestion scans every known name
_FEW_ROWS = 500


class Problems:
    def __init__(self) -> None:
        self.found: list[Problem] = []

    def __len__(self) -> int:
        return len(self.found)

    def add(self, file: object, row: int | None, cause: str) -> None:
        self.found.append(Problem(str(file), row, cause))

    def reported_since(self, count: int) -> pl.Expr:
        """Whether a `row` has a problem other than the first `count`, so that it need not get another."""
        return pl.col("row").is_in([each.row for each in self.found[count:] if each.row])

    def flag(self, rows: pl.DataFrame, wrong: pl.Expr | pl.Series | bool, cause: str) -> None:
        """A problem for each of `rows` where `wrong` holds. `cause` may name columns in braces."""
        if rows.is_empty() or wrong is False or (isinstance(wrong, pl.Series) and not wrong.any()):
            return
        found = rows if wrong is True else rows.filter(wrong)
        if found.is_empty():
            return
        for row in found.head(PROBLEMS_OF_A_KIND).iter_rows(named=True):
            self.add(row["file"], row["row"], cause.format_map(row))
        if (more := found.height - PROBLEMS_OF_A_KIND) > 0:
            self.add(row["file"], row["row"], f"{more:,} further rows have the same fault")

    def unknown(self, rows: pl.DataFrame, column: str, known: Collection[str], what: str) -> None:
        """A problem for each value of `column` that is not `known`."""
        names = rows[column]
        distinct = set(names.unique() if len(names) > _FEW_ROWS else names.to_list()) - {None}
        if distinct and isinstance(known, pl.Series):
            known = known.to_list()
        if not distinct or not (strangers := sorted(distinct.difference(known))):
            return
        hints = {
            name: suggestion(name, known) for name in strangers[: _MOST_COMPARED // (len(known) + 1) + 1]
        }
        found = rows.filter(names.is_in(strangers)).select("file", "row", name=column)
        found = found.with_columns(hint=pl.col("name").replace_strict(hints, default=""), what=pl.lit(what))
        self.flag(found, True, column + " '{name}' is not {what}{hint}")

    def repeated(self, rows: pl.DataFrame, *key: str) -> None:
        """A problem for each row whose `key` an earlier row has."""
        if rows.height < 2 or (len(key) == 1 and rows[key[0]].n_unique() == rows.height):
            return
        named = rows.drop_nulls(key).with_columns(first_row=pl.col("row").min().over(key))
        what = " with ".join(f"{column} '{{{column}}}'" for column in key)
        self.flag(named, pl.col("row") != pl.col("first_row"), what + " is already in row {first_row}")

    def disagreeing(self, rows: pl.DataFrame, key: str, *columns: str) -> pl.DataFrame:
        """Rows that share `key` must agree in `columns`. Returns them with blanks filled from each other."""
        if rows[key].n_unique() == rows.height:
            return rows
        for column in columns:
            given = rows.drop_nulls([key, column]).with_columns(
                first=pl.col(column).first().over(key), first_row=pl.col("row").first().over(key)
            )
            cause = f"{column} is '{{{column}}}', but '{{first}}' in row {{first_row}}"
            cause += f" of the same {key} '{{{key}}}'"
            self.flag(given, pl.col(column) != pl.col("first"), cause)
        return rows.with_columns(pl.col(*columns).drop_nulls().first().over(key))

    @contextmanager
    def collecting(self) -> Iterator[None]:
        """Keeps the problems of an `InputError` and carries on."""
        try:
            yield
        except InputError as error:
            self.found += error.problems

    def stop_if_any(self) -> None:
        if self.found:
            files = {file: at for at, file in enumerate(dict.fromkeys(each.file for each in self.found))}
            raise InputError(
                sorted(dict.fromkeys(self.found), key=lambda each: (files[each.file], each.row or 0))
            )


def suggestion(name: str, known: Collection[str], cutoff: float = 0.6) -> str:
    """Text to append to a message, if one of `known` is close to `name`."""
    by_lower = {each.lower(): each for each in sorted(known)}
    if (whole := name.removesuffix(".0")) != name and whole in by_lower:  # else '1.0' would suggest '10'
        return f"; did you mean '{whole}'?"
    close = get_close_matches(name[:200].lower(), by_lower, n=1, cutoff=cutoff)
    return f"; did you mean '{by_lower[close[0]]}'?" if close else ""


def counted(count: int, thing: str, things: str | None = None) -> str:
    return f"{count:,} {thing if count == 1 else things or thing + 's'}"


def listed(names: Sequence[str], most: int = 20) -> str:
    return ", ".join(names[:most]) + (f" and {len(names) - most:,} more" if len(names) > most else "")
