"""Numbers as people write them: either decimal mark, thousands separators, currency signs, brackets."""

from collections.abc import Mapping

import polars as pl

_POWER = r"(?:[eE][-+]?\d+)?$"
# With a decimal point, and with a decimal comma. `1,234` and `1.234` fit both.
_POINT = r"^[-+]?(?:[1-9]\d{0,2}(?:,\d{3})+|[1-9]\d?(?:,\d\d)+,\d{3}|\d*)(?:\.\d*)?" + _POWER
_COMMA = r"^[-+]?(?:[1-9]\d{0,2}(?:\.\d{3})+|\d*)(?:,\d*)?" + _POWER
AMBIGUOUS = r"[1-9]\d{0,2}[.,]\d{3}"


def parse_numbers(columns: Mapping[str, pl.Series], separator: str | None) -> dict[str, pl.Series]:
    """The numeric columns of one table. A cell that is no number, or that could be two, is null.

    `1,234` is read by the other cells of its column, else by those of the table, else by the separator.
    """
    numbers = {name: _plain(cells) for name, cells in columns.items()}
    texts = {name: cells for name, cells in columns.items() if cells.dtype == pl.String}
    if separator != ";" and all(numbers[name].null_count() == texts[name].null_count() for name in texts):
        return numbers
    readings = {name: _readings(cells) for name, cells in texts.items()}
    marks = {name: _marks_shown(each) for name, each in readings.items()}
    in_table = set().union(*marks.values())
    for name, each in readings.items():
        point, comma = pl.col("point"), pl.col("comma")
        shown = marks[name] or in_table
        if shown == {"comma"} and (separator != "," or marks[name]):
            chosen = comma
        elif shown == {"point"} or (separator == "," and shown != {"comma"} and len(marks[name]) < 2):
            chosen = point
        elif not shown and separator != ";":
            chosen = pl.when(~pl.col("has_comma")).then(point)
        else:
            chosen = pl.lit(None, pl.Float64)
        value = pl.when(point != comma).then(chosen).otherwise(pl.coalesce(point, comma))
        numbers[name] = each.select(value).to_series()
    return numbers


def _plain(cells: pl.Series) -> pl.Series:
    if cells.dtype == pl.Float32:
        cells = cells.cast(pl.String)  # 0.1, not 0.10000000149
    elif not (cells.dtype.is_numeric() or cells.dtype == pl.String):
        return pl.Series(dtype=pl.Float64).clear(len(cells))
    return cells.cast(pl.Float64, strict=False)


def _readings(cells: pl.Series) -> pl.DataFrame:
    text = pl.col("text")
    bare = (
        text.str.normalize("NFKC")
        .str.replace_all("[\u2212\u2013]", "-")
        .str.replace_all(r"\s*[$€£]\s*", "")
        .str.replace(r"^\((.*)\)$|^([^-]+)-$", "-${1}${2}")
        .str.replace(r"\s*%$", "e-2")
        .str.replace("∞", "inf", literal=True)
    )
    spaced = text.str.contains("^[-+]?\\d{1,3}(?:[ '\u2019]\\d{3})+(?:[.,]\\d*)?$")
    point = text.str.replace_all(",", "", literal=True)
    comma = text.str.replace_all(".", "", literal=True).str.replace(",", ".", literal=True)
    return (
        cells.to_frame("text")
        .select(bare)
        .select(
            text=pl.when(spaced).then(text.str.replace_all("[ '\u2019]", "")).otherwise(text), spaced=spaced
        )
        .select(
            point=pl.when(text.str.contains(_POINT) & ~(pl.col("spaced") & text.str.contains(",")))
            .then(point)
            .when(text.str.contains("^[-+]?[a-zA-Z]+$"))
            .then(text)
            .cast(pl.Float64, strict=False),
            comma=pl.when(text.str.contains(_COMMA) & ~(pl.col("spaced") & text.str.contains(r"\.")))
            .then(comma)
            .cast(pl.Float64, strict=False),
            has_comma=text.str.contains(","),
        )
    )


def _marks_shown(readings: pl.DataFrame) -> set[str]:
    """The decimal marks that some cell leaves no doubt about."""
    point, comma = pl.col("point"), pl.col("comma")
    only = readings.select(
        point=(point.is_finite() & comma.is_null()).any(), comma=(comma.is_finite() & point.is_null()).any()
    )
    return {mark for mark in only.columns if only[mark][0]}
