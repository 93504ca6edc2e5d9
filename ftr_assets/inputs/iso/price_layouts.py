"""Each layout of day-ahead prices, and how its rows become an hour, a node and a congestion price."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import polars as pl

from ftr_assets.errors import InputError
from ftr_assets.inputs.cells import Sheet
from ftr_assets.inputs.dates import parse_time
from ftr_assets.inputs.problems import Problems
from ftr_assets.inputs.table import Column, fits, keys_of
from ftr_assets.inputs.values import mapped

_HOUR = pl.duration(hours=1)
_CLOCK, _FIXED = pl.col("time").struct.field("clock"), pl.col("time").struct.field("fixed")


def _given(name: str, type: Any, *headings: str, blanks: bool = False) -> Column:
    return Column(name, type, required=True, filled=not blanks, headings=headings, has_gaps=blanks)


def _price(*headings: str) -> Column:
    return _given("price", "number", *headings, blanks=True)  # a blank is a gap


def _as_stamped(rows: pl.DataFrame, sheet: Sheet, problems: Problems) -> pl.DataFrame:
    return rows.with_columns(clock=_CLOCK, fixed=_FIXED)


@dataclass(frozen=True)
class Layout:
    """`restate` adds `clock`, the start of the hour, and `fixed`, which says that this is in UTC.

    It may add `later`, true in the second run of a repeated hour. Without it, the order of rows decides.
    A node is known by `id` if the layout has one, and also by `node` and by `alias`.
    """

    name: str
    calendar: str | None
    columns: tuple[Column, ...]
    restate: Callable[[pl.DataFrame, Sheet, Problems], pl.DataFrame] = _as_stamped
    keep: pl.Expr | None = None


def _hour_ending(rows: pl.DataFrame, sheet: Sheet, problems: Problems) -> pl.DataFrame:
    def number(text: str) -> int | None:
        # A spreadsheet stores 01:00 as a time on a day near 1900, and 24:00 as the next midnight.
        match = re.fullmatch(
            r"(?i)(?:(1899|190\d)-\d\d-\d\d |HE ?)?(\d\d?)(?::00){0,2}(?:\.0+)? ?([X*]|[AP]M)?", text
        )
        if match is None:
            return None
        half = (match[3] or "").upper()
        ending = int(match[2]) % 12 + 12 * (half == "PM") if half in ("AM", "PM") else int(match[2])
        ending = 24 if ending == 0 and (match[1] or half == "AM") else ending
        return ending if 1 <= ending <= 24 else None

    ending = mapped(rows["ending"], number, pl.Int64())
    problems.flag(
        rows, ending.is_null() & rows["ending"].is_not_null(), "hour ending '{ending}' is not 1 to 24"
    )
    marked = pl.col("ending").str.contains("[Xx*]$")
    flagged = pl.col("repeated") if "repeated" in rows.columns else pl.lit(None, pl.Boolean)
    start = _CLOCK.dt.truncate("1d") + pl.duration(hours=pl.lit(ending) - 1)
    return rows.with_columns(clock=start, fixed=False, later=pl.when(marked).then(True).otherwise(flagged))


def _in_utc(rows: pl.DataFrame, sheet: Sheet, problems: Problems) -> pl.DataFrame:
    return rows.with_columns(clock=_CLOCK, fixed=True)


def _spp(rows: pl.DataFrame, sheet: Sheet, problems: Problems) -> pl.DataFrame:
    return rows.with_columns(clock=_CLOCK - _HOUR, fixed=True)


def _nyiso(rows: pl.DataFrame, sheet: Sheet, problems: Problems) -> pl.DataFrame:
    """NYISO subtracts its congestion part, where the others add theirs."""
    return rows.with_columns(-pl.col("price"), clock=_CLOCK, fixed=_FIXED, later=pl.col("zone") == "est")


def _miso(rows: pl.DataFrame, sheet: Sheet, problems: Problems) -> pl.DataFrame:
    days = [found for title in sheet.titles if (found := parse_time(title, "month_first"))]
    if not days and rows["time"].has_nulls():
        raise InputError.at(
            sheet.name, "holds MISO prices, but the line above the header that dates them is gone"
        )
    day = _CLOCK.fill_null(pl.lit(days[-1].replace(tzinfo=None))) if days else _CLOCK
    return pl.concat(
        rows.select("node", "file", "row", price=f"HE {hour + 1}", clock=day + hour * _HOUR, fixed=False)
        for hour in range(24)
    )


def _says(column: str, *words: str) -> pl.Expr:
    return pl.col(column).cast(pl.String).str.to_lowercase().is_in(words)


LAYOUTS = (
    Layout(
        "ERCOT",
        "ercot",
        (
            _given("time", "stamp", "Delivery Date"),
            _given("ending", "name", "Hour Ending"),
            Column("repeated", "flag", headings=("Repeated Hour Flag", "DSTFlag")),
            _given("node", "name", "Settlement Point", "Settlement Point Name"),
            _price("Settlement Point Price"),  # it has no loss part, so rights settle on all of it
        ),
        _hour_ending,
    ),
    Layout(
        "PJM",
        "pjm",
        (
            _given("time", "stamp", "datetime_beginning_utc"),
            _given("id", "serial", "pnode_id"),
            Column("node", headings=("pnode_name",)),
            _price("congestion_price_da"),
            Column("current", headings=("row_is_current",)),
        ),
        _in_utc,
        ~_says("current", "false", "f", "n", "no", "0").fill_null(False),
    ),
    Layout(
        "NYISO",
        "nyiso",
        (
            _given("time", "stamp", "Time Stamp"),
            Column("zone", "word", headings=("Time Zone",)),
            _given("id", "serial", "PTID"),
            Column("node", headings=("Name",)),
            _price("Marginal Cost Congestion ($/MWHr)", "Marginal Cost Congestion ($/MWH"),
        ),
        _nyiso,
    ),
    Layout(
        "MISO",
        "miso",
        (
            Column("time", "stamp", headings=("MARKET_DAY",)),
            _given("node", "name", "Node"),
            _given("part", "name", "Value"),
            *(_given(f"HE {hour}", "number", blanks=True) for hour in range(1, 25)),
        ),
        _miso,
        _says("part", "mcc"),
    ),
    Layout(
        "SPP",
        "spp",
        (
            _given("time", "stamp", "GMTIntervalEnd"),
            _given("node", "name", "Settlement Location"),
            Column("alias", headings=("Pnode",)),
            _price("MCC"),
        ),
        _spp,
    ),
    Layout(
        "CAISO",
        "caiso",
        (
            _given("time", "stamp", "INTERVALSTARTTIME_GMT"),
            _given("node", "name", "NODE", "NODE_ID"),
            _given("part", "name", "LMP_TYPE"),
            Column("market", "word", headings=("MARKET_RUN_ID",)),
            _price("MW", "VALUE", "PRC"),
        ),
        _in_utc,
        _says("part", "mcc"),
    ),
    Layout(
        "ISO-NE",
        "isone",
        (
            Column("tag", headings=("H",)),
            _given("time", "stamp", "Date"),
            _given("ending", "name", "Hour Ending"),
            _given("id", "serial", "Location ID"),
            Column("node", headings=("Location Name",)),
            _price("Congestion Component"),
        ),
        _hour_ending,
        _says("tag", "d"),
    ),
    Layout(
        "gridstatus",
        None,
        (
            _given("time", "stamp", "Interval Start"),
            _given("node", "name", "Location", "Location Name"),
            Column("id", "serial", headings=("Location Id",)),
            Column("alias", headings=("Location Name",)),
            Column("market", "word", headings=("Market",)),
            _price("Congestion", "SPP"),  # ERCOT's frames have only the whole price
        ),
    ),
    Layout(
        "ftr", None, (_given("time", "stamp", "hour_start"), _given("node", "name"), _price("congestion"))
    ),
)
_REAL_TIME_COLUMNS = {
    "deliveryinterval": "ERCOT",
    "scedtimestamp": "ERCOT",
    "congestionpricert": "PJM",
    "rtdendtimestamp": "NYISO",
    "mkthourest": "MISO",
}
HEADER_KEYS = {key for layout in LAYOUTS for column in layout.columns for key in keys_of(column)}


def real_time(name: str, iso: str | None, sign: str, row: int | None = None) -> InputError:
    whose = f"{iso} " if iso else ""
    return InputError.at(
        name, f"holds {whose}real-time prices ({sign}); rights settle on day-ahead prices", row
    )


def layout_of(sheet: Sheet) -> Layout | None:
    """Raises if the header, the title or the name shows real-time prices."""
    layout = next((each for each in LAYOUTS if fits(sheet, each.columns)), None)
    if layout is None:
        for key in sorted(sheet.keys & set(_REAL_TIME_COLUMNS)):
            raise real_time(sheet.name, _REAL_TIME_COLUMNS[key], "its columns say so")
    iso = layout.name if layout and layout.calendar else None
    for title in sheet.titles:
        if re.search(r"(?i)real.?time", title) and not re.search(r"(?i)day.?ahead", title):
            raise real_time(sheet.name, iso, f"its title is '{title}'")
    # Their hourly real-time files have the very layout of the day-ahead ones.
    if iso in ("NYISO", "SPP") and re.search(r"(?i)(rtlbmp|realtime_(zone|gen)|rtbm-)[^/\\]*$", sheet.name):
        raise real_time(sheet.name, iso, "its name says so")
    return layout
