"""Collects faults in the inputs, so that one run reports them all."""

from collections.abc import Collection, Iterator
from contextlib import contextmanager
from difflib import get_close_matches

import polars as pl

from ftr_assets.errors import InputError, Problem

_MOST_SUGGESTIONS = 50  # each one scans every known name


class Problems:
    def __init__(self) -> None:
        self.found: list[Problem] = []

    def __len__(self) -> int:
        return len(self.found)

    def add(self, file: object, row: int | None, cause: str) -> None:
        self.found.append(Problem(str(file), row, cause))

    def flag(self, rows: pl.DataFrame, wrong: pl.Expr | pl.Series | bool, cause: str) -> None:
        """A problem for each of `rows` where `wrong` holds. `cause` may name columns in braces."""
        for row in rows.filter(wrong).iter_rows(named=True):
            self.add(row["file"], row["row"], cause.format_map(row))

    def unknown(self, rows: pl.DataFrame, column: str, known: Collection[str], what: str) -> None:
        """A problem for each value of `column` that is not `known`."""
        strangers = rows.filter(~pl.col(column).is_in(pl.Series(list(known), dtype=pl.String).implode()))
        hints = {
            name: suggestion(name, known) for name in strangers[column].unique().sort()[:_MOST_SUGGESTIONS]
        }
        for file, row, name in strangers.select("file", "row", column).iter_rows():
            self.add(file, row, f"{column} '{name}' is not {what}{hints.get(name, '')}")

    def repeated(self, rows: pl.DataFrame, *key: str) -> None:
        """A problem for each row whose `key` an earlier row has."""
        named = rows.drop_nulls(key).with_columns(first_row=pl.col("row").min().over(key))
        what = " with ".join(f"{column} '{{{column}}}'" for column in key)
        self.flag(named, pl.col("row") != pl.col("first_row"), what + " is already in row {first_row}")

    def disagreeing(self, rows: pl.DataFrame, key: str, *columns: str) -> pl.DataFrame:
        """Rows that share `key` must agree in `columns`. Returns them with blanks filled from each other."""
        if not rows[key].is_duplicated().any():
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
            files = list(dict.fromkeys(problem.file for problem in self.found))
            raise InputError(
                sorted(dict.fromkeys(self.found), key=lambda each: (files.index(each.file), each.row or 0))
            )


def suggestion(name: str, known: Collection[str], cutoff: float = 0.6) -> str:
    """Text to append to a message, if one of `known` is close to `name`."""
    by_lower = {each.lower(): each for each in sorted(known)}
    close = get_close_matches(name.lower(), by_lower, n=1, cutoff=cutoff)
    return f"; did you mean '{by_lower[close[0]]}'?" if close else ""
